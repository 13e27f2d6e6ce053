//! `mma`, rounded as tensor cores round it.
//!
//! Products are exact and not normalised: a product's exponent is the sum of its inputs'. A block of them and the
//! accumulator are aligned to the largest exponent, each is truncated, and their sum is truncated to `f32`. The rule
//! is that of MMA-Sim, and of Khattak and Mikaitis's measurements.

use std::array::from_fn;

use super::Decoder;
use crate::error::Result;
use crate::float::{Format, Rounding};
use crate::kernel::Op;
use crate::ptx::Type;
use crate::registers::{Compute, Reg, Registers, Row};

/// How a GPU's tensor cores add.
#[derive(Clone, Copy)]
pub struct TensorCores {
    /// How many products are added at once, in eights.
    eights: usize,
    /// The fraction bits that an aligned term keeps, or all of them.
    fraction_bits: Option<i32>,
}

impl TensorCores {
    /// Truncates only the sums, as simpler simulators do.
    pub const EXACT: Self = Self { eights: 1, fraction_bits: None };

    pub fn of(capability: u32) -> Self {
        if capability < 90 {
            Self { eights: 1, fraction_bits: Some(24) }
        } else {
            Self { eights: 2, fraction_bits: Some(25) }
        }
    }

    /// Adds to one row's eight sums the products of its `a` with the rows of `b`.
    #[inline]
    fn add(self, sums: [f32; 8], a: &[(f64, f64)], b: &[Terms]) -> [u32; 8] {
        let c = sums.map(f64::from);
        let (mut exact, mut top) = (c, c.map(|c| unit(c, f32::MIN_POSITIVE.into())));
        for (&(value, unit), b) in a.iter().zip(b) {
            exact = from_fn(|n| exact[n] + value * b.values[n]);
            top = from_fn(|n| if unit * b.units[n] > top[n] { unit * b.units[n] } else { top[n] });
        }
        let Some(bits) = self.fraction_bits else { return exact.map(truncate) };

        let scale: [f64; 8] = from_fn(|n| if top[n] > 0.0 { f64::from(1 << bits) / top[n] } else { 0.0 });
        let mut aligned: [f64; 8] = from_fn(|n| toward_zero(c[n] * scale[n]));
        for (&(value, _), b) in a.iter().zip(b) {
            aligned = from_fn(|n| aligned[n] + toward_zero(value * b.values[n] * scale[n]));
        }
        from_fn(|n| truncate(if exact[n].is_finite() && top[n] > 0.0 { aligned[n] / scale[n] } else { exact[n] }))
    }
}

impl Decoder<'_, '_> {
    pub(super) fn mma(&mut self) -> Result<Op> {
        let input = self.modifiers.one_of(&["f16", "bf16"])?;
        let slices = if self.modifiers.one_of(&["m16n8k16", "m16n8k8"])? == "m16n8k16" { 2 } else { 1 };
        self.modifiers.require(&["sync", "aligned", "row", "col", "f32", input, "f32"])?;
        let [d, a, b, c] = self.exactly()?;
        let d = self.symbols.destinations(d, 4)?;
        let a = self.symbols.sources(a, Type::U32, 2 * slices)?;
        let b = self.symbols.sources(b, Type::U32, slices)?;
        let c = self.symbols.sources(c, Type::F32, 4)?;
        let unpack: fn(&Row) -> Fragment =
            if input == "f16" { |row| unpack(Format::F16, row) } else { |row| unpack(Format::Bf16, row) };
        let cores = self.cores;
        let compute: Compute = Box::new(move |registers, lanes| {
            for (destination, row) in d.iter().zip(multiply_accumulate(cores, registers, unpack, [&a, &b, &c])) {
                registers.set_row(destination.low, lanes, &row);
            }
        });
        Ok(Op::Collective { members: None, compute })
    }
}

/// An 8 × 8 matrix of values, each with its [`unit`]. In registers, lane `4 * row + column / 2` holds two
/// neighbours of a row.
type Fragment = [[(f64, f64); 8]; 8];

/// A row of B.
#[derive(Clone, Copy, Default)]
struct Terms {
    values: [f64; 8],
    units: [f64; 8],
}

#[inline(always)]
fn unpack(format: Format, row: &Row) -> Fragment {
    let mut fragment = [[(0.0, 0.0); 8]; 8];
    for (pair, &word) in fragment.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(row) {
        *pair = [word, word >> 16].map(|bits| format.decode(bits.into())).map(|x| (x, unit(x, format.min_normal())));
    }
    fragment
}

/// Two to the exponent that a value is stored with. Zero has none.
#[inline(always)]
fn unit(value: f64, min_normal: f64) -> f64 {
    let power = f64::from_bits(value.to_bits() & f64::INFINITY.to_bits());
    if power == 0.0 || power > min_normal { power } else { min_normal }
}

fn multiply_accumulate(
    cores: TensorCores,
    registers: &Registers,
    unpack: fn(&Row) -> Fragment,
    [a, b, c]: [&[Reg]; 3],
) -> [Row; 4] {
    let (depth, mut rows_of_b, mut rows_of_a) = (8 * b.len(), [Terms::default(); 16], [[(0.0, 0.0); 16]; 16]);
    for (slice, (a, b)) in a.chunks(2).zip(b).enumerate() {
        let columns = unpack(registers.row(b.low));
        for (k, row) in rows_of_b[8 * slice..][..8].iter_mut().enumerate() {
            *row = Terms { values: from_fn(|n| columns[n][k].0), units: from_fn(|n| columns[n][k].1) };
        }
        for (rows, a) in rows_of_a.chunks_mut(8).zip(a) {
            for (row, eight) in rows.iter_mut().zip(&unpack(registers.row(a.low))) {
                row[8 * slice..][..8].copy_from_slice(eight);
            }
        }
    }

    let mut sums: [Row; 4] = from_fn(|index| *registers.row(c[index].low));
    for (row, a) in rows_of_a.iter().enumerate() {
        let place = |n: usize| (row / 8 * 2 + n % 2, row % 8 * 4 + n / 2);
        let mut totals: [u32; 8] = from_fn(|n| sums[place(n).0][place(n).1]);
        for (a, b) in a[..depth].chunks(8 * cores.eights).zip(rows_of_b.chunks(8 * cores.eights)) {
            totals = cores.add(totals.map(f32::from_bits), a, b);
        }
        (0..8).for_each(|n| sums[place(n).0][place(n).1] = totals[n]);
    }
    sums
}

/// `trunc` for magnitudes below 2^52, in operations that vectorise on every CPU.
#[inline(always)]
fn toward_zero(value: f64) -> f64 {
    const WHOLE: f64 = (1_u64 << 52) as f64;
    let nearest = value.abs() + WHOLE - WHOLE;
    (nearest - if nearest > value.abs() { 1.0 } else { 0.0 }).copysign(value)
}

/// Rounds toward zero, except that overflow gives infinity.
#[inline]
fn truncate(value: f64) -> u32 {
    if value.abs() >= f32::MIN_POSITIVE.into() || value == 0.0 {
        (f64::from_bits(value.to_bits() >> 29 << 29) as f32).to_bits()
    } else {
        Format::F32.encode(value, Rounding::Zero) as u32
    }
}
