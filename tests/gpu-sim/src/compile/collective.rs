//! Instructions that combine registers across a warp: shuffles, votes, reductions and `mma`.

use std::array::from_fn;

use super::Decoder;
use super::integer::combiner;
use crate::error::Result;
use crate::float::{Format, Rounding};
use crate::kernel::Op;
use crate::ptx::Type;
use crate::registers::{Compute, Reg, Registers, Row, WARP, members};

/// What a shuffle reads from a lane that takes no part. The ISA leaves it undefined; this is a NaN in every format.
const UNDEFINED: u32 = 0x7fff_7fff;

impl Decoder<'_, '_> {
    pub(super) fn active_mask(&mut self) -> Result<Compute> {
        self.modifiers.require(&["b32"])?;
        let (destination, []) = self.registers(Type::U32)?;
        Ok(Box::new(move |registers, lanes| registers.set_row(destination.low, lanes, &[lanes; WARP])))
    }

    pub(super) fn shuffle(&mut self) -> Result<Op> {
        self.modifiers.require(&["sync", "b32"])?;
        let mode = self.modifiers.one_of(&["up", "down", "bfly", "idx"])?;
        let pick: fn(i32, i32, i32) -> i32 = match mode {
            "up" => |lane, b, _| lane - b,
            "down" => |lane, b, _| lane + b,
            "bfly" => |lane, b, _| lane ^ b,
            _ => |lane, b, segment| lane & segment | b & !segment,
        };
        let upward = mode == "up";
        let [destination, sources @ ..] = self.exactly::<5>()?;
        let [destination, in_range] = self.symbols.both(destination)?;
        let [a, b, c, group] = sources.each_ref().map(|source| self.symbols.source(source, Type::U32));
        let (a, b, c) = (a?, b?, c?);
        let compute: Compute = Box::new(move |registers, lanes| {
            let (a, b, c) = (registers.row(a.low), registers.row(b.low), registers.row(c.low));
            let (mut values, mut valid) = ([0; WARP], [0; WARP]);
            for lane in members(lanes) {
                let segment = (c[lane] >> 8 & 31) as i32;
                let bound = lane as i32 & segment | (c[lane] & 31) as i32 & !segment;
                let from = pick(lane as i32, (b[lane] & 31) as i32, segment);
                let inside = if upward { from >= bound } else { from <= bound };
                let from = if inside { from as usize } else { lane };
                values[lane] = if lanes >> from & 1 == 1 { a[from] } else { UNDEFINED };
                valid[lane] = inside.into();
            }
            registers.set_row(destination.low, lanes, &values);
            registers.set_row(in_range.low, lanes, &valid);
        });
        Ok(Op::Collective { members: Some(group?), compute })
    }

    pub(super) fn vote(&mut self) -> Result<Op> {
        let mode = self.modifiers.one_of(&["all", "any", "uni", "ballot"])?;
        self.modifiers.require(&["sync", if mode == "ballot" { "b32" } else { "pred" }])?;
        let tally: fn(u32, u32) -> u32 = match mode {
            "all" => |yes, voters| (yes == voters).into(),
            "any" => |yes, _| (yes != 0).into(),
            "uni" => |yes, voters| (yes == 0 || yes == voters).into(),
            _ => |yes, _| yes,
        };
        let [destination, predicate, group] = self.exactly()?;
        let destination = self.symbols.destination(destination)?;
        let (predicate, group) = (self.symbols.predicate(predicate)?, self.symbols.source(group, Type::U32)?);
        let compute: Compute = Box::new(move |registers, lanes| {
            let yes = predicate.lanes(registers);
            let results = registers.row(group.low).map(|group| tally(yes & group & lanes, group & lanes));
            registers.set_row(destination.low, lanes, &results);
        });
        Ok(Op::Collective { members: Some(group), compute })
    }

    pub(super) fn reduce(&mut self) -> Result<Op> {
        self.modifiers.require(&["sync"])?;
        let combine = combiner(self.modifiers.one_of(&["add", "min", "max", "and", "or", "xor"])?);
        let ty = if self.modifiers.one_of(&["u32", "s32", "b32"])? == "s32" { Type::S32 } else { Type::U32 };
        let (destination, [source, group]) = self.registers(ty)?;
        let compute: Compute = Box::new(move |registers, lanes| {
            let values = registers.row(source.low);
            let results = registers.row(group.low).map(|group| {
                let values = members(group & lanes).map(|lane| u64::from(values[lane]));
                values.reduce(|total, value| combine(ty, [total, value, 0])).unwrap_or(0) as u32
            });
            registers.set_row(destination.low, lanes, &results);
        });
        Ok(Op::Collective { members: Some(group), compute })
    }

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
        let compute: Compute = Box::new(move |registers, lanes| {
            for (destination, row) in d.iter().zip(multiply_accumulate(registers, unpack, &a, &b, &c)) {
                registers.set_row(destination.low, lanes, &row);
            }
        });
        Ok(Op::Collective { members: None, compute })
    }
}

/// An 8 × 8 matrix. In registers, lane `4 * row + column / 2` holds two neighbours of a row.
type Fragment = [[f64; 8]; 8];

#[inline(always)]
fn unpack(format: Format, row: &Row) -> Fragment {
    let mut fragment = [[0.0; 8]; 8];
    for (pair, &word) in fragment.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(row) {
        *pair = [format.decode(word.into()), format.decode((word >> 16).into())];
    }
    fragment
}

/// Takes K eight at a time. Products are exact, and each slice's sum is truncated to `f32`.
fn multiply_accumulate(
    registers: &Registers,
    unpack: fn(&Row) -> Fragment,
    a: &[Reg],
    b: &[Reg],
    c: &[Reg],
) -> [Row; 4] {
    let mut sums: [Row; 4] = from_fn(|index| *registers.row(c[index].low));
    for (a, b) in a.chunks(2).zip(b) {
        let columns = unpack(registers.row(b.low));
        let b: Fragment = from_fn(|k| from_fn(|column| columns[column][k]));
        for (a, [even, odd]) in a.iter().zip(sums.as_chunks_mut().0) {
            let mut products = [[0.0; 8]; 8];
            for (products, a) in products.iter_mut().zip(&unpack(registers.row(a.low))) {
                for (a, b) in a.iter().zip(&b) {
                    *products = from_fn(|column| products[column] + a * b[column]);
                }
            }
            for (lane, [first, second]) in products.as_flattened().as_chunks().0.iter().enumerate() {
                even[lane] = truncate(first + f64::from(f32::from_bits(even[lane])));
                odd[lane] = truncate(second + f64::from(f32::from_bits(odd[lane])));
            }
        }
    }
    sums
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
