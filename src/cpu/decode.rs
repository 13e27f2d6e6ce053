//! Decodes one row vector of a group, for every codebook and width.
//!
//! Fields widen in a butterfly: two registers of `f`-bit fields become two of `2f`-bit fields, so early steps are
//! shared by many weights. Unused bits hold junk until a mask or a repeating table removes it. Every loop and
//! branch here is on constants, and disappears.

use super::layout::{Field, MAX_SLOTS, Packing};
use super::simd::Simd;
use crate::Codebook;
use crate::format::codebook::TAPS;

/// A codebook and a width, as a type.
pub(super) trait Code {
    const PACKING: Packing;
    /// For the trellis in bytes: the decoded value for each index that [`bytes`] forms.
    const TABLE: [u8; 64] = table(Self::PACKING);
}

pub(super) struct Of<const TRELLIS: bool, const WIDTH: usize>;

impl<const TRELLIS: bool, const WIDTH: usize> Code for Of<TRELLIS, WIDTH> {
    const PACKING: Packing = Packing::new(if TRELLIS { Codebook::Trellis } else { Codebook::Int }, WIDTH);
}

/// Evaluates `$body` with `$code` as the [`Code`] for a codebook and a width known at run time.
macro_rules! with_code {
    ($codebook:expr, $width:expr, |$code:ident| $body:expr) => {
        with_code!(@ $codebook, $width, $code, $body, 1 2 3 4 5 6 7 8)
    };
    (@ $codebook:expr, $width:expr, $code:ident, $body:expr, $($each:literal)*) => {
        match ($codebook, $width) {
            $(($crate::Codebook::Int, $each) => {
                type $code = $crate::cpu::decode::Of<false, $each>;
                $body
            }
            ($crate::Codebook::Trellis, $each) => {
                type $code = $crate::cpu::decode::Of<true, $each>;
                $body
            })*
            _ => unreachable!("a validated layer has widths from 1 to 8"),
        }
    };
}
pub(super) use with_code;

/// An index holds the fields other than the path's, then the path's field, then the derived bit.
const fn table(packing: Packing) -> [u8; 64] {
    let mut table = [0; 64];
    let mut index = 0;
    while index < table.len() && packing.in_bytes() && packing.path.bits > 0 {
        let (width, rest_bits) = (packing.width, packing.width - packing.path.bits);
        let stored = index & ((1 << width) - 1);
        let code = stored >> rest_bits | (stored & ((1 << rest_bits) - 1)) << packing.path.bits;
        let sorted = code >> 1 << 2 | (index >> width & 1) << 1 | code & 1;
        table[index] = (packing.codebook.level(width, sorted as i32) + packing.codebook.max_level(width)) as u8;
        index += 1;
    }
    table
}

/// Registers of fields of one size. Slot `r + count·p` is in place `p` of register `r`.
#[derive(Clone, Copy)]
struct Fields<S: Simd> {
    registers: [S::Vector; MAX_SLOTS],
    count: usize,
    bits: usize,
}

impl<S: Simd> Fields<S> {
    #[inline(always)]
    fn load<C: Code>(simd: S, group: &[S::Vector], field: Field, row: usize) -> Self {
        let count = field.bits * C::PACKING.slots / 8;
        let mut registers = [simd.splat(0); MAX_SLOTS];
        for index in 0..count {
            registers[index] = group[(field.first_register + index) * S::ROWS + row];
        }
        Self { registers, count, bits: field.bits }
    }

    /// The derived bit of each path field, in the place of the path bit.
    #[inline(always)]
    fn derive<C: Code>(simd: S, group: &[S::Vector], row: usize) -> Self {
        let (mut before, mut here, mut after) = (None, None, None);
        for tap in TAPS {
            let neighbour = row as isize + tap;
            let side = match neighbour {
                ..0 => &mut before,
                _ if neighbour < S::ROWS as isize => &mut here,
                _ => &mut after,
            };
            let paths = group[neighbour.rem_euclid(S::ROWS as isize) as usize];
            *side = Some(if let Some(others) = *side { simd.xor(others, paths) } else { paths });
        }
        let mut derived = if let Some(paths) = here { paths } else { simd.splat(0) };
        if let Some(paths) = before {
            derived = simd.xor(derived, simd.previous_lane(paths));
        }
        if let Some(paths) = after {
            derived = simd.xor(derived, simd.next_lane(paths));
        }
        Self { registers: [derived; MAX_SLOTS], count: 1, bits: C::PACKING.path.bits }
    }

    /// Fields of twice the size, with these in the low half and `high` in the other.
    #[inline(always)]
    fn merge(mut self, simd: S, high: Self) -> Self {
        let low_half = simd.splat8([0x55, 0x33, 0x0f][self.bits / 2]);
        for index in 0..self.count {
            let (low, high) = (self.registers[index], high.registers[index]);
            self.registers[index] = simd.select(low_half, low, simd.shl16(high, self.bits));
            self.registers[index + self.count] = simd.select(low_half, simd.shr16(low, self.bits), high);
        }
        Self { count: 2 * self.count, bits: 2 * self.bits, ..self }
    }

    /// Fields of twice the size, with these in the low half.
    #[inline(always)]
    fn split(mut self, simd: S) -> Self {
        for index in 0..self.count {
            self.registers[index + self.count] = simd.shr16(self.registers[index], self.bits);
        }
        Self { count: 2 * self.count, bits: 2 * self.bits, ..self }
    }

    /// Widens fields of `bits`, putting the stored field of that size, if there is one, below them.
    #[inline(always)]
    fn widen<C: Code>(self, simd: S, group: &[S::Vector], row: usize, bits: usize) -> Self {
        let stored = C::PACKING.rest[bits / 2];
        match (self.bits == bits, stored.bits == bits) {
            (true, true) => Self::load::<C>(simd, group, stored, row).merge(simd, self),
            (true, false) => self.split(simd),
            (false, _) => self,
        }
    }
}

/// The plain integer in the fields other than the path's, one in each byte.
#[inline(always)]
fn integers<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [S::Vector; MAX_SLOTS] {
    let bits = C::PACKING.width - C::PACKING.path.bits;
    let narrowest = C::PACKING.rest[bits.trailing_zeros() as usize];
    let mut fields = Fields::<S>::load::<C>(simd, group, narrowest, row);
    if narrowest.bits < 8 {
        fields = fields.split(simd).widen::<C>(simd, group, row, 2).widen::<C>(simd, group, row, 4);
    }
    for slot in 0..C::PACKING.slots {
        fields.registers[slot] = simd.and(fields.registers[slot], simd.splat8(u8::MAX >> (8 - bits)));
    }
    fields.registers
}

/// Each slot's weights as unsigned bytes, for a packing that is [`Packing::in_bytes`].
#[inline(always)]
pub(super) fn bytes<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [S::Vector; MAX_SLOTS] {
    let Packing { width, slots, path, rest, .. } = C::PACKING;
    if path.bits == 0 {
        return integers::<S, C>(simd, group, row);
    }
    let (paths, derived) = (Fields::<S>::load::<C>(simd, group, path, row), Fields::<S>::derive::<C>(simd, group, row));
    // The last merge is left to the lookup, which on some CPUs needs none.
    let (low, high) = if path.bits == 4 {
        (paths, derived)
    } else {
        let nibbles = paths.merge(simd, derived).widen::<C>(simd, group, row, 2);
        (if width > 4 { Fields::load::<C>(simd, group, rest[2], row) } else { nibbles }, nibbles)
    };
    let mut values = low.split(simd).registers;
    for slot in 0..slots {
        let high =
            if slot < slots / 2 { simd.shl16(high.registers[slot], 4) } else { high.registers[slot - slots / 2] };
        values[slot] = simd.lookup(&C::TABLE, width + 1, values[slot], high);
    }
    values
}

/// Each slot's weights in 16 bits: columns 0 and 2, then columns 1 and 3.
#[inline(always)]
pub(super) fn words<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [[S::Vector; 2]; MAX_SLOTS] {
    let Packing { codebook, width, slots, path, .. } = C::PACKING;
    let mut words = [[simd.splat(0); 2]; MAX_SLOTS];
    let low_byte = simd.splat16(0xff);
    if C::PACKING.in_bytes() {
        let bytes = bytes::<S, C>(simd, group, row);
        for slot in 0..slots {
            words[slot] = [simd.and(bytes[slot], low_byte), simd.shr16(bytes[slot], 8)];
        }
        return words;
    }
    let (paths, derived) = (Fields::<S>::load::<C>(simd, group, path, row), Fields::<S>::derive::<C>(simd, group, row));
    let subsets = paths.merge(simd, derived).split(simd).split(simd).registers;
    let places = integers::<S, C>(simd, group, row);
    let (first_knee, second_knee) = codebook.knees(width);
    for slot in 0..slots {
        let halves = [
            (simd.and(places[slot], low_byte), subsets[slot]),
            (simd.shr16(places[slot], 8), simd.shr16(subsets[slot], 8)),
        ];
        for half in 0..2 {
            let index = simd.select(simd.splat16(3), halves[half].1, simd.shl16(halves[half].0, 2));
            let odd = simd.sub16(simd.add16(index, index), simd.splat16(codebook.level_count(width) as i16 - 1));
            // 4·odd - limit(odd, first) - 2·limit(odd, second), which is `Codebook::level`.
            let past_second = simd.sub16(simd.add16(odd, odd), simd.limit16(odd, second_knee as i16));
            words[slot][half] = simd.sub16(simd.add16(past_second, past_second), simd.limit16(odd, first_knee as i16));
        }
    }
    words
}
