//! Weight-only quantization for LLM serving.

#![deny(missing_docs, clippy::undocumented_unsafe_blocks)]

mod batch;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod bench;
pub mod cpu;
#[cfg(feature = "cuda")]
pub mod cuda;
mod element;
#[cfg(feature = "encode")]
pub mod encode;
mod error;
pub mod format;
mod memory;
#[cfg(feature = "theory")]
pub mod theory;

pub use batch::Batch;
pub use element::{Element, FloatType};
pub use error::{Error, ErrorKind, Result};
pub use format::{Codebook, PackedLayer};
pub use half;
