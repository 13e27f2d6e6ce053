//! The floating-point types of activations and outputs.

use half::slice::HalfFloatSliceExt;
use half::{bf16, f16};

/// A floating-point type, named at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FloatType {
    /// IEEE single precision.
    F32,
    /// IEEE half precision.
    F16,
    /// bfloat16.
    BF16,
}

impl FloatType {
    /// Bytes per value.
    pub const fn size(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 | Self::BF16 => 2,
        }
    }
}

/// A type that the kernels read and write: `f32`, [`half::f16`] or [`half::bf16`].
pub trait Element: sealed::Convert {
    /// This type's run-time name.
    const TYPE: FloatType;
}

pub(crate) mod sealed {
    /// Conversions between slices of equal length.
    pub trait Convert: bytemuck::Pod + Send + Sync {
        fn widen(source: &[Self], target: &mut [f32]);
        fn narrow(source: &[f32], target: &mut [Self]);
    }
}

impl Element for f32 {
    const TYPE: FloatType = FloatType::F32;
}

impl sealed::Convert for f32 {
    #[inline]
    fn widen(source: &[Self], target: &mut [f32]) {
        target.copy_from_slice(source);
    }

    #[inline]
    fn narrow(source: &[f32], target: &mut [Self]) {
        target.copy_from_slice(source);
    }
}

macro_rules! half_element {
    ($half:ty, $name:ident) => {
        impl Element for $half {
            const TYPE: FloatType = FloatType::$name;
        }

        impl sealed::Convert for $half {
            #[inline]
            fn widen(source: &[Self], target: &mut [f32]) {
                source.convert_to_f32_slice(target);
            }

            #[inline]
            fn narrow(source: &[f32], target: &mut [Self]) {
                target.convert_from_f32_slice(source);
            }
        }
    };
}

half_element!(f16, F16);
half_element!(bf16, BF16);
