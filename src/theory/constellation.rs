//! The scalar codebooks that SIC rounds to.

/// The set of values, in units of a channel's step, that a weight may take: the paper's `C_0`.
///
/// ```
/// use watersic::theory::Constellation;
///
/// assert_eq!(Constellation::Fp4.nearest(-4.7), -4.0);
/// assert_eq!(Constellation::Int8.nearest(300.0), 127.0);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Constellation {
    /// Every integer. Halves round up, which leaves the error in the paper's cell `[-½, ½)`.
    #[default]
    Integers,
    /// The integers from -128 to 127.
    Int8,
    /// The finite E4M3 floats, up to 448.
    Fp8,
    /// The E2M1 floats: 0, 0.5, 1, 1.5, 2, 3, 4 and 6, with either sign.
    Fp4,
}

/// A sign and a magnitude, whose code is its bit pattern.
struct Minifloat {
    mantissa_bits: i32,
    least_level: f64,
    top_code: f64,
}

impl Constellation {
    /// The point nearest to `value`.
    pub fn nearest(self, value: f64) -> f64 {
        self.level(self.code(value))
    }

    /// The place of the nearest point, counted from zero in either direction.
    #[inline]
    pub(super) fn code(self, value: f64) -> f64 {
        match (self, self.minifloat()) {
            (_, Some(Minifloat { mantissa_bits, least_level, top_code })) => {
                let magnitude = value.abs() / least_level;
                let shift = ((magnitude as u32).max(1).ilog2() as i32 - mantissa_bits).max(0);
                let code = f64::from(shift << mantissa_bits) + (magnitude / 2_f64.powi(shift)).round_ties_even();
                code.clamp(0.0, top_code).copysign(value)
            }
            (Self::Int8, None) => (value + 0.5).floor().clamp(-128.0, 127.0),
            (_, None) => (value + 0.5).floor(),
        }
    }

    /// The point that has this code.
    #[inline]
    pub(super) fn level(self, code: f64) -> f64 {
        let Some(Minifloat { mantissa_bits, least_level, .. }) = self.minifloat() else { return code };
        let shift = ((code.abs() as i32 >> mantissa_bits) - 1).max(0);
        ((code.abs() - f64::from(shift << mantissa_bits)) * 2_f64.powi(shift) * least_level).copysign(code)
    }

    #[inline]
    fn minifloat(self) -> Option<Minifloat> {
        match self {
            Self::Integers | Self::Int8 => None,
            Self::Fp8 => Some(Minifloat { mantissa_bits: 3, least_level: 1.0 / 512.0, top_code: 126.0 }),
            Self::Fp4 => Some(Minifloat { mantissa_bits: 1, least_level: 0.5, top_code: 7.0 }),
        }
    }
}
