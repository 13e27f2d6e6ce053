//! Comparison, classification and selection.

use std::cmp::Ordering;

use super::Decoder;
use super::floating::Element;
use super::integer::is_less;
use crate::error::{Result, bail};
use crate::kernel::Predicate;
use crate::ptx::Type;
use crate::registers::{Compute, Reg, map, map_many};

// A comparison is the set of outcomes for which it is true.
const LESS: u32 = 1;
const EQUAL: u32 = 2;
const GREATER: u32 = 4;
const UNORDERED: u32 = 8;

fn outcomes(name: &str) -> Option<u32> {
    Some(match name {
        "eq" => EQUAL,
        "ne" => LESS | GREATER,
        "lt" | "lo" => LESS,
        "le" | "ls" => LESS | EQUAL,
        "gt" | "hi" => GREATER,
        "ge" | "hs" => GREATER | EQUAL,
        "num" => LESS | EQUAL | GREATER,
        "nan" => UNORDERED,
        _ => outcomes(name.strip_suffix('u')?)? | UNORDERED,
    })
}

#[inline]
fn outcome(ty: Type, flush: bool, a: u64, b: u64) -> u32 {
    let Some(format) = ty.format() else {
        let above = if is_less(ty, b, a) { GREATER } else { EQUAL };
        return if is_less(ty, a, b) { LESS } else { above };
    };
    let element = Element { flush, ..Element::plain(format) };
    match element.read(a).partial_cmp(&element.read(b)) {
        Some(Ordering::Less) => LESS,
        Some(Ordering::Equal) => EQUAL,
        Some(Ordering::Greater) => GREATER,
        None => UNORDERED,
    }
}

impl Decoder<'_, '_> {
    pub(super) fn compare(&mut self) -> Result<Compute> {
        let Some(wanted) = self.modifiers.take_with(outcomes) else { bail!(InvalidPtx, "unknown comparison") };
        let logic = self.modifiers.any_of(&["and", "or", "xor"]);
        let flush = self.modifiers.take("ftz");
        let result = if self.name == "set" { self.modifiers.ty()? } else { Type::Pred };
        let ty = self.modifiers.ty()?;
        let (destination, a, b, third) = if logic.is_some() {
            let [destination, a, b, third] = self.exactly()?;
            (destination, a, b, self.symbols.predicate(third)?)
        } else {
            let [destination, a, b] = self.exactly()?;
            (destination, a, b, Predicate { reg: Reg::ZERO, negated: false })
        };
        let destinations = self.symbols.both(destination)?;
        let (a, b) = (self.symbols.source(a, ty)?, self.symbols.source(b, ty)?);

        if let (Type::Pred, Type::U32 | Type::S32, None, [predicate, Reg::ZERO]) = (result, ty, logic, destinations) {
            let bias = u32::from(ty.is_signed()) << 31;
            let [less, equal, greater] = [LESS, EQUAL, GREATER].map(|outcome| u32::from(wanted & outcome != 0));
            return Ok(map(predicate, [a, b], move |[a, b]: [u32; 2]| {
                let (a, b) = (a ^ bias, b ^ bias);
                u32::from(a < b) & less | u32::from(a == b) & equal | u32::from(a > b) & greater
            }));
        }

        let combine: fn(bool, bool) -> bool = match logic {
            Some("and") => |a, b| a & b,
            Some("xor") => |a, b| a ^ b,
            _ => |a, b| a | b,
        };
        let packed = matches!(ty, Type::Pair(_));
        let truth = result.format().map_or(if packed { 0xffff } else { u64::MAX }, |format| format.nearest(1.0));
        Ok(map_many(destinations, [a, b, third.reg], move |[a, b, c]: [u64; 3]| {
            let test = |shift: u32| outcome(ty, flush, a >> shift, b >> shift) & wanted != 0;
            let first = test(0);
            let second = if packed { test(16) } else { !first };
            let [first, second] = [first, second].map(|holds| u64::from(combine(holds, (c != 0) != third.negated)));
            match result {
                Type::Pred => [first, second],
                _ if packed => [(first * truth) | (second * truth) << 16, 0],
                _ => [first * truth, 0],
            }
        }))
    }

    pub(super) fn select(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        self.modular(ty, |[a, b, condition]| if condition != 0 { a } else { b })
    }

    pub(super) fn classify(&mut self) -> Result<Compute> {
        let class = self.modifiers.one_of(&["finite", "infinite", "number", "notanumber", "normal", "subnormal"])?;
        let ty = self.modifiers.ty()?;
        let Some(format) = ty.format() else { bail!(InvalidPtx, "expected a floating-point type") };
        let test: fn(f64, bool) -> bool = match class {
            "finite" => |value, _| value.is_finite(),
            "infinite" => |value, _| value.is_infinite(),
            "number" => |value, _| !value.is_nan(),
            "notanumber" => |value, _| value.is_nan(),
            // The ISA counts zero as normal.
            "normal" => |value, subnormal| value.is_finite() && !subnormal,
            _ => |_, subnormal| subnormal,
        };
        self.wide(ty, move |[bits]| {
            let value = format.decode(bits);
            test(value, value != 0.0 && value.abs() < format.min_normal()).into()
        })
    }
}
