//! Conversions between types, and between address spaces.

use super::Decoder;
use super::floating::Element;
use crate::error::{Result, bail};
use crate::float::{Format, Rounding, to_odd};
use crate::ptx::Type;
use crate::registers::Compute;

impl Decoder<'_, '_> {
    pub(super) fn convert(&mut self) -> Result<Compute> {
        if self.modifiers.take("pack") {
            return self.pack_integers();
        }
        let (to, from) = (self.modifiers.ty()?, self.modifiers.ty()?);
        let [flush, saturate] = ["ftz", "sat"].map(|name| self.modifiers.take(name));
        // `.ftz` concerns only the side that is `.f32`.
        let element = |format| Element { flush: flush && format == Format::F32, ..Element::plain(format) };
        match (to.format().map(element), from.format().map(element)) {
            (None, None) if saturate => self.wide(from, move |[a]| to.saturate(from.integer(a))),
            (None, None) => self.wide(from, move |[a]| to.extend(from.extend(a))),
            (None, Some(input)) => {
                let Some(rounding) = self.modifiers.rounding("i") else { bail!(InvalidPtx, "no integer rounding") };
                let nan = if to.bits() == 64 || input.format == Format::F64 { 1 << (to.bits() - 1) } else { 0 };
                self.wide(from, move |[a]| {
                    let value = rounding.to_integer(input.read(a));
                    if value.is_nan() { to.extend(nan) } else { to.saturate(value as i128) }
                })
            }
            (Some(output), input) => {
                let rounding = self.modifiers.rounding("").unwrap_or(Rounding::Nearest);
                let output = Element { rounding, saturate, relu: self.modifiers.take("relu"), ..output };
                match input {
                    Some(input) => self.float_from_float(to, from, output, input),
                    None => self.float_from_integer(from, output),
                }
            }
        }
    }

    pub(super) fn convert_address(&mut self) -> Result<Compute> {
        let from_generic = self.modifiers.take("to");
        let Some(space) = self.modifiers.space() else { bail!(InvalidPtx, "no known state space") };
        self.modifiers.require(&["u64"])?;
        let offset = if from_generic { space.window().wrapping_neg() } else { space.window() };
        self.wide(Type::U64, move |[address]| address.wrapping_add(offset))
    }

    fn float_from_float(&mut self, to: Type, from: Type, output: Element, input: Element) -> Result<Compute> {
        let to_integer = self.modifiers.rounding("i");
        let limit = if self.modifiers.take("satfinite") { output.format.max_finite() } else { f64::INFINITY };
        let convert = move |bits| {
            let value = input.read(bits).clamp(-limit, limit);
            output.write(to_integer.map_or(value, |rounding| rounding.to_integer(value)))
        };
        match to {
            Type::Pair(_) => self.wide(from, move |[high, low]| convert(high) << 16 | convert(low)),
            _ => self.wide(from, move |[a]| convert(a)),
        }
    }

    fn float_from_integer(&mut self, from: Type, output: Element) -> Result<Compute> {
        let double = output.format == Format::F64;
        if double && from.bits() == 64 && output.rounding != Rounding::Nearest {
            bail!(InvalidPtx, "a 64-bit integer converts to `.f64` only with `.rn`");
        }
        self.wide(from, move |[a]| {
            if from.bits() < 64 {
                return output.write(from.extend(a) as i64 as f64);
            }
            let exact = from.integer(a);
            let nearest = exact as f64;
            output.write(if double { nearest } else { to_odd(nearest, (exact - nearest as i128) as f64) })
        })
    }

    fn pack_integers(&mut self) -> Result<Compute> {
        let to = self.modifiers.ty()?;
        self.modifiers.require(&["sat", "s32"])?;
        let part = move |value| Type::Unsigned(to.bits()).extend(to.saturate(Type::S32.integer(value)));
        if self.modifiers.take("b32") {
            self.wide(Type::S32, move |[high, low, rest]| rest << 16 | part(high) << 8 | part(low))
        } else {
            self.wide(Type::S32, move |[high, low]| part(high) << 16 | part(low))
        }
    }
}
