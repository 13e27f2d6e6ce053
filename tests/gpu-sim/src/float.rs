//! Correctly rounded floating point in every format, with `f64` as the working type.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    F16,
    Bf16,
    F32,
    F64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    Nearest,
    Zero,
    Down,
    Up,
}

impl Format {
    #[inline]
    pub fn bits(self) -> u32 {
        match self {
            Self::F16 | Self::Bf16 => 16,
            Self::F32 => 32,
            Self::F64 => 64,
        }
    }

    #[inline]
    fn mantissa_bits(self) -> u32 {
        match self {
            Self::F16 => 10,
            Self::Bf16 => 7,
            Self::F32 => 23,
            Self::F64 => 52,
        }
    }

    pub fn min_normal(self) -> f64 {
        self.decode(1 << self.mantissa_bits())
    }

    pub fn max_finite(self) -> f64 {
        self.decode(self.infinity() - 1)
    }

    #[inline]
    fn infinity(self) -> u64 {
        (1 << (self.bits() - 1)) - (1 << self.mantissa_bits())
    }

    /// The exact value of the low bits of `bits`.
    #[inline]
    pub fn decode(self, bits: u64) -> f64 {
        match self {
            Self::F16 => decode_f16(bits as u32).into(),
            Self::Bf16 => f32::from_bits((bits as u32) << 16).into(),
            Self::F32 => f32::from_bits(bits as u32).into(),
            Self::F64 => f64::from_bits(bits),
        }
    }

    pub fn nearest(self, value: f64) -> u64 {
        self.encode(value, Rounding::Nearest)
    }

    /// Rounds to this format. Below `f64`, every NaN becomes the GPU's canonical one.
    #[inline]
    pub fn encode(self, value: f64, rounding: Rounding) -> u64 {
        if self == Self::F64 {
            return value.to_bits();
        }
        let (width, mantissa, infinity) = (self.bits(), self.mantissa_bits(), self.infinity());
        let sign = u64::from(value.is_sign_negative()) << (width - 1);
        if value.is_nan() {
            return (1 << (width - 1)) - 1;
        } else if value.is_infinite() {
            return sign | infinity;
        } else if value == 0.0 {
            return sign;
        }
        let bits = value.abs().to_bits();
        let exponent = (bits >> 52) as i32 - 1023;
        let min_exponent = 2 - (1 << (width - mantissa - 2));
        let scale = exponent.max(min_exponent);
        let dropped = (52 - mantissa + (scale - exponent) as u32).min(63);
        let significand = bits & ((1 << 52) - 1) | 1 << 52;
        let (kept, rest) = (significand >> dropped, significand & ((1 << dropped) - 1));
        let outward = rounding == if sign == 0 { Rounding::Up } else { Rounding::Down };
        let increment = match rounding {
            Rounding::Nearest => rest + (kept & 1) > 1 << (dropped - 1),
            _ => outward && rest != 0,
        };
        // The leading one of a normal significand carries into the exponent field.
        let magnitude = (((scale - min_exponent) as u64) << mantissa) + kept + u64::from(increment);
        sign | magnitude.min(if outward || rounding == Rounding::Nearest { infinity } else { infinity - 1 })
    }
}

/// Written without branches or subnormal arithmetic, so that a loop over it vectorises.
#[inline]
fn decode_f16(bits: u32) -> f32 {
    let magnitude = bits & 0x7fff;
    let subnormal = (magnitude as i32 as f32 / (1 << 24) as f32).to_bits();
    let rebias = if magnitude >= 0x7c00 { 224 << 23 } else { 112 << 23 };
    let unsigned = if magnitude < 0x400 { subnormal } else { (magnitude << 13) + rebias };
    f32::from_bits(unsigned | (bits & 0x8000) << 16)
}

impl Rounding {
    pub fn to_integer(self, value: f64) -> f64 {
        match self {
            Self::Nearest => value.round_ties_even(),
            Self::Zero => value.trunc(),
            Self::Down => value.floor(),
            Self::Up => value.ceil(),
        }
    }

    /// `a + b` rounded to odd, so that this rounding to a narrower format then gives what the exact sum would.
    #[inline]
    pub fn sum(self, a: f64, b: f64) -> f64 {
        let sum = a + b;
        if sum == 0.0 && self == Self::Down {
            return -(-a - b);
        }
        let b_part = sum - a;
        to_odd(sum, (a - (sum - b_part)) + (b - b_part))
    }
}

/// Turns a value rounded to nearest into one rounded to odd, given what the rounding lost.
#[inline]
pub fn to_odd(nearest: f64, lost: f64) -> f64 {
    if lost == 0.0 || !nearest.is_finite() || nearest.to_bits() & 1 == 1 {
        nearest
    } else if lost > 0.0 {
        nearest.next_up()
    } else {
        nearest.next_down()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_formats_decode_as_the_half_crate_does() {
        for bits in 0..=u16::MAX {
            let expected = [half::f16::from_bits(bits).to_f64(), half::bf16::from_bits(bits).to_f64()];
            for (format, expected) in [Format::F16, Format::Bf16].into_iter().zip(expected) {
                let value = format.decode(bits.into());
                assert!(value.to_bits() == expected.to_bits() || value.is_nan() && expected.is_nan(), "{bits:#x}");
            }
        }
    }

    #[test]
    fn every_gap_between_halves_rounds_in_every_mode() {
        for format in [Format::F16, Format::Bf16] {
            for below in 0..format.infinity() - 1 {
                let (low, high) = (format.decode(below), format.decode(below + 1));
                let middle = (low + high) / 2.0;
                assert_eq!(format.nearest(middle), below + (below & 1));
                assert_eq!(format.nearest(middle.next_down()), below);
                assert_eq!(format.nearest(middle.next_up()), below + 1);
                assert_eq!(format.encode(low, Rounding::Up), below);
                assert_eq!(format.encode(low.next_up(), Rounding::Up), below + 1);
                assert_eq!(format.encode(-middle, Rounding::Down), 0x8000 | (below + 1));
                assert_eq!(format.encode(high.next_down(), Rounding::Zero), below);
            }
        }
    }

    #[test]
    fn overflow_depends_on_the_mode() {
        assert_eq!(Format::F16.nearest(65519.0), 0x7bff);
        assert_eq!(Format::F16.nearest(65520.0), 0x7c00);
        assert_eq!(Format::F16.encode(1e9, Rounding::Zero), 0x7bff);
        assert_eq!(Format::F16.encode(-1e9, Rounding::Up), 0xfbff);
    }

    #[test]
    fn a_tiny_addend_breaks_a_tie() {
        let tie = 1.0 + 0.5f64.powi(24);
        assert_eq!(Format::F32.nearest(Rounding::Nearest.sum(tie, 1e-30)), 0x3f80_0001);
        assert_eq!(Format::F32.nearest(Rounding::Nearest.sum(tie, -1e-30)), 0x3f80_0000);
    }
}
