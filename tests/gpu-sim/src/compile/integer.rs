//! Integer arithmetic.

use super::Decoder;
use crate::error::Result;
use crate::ptx::Type;
use crate::registers::{Compute, Reg, map};

impl Decoder<'_, '_> {
    pub(super) fn integer(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        match self.name {
            "add" if self.modifiers.take("sat") => {
                self.wide(ty, move |[a, b]| ty.saturate(ty.integer(a) + ty.integer(b)))
            }
            "sub" if self.modifiers.take("sat") => {
                self.wide(ty, move |[a, b]| ty.saturate(ty.integer(a) - ty.integer(b)))
            }
            "add" => self.modular(ty, |[a, b]| a.wrapping_add(b)),
            "sub" => self.modular(ty, |[a, b]| a.wrapping_sub(b)),
            "neg" => self.modular(ty, |[a]| a.wrapping_neg()),
            "abs" => self.wide(ty, move |[a]| (ty.extend(a) as i64).unsigned_abs()),
            "min" => self.typed(ty, |(ty, [a, b])| if is_less(ty, a, b) { a } else { b }),
            "max" => self.typed(ty, |(ty, [a, b])| if is_less(ty, a, b) { b } else { a }),
            // The ISA leaves division by zero unspecified; all ones is conspicuous.
            "div" => self.wide(ty, move |[a, b]| ty.integer(a).checked_div(ty.integer(b)).unwrap_or(-1) as u64),
            _ => self.wide(ty, move |[a, b]| ty.integer(a).checked_rem(ty.integer(b)).unwrap_or(-1) as u64),
        }
    }

    pub(super) fn multiply(&mut self) -> Result<Compute> {
        let part = self.modifiers.one_of(&["lo", "hi", "wide"])?;
        let ty = self.modifiers.ty()?;
        let (destination, sources) = if self.name == "mad" {
            self.registers(ty)?
        } else {
            let (destination, [a, b]) = self.registers(ty)?;
            (destination, [a, b, Reg::ZERO])
        };
        Ok(match part {
            "lo" if ty.bits() < 64 => {
                map(destination, sources, |[a, b, c]: [u32; 3]| a.wrapping_mul(b).wrapping_add(c))
            }
            "hi" => map(destination, sources, move |[a, b, c]| {
                ((ty.integer(a).wrapping_mul(ty.integer(b)) >> ty.bits()) as u64).wrapping_add(c)
            }),
            _ => map(destination, sources, move |[a, b, c]| ty.extend(a).wrapping_mul(ty.extend(b)).wrapping_add(c)),
        })
    }
}

#[inline]
pub fn is_less(ty: Type, a: u64, b: u64) -> bool {
    let (a, b) = (ty.extend(a), ty.extend(b));
    if ty.is_signed() { (a as i64) < b as i64 } else { a < b }
}

/// The combining function of an integer `atom`, `red` or `redux`, on the old value and two operands.
pub fn combiner(operation: &str) -> fn(Type, [u64; 3]) -> u64 {
    match operation {
        "add" => |_, [old, a, _]| old.wrapping_add(a),
        "and" => |_, [old, a, _]| old & a,
        "or" => |_, [old, a, _]| old | a,
        "xor" => |_, [old, a, _]| old ^ a,
        "min" => |ty, [old, a, _]| if is_less(ty, old, a) { old } else { a },
        "max" => |ty, [old, a, _]| if is_less(ty, old, a) { a } else { old },
        "inc" => |ty, [old, a, _]| if is_less(ty, old, a) { old.wrapping_add(1) } else { 0 },
        "dec" => |ty, [old, a, _]| if old == 0 || is_less(ty, a, old) { a } else { old - 1 },
        "cas" => |ty, [old, a, b]| if ty.extend(old) == ty.extend(a) { b } else { old },
        _ => |_, [_, a, _]| a,
    }
}
