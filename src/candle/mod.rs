//! Packed layers as [candle](candle_core) modules, on a CPU, or with the feature `candle-cuda` on a GPU.
//!
//! [`linear`], [`embedding`] and their kin take the places of `candle_nn`'s. They give a packed module where the
//! builder has a packed layer, and a dense one elsewhere. `docs/candle.md` is the manual.
//!
//! ```
//! use candle_core::{DType, Device, Module, Tensor};
//! use watersic::candle::PackedLinear;
//! use watersic::format::PackedFile;
//!
//! let file = PackedFile::open("tests/golden/v1/layers.safetensors")?;
//! let linear = PackedLinear::load(&file, "trellis")?;
//! let x = Tensor::ones((2, 5, linear.in_features()), DType::F32, &Device::Cpu)?;
//! assert_eq!(linear.forward(&x)?.dims(), [2, 5, linear.out_features()]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

/// Evaluates `$body` with `$element` as the Rust type of a float [`DType`](candle_core::DType).
macro_rules! with_element {
    ($dtype:expr, |$element:ident| $body:expr) => {
        with_element!(@ $dtype, $element, $body, F32 f32, F16 half::f16, BF16 half::bf16)
    };
    (@ $dtype:expr, $element:ident, $body:expr, $($name:ident $each:ty),*) => {
        match $dtype {
            $(candle_core::DType::$name => {
                type $element = $each;
                $body
            })*
            other => Err(crate::error::error!(InvalidInput, "the type is {other:?}: use f32, f16 or bf16").into()),
        }
    };
}

mod builders;
#[cfg(feature = "candle-cuda")]
mod cuda;
mod embedding;
mod experts;
#[cfg(feature = "model")]
mod folder;
mod linear;
mod placed;

pub use builders::{
    Embedding, Linear, embedding, embedding_shard, experts, linear, linear_b, linear_group, linear_no_bias,
    linear_shard,
};
pub use candle_core;
pub use candle_nn;
pub use embedding::PackedEmbedding;
pub use experts::PackedExperts;
#[cfg(feature = "model")]
pub use folder::var_builder;
pub use linear::PackedLinear;

impl From<crate::Error> for candle_core::Error {
    fn from(error: crate::Error) -> Self {
        Self::wrap(error)
    }
}
