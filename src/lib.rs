//! Weight-only quantization for LLM serving: full-precision activations times packed integer weights, on CUDA GPUs
//! and on CPUs, and the WaterSIC encoder that makes those weights.
//!
//! A [`PackedLayer`] is one linear layer in a device-neutral layout. Read one from a [`format::PackedFile`], slice it
//! if the layer is sharded, and hand it to a backend:
//!
//! ```
//! use watersic::cpu::CpuLayer;
//! use watersic::format::PackedFile;
//! use watersic::half::bf16;
//!
//! let packed = PackedFile::open("tests/golden/v1/layers.safetensors")?.layer("trellis")?;
//! let shard = CpuLayer::new(&packed.slice_outputs(0..35)?)?;
//!
//! let tokens = 2;
//! let x = vec![bf16::ONE; tokens * shard.in_features()];
//! let mut y = vec![bf16::ZERO; tokens * shard.out_features()];
//! shard.matmul(&x, None, &mut y)?;
//! # Ok::<(), watersic::Error>(())
//! ```
//!
//! Throughout, K is a layer's number of inputs, N its number of outputs and M the number of tokens. Weights are
//! [N, K] and all matrices are row-major.
//!
//! | Feature | Adds |
//! |---|---|
//! | none | [`mod@format`] and [`cpu`]: all that a CPU server needs |
//! | `cuda` | `cuda`, the GPU backend. Building it needs nvcc and libclang. |
//! | `encode` | `encode`, the encoder for single layers |
//! | `candle` | `candle`: packed layers as candle modules |
//! | `candle-cuda` | The same on a GPU |
//! | `model` | `model`: quantizing, evaluating and running whole models |
//! | `theory` | `theory`: the paper's limits, schemes and figures |
//! | `capi` | The C interface |
//! | `command` | The `watersic` command and `model`. Its `analyze` needs `theory` too. |
//! | `cli`, the default | `command`, `theory` and `candle` |

#![deny(missing_docs)]

mod batch;
#[cfg(feature = "command")]
#[doc(hidden)]
pub mod bench;
#[cfg(feature = "candle")]
pub mod candle;
#[cfg(feature = "capi")]
mod capi;
pub mod cpu;
#[cfg(feature = "cuda")]
pub mod cuda;
#[cfg(feature = "command")]
#[doc(hidden)]
pub mod doctor;
mod element;
#[cfg(feature = "encode")]
pub mod encode;
mod error;
mod experts;
pub mod format;
mod memory;
#[cfg(feature = "model")]
pub mod model;
#[cfg(feature = "theory")]
pub mod theory;
mod threads;

pub use batch::{ActivationBits, Batch};
pub use element::{Element, FloatType};
pub use error::{Error, ErrorKind, Result};
pub use experts::{Activation, Expert};
pub use format::{Codebook, PackedLayer};
pub use half;

/// Runs the README's example with the doc tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
