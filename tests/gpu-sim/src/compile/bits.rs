//! Moves, logic, shifts and bit fields.

use std::array::from_fn;

use super::Decoder;
use crate::error::{Result, bail};
use crate::ptx::{Operand, Type};
use crate::registers::{Compute, Reg, map, map_many};

impl Decoder<'_, '_> {
    pub(super) fn mov(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        match self.exactly()? {
            [destination, vector @ Operand::Vector(parts)] => {
                let part = part_type(ty, parts.len())?;
                let sources = padded(&self.symbols.sources(vector, part, parts.len())?);
                Ok(map(self.symbols.destination(destination)?, sources, move |parts: [u64; 4]| {
                    parts
                        .iter()
                        .rev()
                        .fold(0, |packed: u64, &bits| packed.unbounded_shl(part.bits()) | part.extend(bits))
                }))
            }
            [vector @ Operand::Vector(parts), source] => {
                let bits = part_type(ty, parts.len())?.bits();
                let destinations = padded(&self.symbols.destinations(vector, parts.len())?);
                Ok(map_many(destinations, [self.symbols.source(source, ty)?], move |[packed]: [u64; 1]| {
                    from_fn(|index| packed.unbounded_shr(index as u32 * bits))
                }))
            }
            _ => self.modular(ty, |[a]| a),
        }
    }

    pub(super) fn logic(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        match self.name {
            "and" => self.modular(ty, |[a, b]| a & b),
            "or" => self.modular(ty, |[a, b]| a | b),
            "xor" => self.modular(ty, |[a, b]| a ^ b),
            "not" if ty == Type::Pred => self.words(ty, |[a]| a ^ 1),
            "not" => self.modular(ty, |[a]| !a),
            "cnot" => self.wide(ty, move |[a]| u64::from(ty.extend(a) == 0)),
            "shl" => self.modular(ty, |[a, count]| a.unbounded_shl(count as u32)),
            _ => self.typed(ty, |(ty, [a, count])| shift_right(ty, a, count as u32)),
        }
    }

    pub(super) fn bit_field(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        let spare = 64 - ty.bits();
        match self.name {
            "popc" => self.wide(ty, move |[a]| ty.extend(a).count_ones().into()),
            "clz" => self.wide(ty, move |[a]| (ty.extend(a).leading_zeros() - spare).into()),
            "brev" => self.wide(ty, move |[a]| a.reverse_bits() >> spare),
            "bfind" => {
                let as_shift = self.modifiers.take("shiftamt");
                self.wide(ty, move |[a]| {
                    let magnitude = if ty.is_signed() && (ty.extend(a) as i64) < 0 { !a } else { a };
                    let top = ty.extend(magnitude).checked_ilog2();
                    top.map_or(u32::MAX, |top| if as_shift { ty.bits() - 1 - top } else { top }).into()
                })
            }
            "bfe" => self.typed(ty, |(ty, [a, start, length])| {
                let shifted = shift_right(ty, a, start as u32 & 0xff);
                match (length as u32 & 0xff).min(64) {
                    0 => 0,
                    length if ty.is_signed() => Type::Signed(length).extend(shifted),
                    length => Type::Unsigned(length).extend(shifted),
                }
            }),
            _ => self.modular(ty, |[field, base, start, length]| {
                let start = start as u32 & 0xff;
                let mask = (!u64::MAX.unbounded_shl(length as u32 & 0xff)).unbounded_shl(start);
                base & !mask | field.unbounded_shl(start) & mask
            }),
        }
    }

    pub(super) fn lop3(&mut self) -> Result<Compute> {
        self.modifiers.require(&["b32"])?;
        let [.., table] = self.exactly::<5>()?;
        let table = table.literal(Type::U32)? as u32;
        let rows: [u32; 8] = from_fn(|row| (table >> row & 1).wrapping_neg());
        self.operands = &self.operands[..4];
        self.words(Type::U32, move |[a, b, c]| {
            let choose = |by: u32, clear: u32, set: u32| clear ^ (clear ^ set) & by;
            let by_c = |row: usize| choose(c, rows[row], rows[row + 1]);
            choose(a, choose(b, by_c(0), by_c(2)), choose(b, by_c(4), by_c(6)))
        })
    }

    pub(super) fn permute(&mut self) -> Result<Compute> {
        self.modifiers.require(&["b32"])?;
        let (destination, [a, b, selectors]) = self.registers(Type::U32)?;
        Ok(Box::new(move |registers, lanes| {
            let (a, b, selectors) = (registers.row(a.low), registers.row(b.low), registers.row(selectors.low));
            // One selector for the whole warp is the common case, and it vectorises.
            let result = if *selectors == [selectors[0]; 32] {
                permute(a, b, selectors[0])
            } else {
                from_fn(|lane| permute(&[a[lane]], &[b[lane]], selectors[lane])[0])
            };
            registers.set_row(destination.low, lanes, &result);
        }))
    }

    pub(super) fn funnel_shift(&mut self) -> Result<Compute> {
        let left = self.modifiers.one_of(&["l", "r"])? == "l";
        let wrap = self.modifiers.one_of(&["wrap", "clamp"])? == "wrap";
        self.modifiers.require(&["b32"])?;
        self.words(Type::U32, move |[low, high, count]| {
            let count = if wrap { count & 31 } else { count.min(32) };
            ((u64::from(high) << 32 | u64::from(low)) >> if left { 32 - count } else { count }) as u32
        })
    }
}

#[inline]
fn shift_right(ty: Type, value: u64, count: u32) -> u64 {
    let value = ty.extend(value);
    if ty.is_signed() { (value as i64).unbounded_shr(count) as u64 } else { value.unbounded_shr(count) }
}

/// Each nibble of `selector` picks one of the eight bytes of `a` and `b`, or with its top bit set that byte's sign.
#[inline]
fn permute<const N: usize>(a: &[u32; N], b: &[u32; N], selector: u32) -> [u32; N] {
    let mut result = [0; N];
    for byte in 0..4 {
        let nibble = selector >> (4 * byte);
        let to_top = 24 - 8 * (nibble & 3);
        let spread = if nibble & 8 == 0 { 24 } else { 31 };
        for (result, word) in result.iter_mut().zip(if nibble & 4 == 0 { a } else { b }) {
            *result |= (((word << to_top) as i32 >> spread) as u32 & 0xff) << (8 * byte);
        }
    }
    result
}

fn part_type(whole: Type, parts: usize) -> Result<Type> {
    if !matches!(parts, 2 | 4) || whole == Type::Pred {
        bail!(InvalidPtx, "cannot split {} bits into {parts} parts", whole.bits());
    }
    Ok(Type::Unsigned(whole.bits() / parts as u32))
}

fn padded(parts: &[Reg]) -> [Reg; 4] {
    from_fn(|index| parts.get(index).copied().unwrap_or(Reg::ZERO))
}
