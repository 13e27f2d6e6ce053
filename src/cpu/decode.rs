//! Decodes one row vector of a group, for every codebook and width.
//!
//! Fields widen in a butterfly: two registers of `f`-bit fields become two of `2f`-bit fields, so early steps are
//! shared by many weights. Unused bits hold junk until a mask or a repeating table removes it. Every loop and
//! branch here is on constants, and disappears.

use std::marker::PhantomData;

use super::layout::{Field, Packing};
use super::simd::Simd;
use super::tables::Tables;
use crate::Codebook;
use crate::format::codebook::DITHER_TAPS;

/// A codebook and a width, as a type.
pub(super) trait Code {
    const PACKING: Packing;
    const TABLES: Tables = Tables::new(Self::PACKING);
}

/// `CODEBOOK` is its number in a record.
pub(super) struct Of<const CODEBOOK: u8, const WIDTH: usize>;

impl<const CODEBOOK: u8, const WIDTH: usize> Code for Of<CODEBOOK, WIDTH> {
    const PACKING: Packing = Packing::new(Codebook::ALL[CODEBOOK as usize], WIDTH);
}

/// Evaluates `$body` with `$code` as the [`Code`] for a [`Packing`] known at run time.
macro_rules! with_code {
    ($packing:expr, |$code:ident| $body:expr) => {
        match $packing.codebook {
            // The kernels take most of a build, so the unit tests' own has only those that they use.
            #[cfg(test)]
            $crate::Codebook::Int => with_code!(@ Int, $packing.width, $code, $body, 8),
            #[cfg(test)]
            $crate::Codebook::Window => unreachable!("unit tests multiply only by `trellis` and its loose columns"),
            #[cfg(not(test))]
            $crate::Codebook::Int => with_code!(@ Int, $packing.width, $code, $body, 1 2 3 4 5 6 7 8),
            $crate::Codebook::Trellis => with_code!(@ Trellis, $packing.width, $code, $body, 1 2 3 4 5 6 7 8),
            #[cfg(not(test))]
            $crate::Codebook::Window => with_code!(@ Window, $packing.width, $code, $body, 1 2 3 4 5 6 7 8),
        }
    };
    (@ $codebook:ident, $width:expr, $code:ident, $body:expr, $($each:literal)*) => {
        match $width {
            $($each => {
                type $code = $crate::cpu::decode::Of<{ $crate::Codebook::$codebook.number() }, $each>;
                $body
            })*
            _ => unreachable!("a validated layer has widths from 1 to 8"),
        }
    };
}
pub(super) use with_code;

/// A loop that is always written out, so that all that depends on its counter is constant.
macro_rules! unroll {
    ($counter:ident in [$($each:literal),*] below $end:expr => $body:block) => {$(
        if const { $each < $end } {
            #[allow(non_upper_case_globals)]
            const $counter: usize = $each;
            $body
        }
    )*};
}
pub(super) use unroll;

/// One row vector of a group.
///
/// Each slot is decoded on its own, and the compiler shares the steps that slots have in common. So a caller
/// chooses, by its order, how many values are alive at once.
pub(super) struct Row<'a, S: Simd, C> {
    simd: S,
    group: &'a [S::Vector],
    row: usize,
    /// The first register, which except for `int` holds the path's fields.
    paths: Fields<S>,
    /// The derived bit of each of those, in the place of the path bit.
    derived: Fields<S>,
    /// For `window`, the path bits at each of the dither's taps.
    tapped: [S::Vector; DITHER_TAPS.len()],
    code: PhantomData<C>,
}

impl<'a, S: Simd, C: Code> Row<'a, S, C> {
    #[inline(always)]
    pub fn new(simd: S, group: &'a [S::Vector], row: usize) -> Self {
        let derived = if const { C::PACKING.path.bits > 0 } { Self::derive(simd, group, row) } else { simd.splat(0) };
        let (bits, mut tapped) = (C::PACKING.path.bits, [derived; DITHER_TAPS.len()]);
        if const { C::PACKING.has_dither() } {
            for tap in 0..DITHER_TAPS.len() {
                tapped[tap] = Self::neighbour(simd, group, row as isize + DITHER_TAPS[tap]);
            }
        }
        Self {
            simd,
            group,
            row,
            paths: Fields { vector: group[row], bits },
            derived: Fields { vector: derived, bits },
            tapped,
            code: PhantomData,
        }
    }

    /// A slot's weights as unsigned bytes: the fine ones and, for a packing that [`Packing::is_wide`], the coarse.
    #[inline(always)]
    pub fn bytes(&self, slot: usize) -> [S::Vector; 2] {
        let mut bytes = if const { C::PACKING.splits_levels() } {
            self.wide_trellis(slot)
        } else if const { C::PACKING.path.bits > 0 } {
            [self.narrow_trellis(slot), self.simd.splat(0)]
        } else {
            [self.integers(slot), self.simd.splat(0)]
        };
        if const { C::PACKING.has_dither() } {
            // No byte's sum carries, so a 16-bit addition will do.
            let last = &mut bytes[const { C::PACKING.parts() - 1 }];
            *last = self.simd.add16(*last, self.dither(slot));
        }
        bytes
    }

    /// A slot's weights in 16 bits: columns 0 and 2, then columns 1 and 3.
    #[inline(always)]
    pub fn words(&self, slot: usize) -> [S::Vector; 2] {
        let (simd, [fine, coarse]) = (self.simd, self.bytes(slot));
        let mut words = [simd.and(fine, simd.splat16(0xff)), simd.shr16(fine, 8)];
        if const { C::PACKING.is_wide() } {
            let coarse = [simd.and(coarse, simd.splat16(0xff)), simd.shr16(coarse, 8)];
            for half in 0..2 {
                words[half] = simd.add16(words[half], simd.shl16(coarse[half], C::PACKING.coarse_shift()));
            }
        }
        words
    }

    #[inline(always)]
    fn integers(&self, slot: usize) -> S::Vector {
        let Packing { width, rest, .. } = C::PACKING;
        let narrowest = rest[width.trailing_zeros() as usize];
        let mut fields = self.load(narrowest, slot);
        if narrowest.bits < 8 {
            fields = self.widen(self.widen(self.split(fields, slot), 2, slot), 4, slot);
        }
        self.simd.and(fields.vector, self.simd.splat8(u8::MAX >> (8 - width)))
    }

    #[inline(always)]
    fn narrow_trellis(&self, slot: usize) -> S::Vector {
        let Packing { width, slots, path, rest, .. } = C::PACKING;
        if const { S::ROTATES_NIBBLES && C::PACKING.may_rotate() } {
            let (low, derived) = (self.split(self.paths, slot).vector, self.derived.vector);
            // The lookup shifts the second slot's derived bit back, and the two shifts cancel.
            let high = if slot == 0 { self.simd.shl16(derived, 1) } else { self.simd.shr16(derived, 3) };
            return self.simd.lookup(&C::TABLES.rotated, width + 1, low, high);
        }
        // The last merge is left to the lookup, which on some CPUs needs none.
        let (low, high) = if path.bits == 4 {
            (self.load(path, slot), self.derived)
        } else {
            let nibbles = self.lowest_nibbles(slot);
            (if width > 4 { self.load(rest[2], slot) } else { nibbles }, nibbles)
        };
        let low = self.split(low, slot).vector;
        let high = if slot < slots / 2 { self.simd.shl16(high.vector, 4) } else { high.vector };
        self.simd.lookup(&C::TABLES.fine, width + 1, low, high)
    }

    #[inline(always)]
    fn wide_trellis(&self, slot: usize) -> [S::Vector; 2] {
        let (simd, Packing { rest, .. }) = (self.simd, C::PACKING);
        let top = self.split(self.load(rest[2], slot), slot).vector;
        let exponent = simd.lookup(&C::TABLES.exponent, 4, top, top);
        let mut fine = simd.lookup(&C::TABLES.fine, 6, self.split(self.lowest_nibbles(slot), slot).vector, exponent);
        if rest[0].bits > 0 {
            let bit = simd.shr16(self.load(rest[0], slot).vector, slot);
            // No byte's sum carries, so a 16-bit addition will do.
            fine = simd.add16(fine, simd.lookup(&C::TABLES.single, 6, bit, exponent));
        }
        [fine, simd.lookup(&C::TABLES.coarse, 4, top, top)]
    }

    #[inline(always)]
    fn dither(&self, slot: usize) -> S::Vector {
        let [a, b, c, d] = self.tapped;
        let low = self.merge(Fields { vector: a, bits: 1 }, Fields { vector: b, bits: 1 }, slot);
        let high = self.merge(Fields { vector: c, bits: 1 }, Fields { vector: d, bits: 1 }, slot);
        let nibbles = self.split(self.merge(low, high, slot), slot).vector;
        self.simd.lookup(&C::TABLES.dither, 4, nibbles, nibbles)
    }

    /// The path's register of a row that may lie before the first or after the last.
    #[inline(always)]
    fn neighbour(simd: S, group: &[S::Vector], row: isize) -> S::Vector {
        let paths = group[row.rem_euclid(S::ROWS as isize) as usize];
        match row {
            ..0 => simd.previous_lane(paths),
            _ if row < S::ROWS as isize => paths,
            _ => simd.next_lane(paths),
        }
    }

    /// Nibbles that hold the 2-bit field if there is one, then the path's field, then the derived bit.
    #[inline(always)]
    fn lowest_nibbles(&self, slot: usize) -> Fields<S> {
        self.widen(self.merge(self.paths, self.derived, slot), 2, slot)
    }

    /// The register of a stored field that holds `slot`.
    #[inline(always)]
    fn load(&self, field: Field, slot: usize) -> Fields<S> {
        let register = field.first_register + slot % C::PACKING.registers_of(field.bits);
        Fields { vector: self.group[register * S::ROWS + self.row], bits: field.bits }
    }

    #[inline(always)]
    fn derive(simd: S, group: &[S::Vector], row: usize) -> S::Vector {
        let (mut before, mut here, mut after) = (None, None, None);
        for tap in C::PACKING.codebook.taps() {
            let neighbour = row as isize + tap;
            let side = match neighbour {
                ..0 => &mut before,
                _ if neighbour < S::ROWS as isize => &mut here,
                _ => &mut after,
            };
            let paths = group[neighbour.rem_euclid(S::ROWS as isize) as usize];
            *side = Some(if let Some(others) = *side { simd.xor(others, paths) } else { paths });
        }
        let mut vector = if let Some(paths) = here { paths } else { simd.splat(0) };
        if let Some(paths) = before {
            vector = simd.xor(vector, simd.previous_lane(paths));
        }
        if let Some(paths) = after {
            vector = simd.xor(vector, simd.next_lane(paths));
        }
        vector
    }

    /// Widens fields of `bits`, putting the stored field of that size, if there is one, below them.
    #[inline(always)]
    fn widen(&self, fields: Fields<S>, bits: usize, slot: usize) -> Fields<S> {
        let stored = C::PACKING.rest[bits / 2];
        match (fields.bits == bits, stored.bits == bits) {
            (true, true) => self.merge(self.load(stored, slot), fields, slot),
            (true, false) => self.split(fields, slot),
            (false, _) => fields,
        }
    }

    /// Fields of twice the size, with `low` in the low half and `high` in the other.
    #[inline(always)]
    fn merge(&self, low: Fields<S>, high: Fields<S>, slot: usize) -> Fields<S> {
        let (simd, bits) = (self.simd, low.bits);
        let high = if Self::is_in_odd_place(bits, slot) { high.vector } else { simd.shl16(high.vector, bits) };
        let low_half = simd.splat8([0x55, 0x33, 0x0f][bits / 2]);
        Fields { vector: simd.select(low_half, self.split(low, slot).vector, high), bits: 2 * bits }
    }

    /// Fields of twice the size, with these in the low half.
    #[inline(always)]
    fn split(&self, Fields { vector, bits }: Fields<S>, slot: usize) -> Fields<S> {
        let vector = if Self::is_in_odd_place(bits, slot) { self.simd.shr16(vector, bits) } else { vector };
        Fields { vector, bits: 2 * bits }
    }

    /// Fields narrower than the path's hold only its lowest bits.
    #[inline(always)]
    fn is_in_odd_place(bits: usize, slot: usize) -> bool {
        bits >= C::PACKING.path.bits && slot / C::PACKING.registers_of(bits) % 2 == 1
    }
}

/// A register of fields of one size.
#[derive(Clone, Copy)]
struct Fields<S: Simd> {
    vector: S::Vector,
    bits: usize,
}
