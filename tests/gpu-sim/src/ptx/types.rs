//! PTX's fundamental types and state spaces.

use crate::float::Format;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Pred,
    /// A `.b` or `.u` type of this many bits.
    Unsigned(u32),
    Signed(u32),
    Float(Format),
    /// Two 16-bit floats in one word.
    Pair(Format),
}

impl Type {
    pub const U32: Self = Self::Unsigned(32);
    pub const S32: Self = Self::Signed(32);
    pub const U64: Self = Self::Unsigned(64);
    pub const F32: Self = Self::Float(Format::F32);

    pub fn parse(name: &str) -> Option<Self> {
        Some(match name {
            "pred" => Self::Pred,
            "b8" | "u8" => Self::Unsigned(8),
            "b16" | "u16" => Self::Unsigned(16),
            "b32" | "u32" => Self::U32,
            "b64" | "u64" => Self::U64,
            "s8" => Self::Signed(8),
            "s16" => Self::Signed(16),
            "s32" => Self::S32,
            "s64" => Self::Signed(64),
            "f16" => Self::Float(Format::F16),
            "bf16" => Self::Float(Format::Bf16),
            "f32" => Self::F32,
            "f64" => Self::Float(Format::F64),
            "f16x2" => Self::Pair(Format::F16),
            "bf16x2" => Self::Pair(Format::Bf16),
            _ => return None,
        })
    }

    #[inline]
    pub fn bits(self) -> u32 {
        match self {
            Self::Pred => 1,
            Self::Unsigned(bits) | Self::Signed(bits) => bits,
            Self::Float(format) => format.bits(),
            Self::Pair(_) => 32,
        }
    }

    #[inline]
    pub fn bytes(self) -> usize {
        self.bits().div_ceil(8) as usize
    }

    #[inline]
    pub fn is_signed(self) -> bool {
        matches!(self, Self::Signed(_))
    }

    /// The format of a floating-point type's elements.
    pub fn format(self) -> Option<Format> {
        match self {
            Self::Float(format) | Self::Pair(format) => Some(format),
            _ => None,
        }
    }

    /// Widens the low bits of `value` to 64, by sign for a signed type and by zeros otherwise.
    #[inline]
    pub fn extend(self, value: u64) -> u64 {
        let spare = 64 - self.bits();
        if self.is_signed() { ((value << spare) as i64 >> spare) as u64 } else { value << spare >> spare }
    }

    /// The integer that the low bits of `value` stand for.
    #[inline]
    pub fn integer(self, value: u64) -> i128 {
        if self.is_signed() { i128::from(self.extend(value) as i64) } else { i128::from(self.extend(value)) }
    }

    /// Clamps an integer to this integer type's range.
    #[inline]
    pub fn saturate(self, value: i128) -> u64 {
        let limit = 1 << (self.bits() - u32::from(self.is_signed()));
        value.clamp(if self.is_signed() { -limit } else { 0 }, limit - 1) as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Global,
    Shared,
    Local,
    Const,
    Param,
}

impl Space {
    pub fn parse(name: &str) -> Option<Self> {
        Some(match name {
            "global" => Self::Global,
            "shared" | "shared::cta" => Self::Shared,
            "local" => Self::Local,
            "const" => Self::Const,
            "param" | "param::entry" | "param::func" => Self::Param,
            _ => return None,
        })
    }

    /// The generic address of this space's address zero. Constants live in global memory.
    pub fn window(self) -> u64 {
        match self {
            Self::Global | Self::Const => 0,
            Self::Shared => 1 << 57,
            Self::Local => 2 << 57,
            Self::Param => 3 << 57,
        }
    }

    /// The space that a generic address points into.
    pub fn of(generic: u64) -> Self {
        let within = |space: &Self| generic >> 32 == space.window() >> 32;
        [Self::Shared, Self::Local, Self::Param].into_iter().find(within).unwrap_or(Self::Global)
    }
}
