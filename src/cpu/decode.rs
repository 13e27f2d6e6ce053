//! Decodes one row vector of a group, for every codebook and width.
//!
//! Fields widen in a butterfly: two registers of `f`-bit fields become two of `2f`-bit fields, so early steps are
//! shared by many weights. Unused bits hold junk until a mask or a repeating table removes it. Every loop and
//! branch here is on constants, and disappears.

use super::layout::{Field, MAX_SLOTS, Packing};
use super::simd::Simd;
use super::tables::Tables;
use crate::Codebook;
use crate::format::codebook::TAPS;

/// A codebook and a width, as a type.
pub(super) trait Code {
    const PACKING: Packing;
    const TABLES: Tables = Tables::new(Self::PACKING);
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

/// Each slot's weights, as unsigned bytes.
pub(super) type Bytes<S> = [<S as Simd>::Vector; MAX_SLOTS];

/// The fine bytes and, for a packing that [`Packing::is_wide`], the coarse ones.
#[inline(always)]
pub(super) fn bytes<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [Bytes<S>; 2] {
    if const { C::PACKING.is_wide() } {
        wide_trellis::<S, C>(simd, group, row)
    } else if const { C::PACKING.path.bits > 0 } {
        [narrow_trellis::<S, C>(simd, group, row); 2]
    } else {
        [integers::<S, C>(simd, group, row); 2]
    }
}

/// Each slot's weights in 16 bits: columns 0 and 2, then columns 1 and 3.
#[inline(always)]
pub(super) fn words<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [[S::Vector; 2]; MAX_SLOTS] {
    let ([fine, coarse], low_byte) = (bytes::<S, C>(simd, group, row), simd.splat16(0xff));
    let mut words = [[simd.splat(0); 2]; MAX_SLOTS];
    for slot in 0..C::PACKING.slots {
        words[slot] = [simd.and(fine[slot], low_byte), simd.shr16(fine[slot], 8)];
        if const { C::PACKING.is_wide() } {
            let coarse = [simd.and(coarse[slot], low_byte), simd.shr16(coarse[slot], 8)];
            for half in 0..2 {
                words[slot][half] = simd.add16(words[slot][half], simd.shl16(coarse[half], C::PACKING.coarse_shift()));
            }
        }
    }
    words
}

#[inline(always)]
fn integers<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> Bytes<S> {
    let Packing { width, slots, rest, .. } = C::PACKING;
    let narrowest = rest[width.trailing_zeros() as usize];
    let mut fields = Fields::<S>::load::<C>(simd, group, narrowest, row);
    if narrowest.bits < 8 {
        fields = fields.split(simd).widen::<C>(simd, group, row, 2).widen::<C>(simd, group, row, 4);
    }
    for slot in 0..slots {
        fields.registers[slot] = simd.and(fields.registers[slot], simd.splat8(u8::MAX >> (8 - width)));
    }
    fields.registers
}

/// Nibbles that hold the 2-bit field if there is one, then the path's field, then the derived bit.
#[inline(always)]
fn lowest_nibbles<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> Fields<S> {
    let paths = Fields::<S>::load::<C>(simd, group, C::PACKING.path, row);
    paths.merge(simd, Fields::derive::<C>(simd, group, row)).widen::<C>(simd, group, row, 2)
}

#[inline(always)]
fn narrow_trellis<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> Bytes<S> {
    let Packing { width, slots, path, rest, .. } = C::PACKING;
    // The last merge is left to the lookup, which on some CPUs needs none.
    let (low, high) = if path.bits == 4 {
        (Fields::<S>::load::<C>(simd, group, path, row), Fields::<S>::derive::<C>(simd, group, row))
    } else {
        let nibbles = lowest_nibbles::<S, C>(simd, group, row);
        (if width > 4 { Fields::load::<C>(simd, group, rest[2], row) } else { nibbles }, nibbles)
    };
    let mut values = low.split(simd).registers;
    for slot in 0..slots {
        let high =
            if slot < slots / 2 { simd.shl16(high.registers[slot], 4) } else { high.registers[slot - slots / 2] };
        values[slot] = simd.lookup(&C::TABLES.fine, width + 1, values[slot], high);
    }
    values
}

#[inline(always)]
fn wide_trellis<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize) -> [Bytes<S>; 2] {
    let Packing { slots, rest, .. } = C::PACKING;
    let mut fine = lowest_nibbles::<S, C>(simd, group, row).split(simd).registers;
    let mut coarse = Fields::<S>::load::<C>(simd, group, rest[2], row).split(simd).registers;
    for slot in 0..slots {
        let top = coarse[slot];
        let exponent = simd.lookup(&C::TABLES.exponent, 4, top, top);
        coarse[slot] = simd.lookup(&C::TABLES.coarse, 4, top, top);
        fine[slot] = simd.lookup(&C::TABLES.fine, 6, fine[slot], exponent);
        if rest[0].bits > 0 {
            let bit = simd.shr16(group[rest[0].first_register * S::ROWS + row], slot);
            // No byte's sum carries, so a 16-bit addition will do.
            fine[slot] = simd.add16(fine[slot], simd.lookup(&C::TABLES.single, 6, bit, exponent));
        }
    }
    [fine, coarse]
}
