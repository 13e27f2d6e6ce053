//! Instructions that combine registers across a warp: shuffles, votes and reductions.

use super::Decoder;
use super::integer::combiner;
use crate::error::Result;
use crate::kernel::Op;
use crate::ptx::Type;
use crate::registers::{Compute, WARP, members};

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
}
