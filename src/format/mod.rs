//! The packed format: layers, their codebooks and the safetensors files that hold them.
//!
//! `docs/format.md` is the specification. This module knows no encoder and no device.

pub(crate) mod atomic;
pub(crate) mod codebook;
mod conventions;
mod dequantize;
pub(crate) mod header;
pub(crate) mod layer;
pub(crate) mod origin;
mod packed_file;
pub(crate) mod readers;
pub(crate) mod record;
pub(crate) mod rotation;
mod slice;
mod tensor;
pub(crate) mod tensor_file;
mod writer;

pub use codebook::Codebook;
pub use layer::PackedLayer;
pub use packed_file::PackedFile;
pub use tensor::Tensor;
pub use tensor_file::TensorFile;
pub use writer::FileWriter;

/// The format version that this crate writes, and the newest that it reads.
pub const VERSION: u16 = 1;

/// Outputs per tile: the length of one rotation and of one trellis path.
pub(crate) const TILE: usize = 64;

/// The most bits that one column spends on a weight.
pub(crate) const MAX_WIDTH: usize = 8;

/// Refuses a version that this crate does not know.
pub(crate) fn ensure_readable(version: u64) -> crate::Result<()> {
    crate::error::ensure!(version != 0, Corrupt, "there is no format version 0");
    crate::error::ensure!(
        version <= u64::from(VERSION),
        Unsupported,
        "format version {version} is newer than version {VERSION}, the newest that this watersic reads: upgrade watersic"
    );
    Ok(())
}
