//! Floating-point arithmetic, scalar and packed.

use super::Decoder;
use crate::error::{Result, bail};
use crate::float::{Format, Rounding};
use crate::ptx::Type;
use crate::registers::{Compute, LaneFn};

/// How an instruction reads and writes one floating-point element.
#[derive(Clone, Copy, PartialEq)]
pub struct Element {
    pub format: Format,
    pub rounding: Rounding,
    /// Subnormals become zero.
    pub flush: bool,
    /// Results are clamped to 0..=1.
    pub saturate: bool,
    pub relu: bool,
}

impl Element {
    pub fn plain(format: Format) -> Self {
        Self { format, rounding: Rounding::Nearest, flush: false, saturate: false, relu: false }
    }

    #[inline]
    pub fn read(self, bits: u64) -> f64 {
        let value = self.format.decode(bits);
        if self.flush && value.abs() < self.format.min_normal() { 0f64.copysign(value) } else { value }
    }

    #[inline]
    pub fn write(self, mut value: f64) -> u64 {
        if self.saturate {
            value = if value > 0.0 { value.min(1.0) } else { 0.0 };
        } else if self.relu && value <= 0.0 {
            value = 0.0;
        }
        let bits = self.format.encode(value, self.rounding);
        if self.flush { self.format.nearest(self.read(bits)) } else { bits }
    }

    /// Applies `f` to a scalar, or to both halves of a packed pair.
    #[inline]
    pub fn apply<const N: usize>(self, packed: bool, operands: [u64; N], f: impl Fn([f64; N]) -> f64) -> u64 {
        (0..=u32::from(packed)).fold(0, |result, half| {
            result | self.write(f(operands.map(|bits| self.read(bits >> (16 * half))))) << (16 * half)
        })
    }
}

impl Decoder<'_, '_> {
    pub(super) fn floating(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        let Some(format) = ty.format() else { bail!(InvalidPtx, "expected a floating-point type") };
        let rounding = self.modifiers.rounding("").unwrap_or(Rounding::Nearest);
        if format == Format::F64 && rounding != Rounding::Nearest {
            bail!(InvalidPtx, "`.f64` arithmetic is supported only with `.rn`");
        }
        let [flush, saturate, relu] = ["ftz", "sat", "relu"].map(|name| self.modifiers.take(name));
        let element = Element { format, rounding, flush, saturate, relu };
        let (single, double) = (element == Element::plain(Format::F32), format == Format::F64);
        if matches!(self.name, "div" | "rcp" | "sqrt" | "rsqrt" | "ex2" | "lg2" | "sin" | "cos" | "tanh") {
            self.modifiers.any_of(&["approx", "full"]);
        }
        match self.name {
            "add" if single => self.single(|[a, b]| a + b),
            "sub" if single => self.single(|[a, b]| a - b),
            "mul" if single => self.single(|[a, b]| a * b),
            "fma" | "mad" if single => self.single(|[a, b, c]| a.mul_add(b, c)),
            "add" if double => self.elements(ty, element, |_, [a, b]| a + b),
            "sub" if double => self.elements(ty, element, |_, [a, b]| a - b),
            "fma" | "mad" if double => self.elements(ty, element, |_, [a, b, c]| a.mul_add(b, c)),
            // Products of narrower formats are exact in f64.
            "fma" | "mad" => self.elements(ty, element, |rounding, [a, b, c]| rounding.sum(a * b, c)),
            "add" => self.elements(ty, element, |rounding, [a, b]| rounding.sum(a, b)),
            "sub" => self.elements(ty, element, |rounding, [a, b]| rounding.sum(a, -b)),
            "mul" => self.elements(ty, element, |_, [a, b]| a * b),
            "div" => self.elements(ty, element, |_, [a, b]| a / b),
            "min" if self.modifiers.take("NaN") => self.elements(ty, element, |_, [a, b]| or_nan(a, b, minimum(a, b))),
            "max" if self.modifiers.take("NaN") => {
                self.elements(ty, element, |_, [a, b]| or_nan(a, b, -minimum(-a, -b)))
            }
            "min" => self.elements(ty, element, |_, [a, b]| minimum(a, b)),
            "max" => self.elements(ty, element, |_, [a, b]| -minimum(-a, -b)),
            name => {
                let f: fn(Rounding, [f64; 1]) -> f64 = match name {
                    "abs" => |_, [a]| a.abs(),
                    "neg" => |_, [a]| -a,
                    "rcp" => |_, [a]| a.recip(),
                    "sqrt" => |_, [a]| a.sqrt(),
                    "rsqrt" => |_, [a]| a.sqrt().recip(),
                    "ex2" => |_, [a]| a.exp2(),
                    "lg2" => |_, [a]| a.log2(),
                    "sin" => |_, [a]| a.sin(),
                    "cos" => |_, [a]| a.cos(),
                    _ => |_, [a]| a.tanh(),
                };
                self.elements(ty, element, f)
            }
        }
    }

    pub(super) fn copysign(&mut self) -> Result<Compute> {
        let ty = self.modifiers.ty()?;
        let sign = 1 << (ty.bits() - 1);
        self.wide(ty, move |[from, to]| from & sign | to & !sign)
    }

    /// The fast path: plain `f32` arithmetic on the host.
    fn single<const N: usize>(&mut self, f: impl LaneFn<[f32; N], f32>) -> Result<Compute> {
        self.words(Type::F32, move |operands| {
            let result = f(operands.map(f32::from_bits));
            if result.is_nan() { 0x7fff_ffff } else { result.to_bits() }
        })
    }

    fn elements<const N: usize>(
        &mut self,
        ty: Type,
        element: Element,
        f: fn(Rounding, [f64; N]) -> f64,
    ) -> Result<Compute> {
        let packed = matches!(ty, Type::Pair(_));
        self.wide(ty, move |operands| element.apply(packed, operands, |values| f(element.rounding, values)))
    }
}

/// Ignores one NaN, and puts -0 below +0.
fn minimum(a: f64, b: f64) -> f64 {
    if b.is_nan() || a < b || a == b && a.is_sign_negative() { a } else { b }
}

fn or_nan(a: f64, b: f64, result: f64) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { result }
}
