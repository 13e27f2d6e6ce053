//! The CUDA backend, for sm_80 and later: fused decoding and tensor-core matmul.
//!
//! A call is two launches on the caller's stream. It allocates nothing, copies nothing and never synchronises, so
//! it can be captured in a CUDA graph. All of its scratch memory is the caller's workspace.
//!
//! ```no_run
//! use watersic::cuda::{self, CudaLayer};
//! use watersic::format::PackedFile;
//! use watersic::half::f16;
//!
//! let context = cuda::context(0)?;
//! let stream = context.default_stream();
//! let layer = CudaLayer::new(&PackedFile::open("packed.safetensors")?.layer("mlp.up")?, &context)?;
//!
//! let tokens = 4;
//! let x = stream.clone_htod(&vec![f16::ONE; tokens * layer.in_features()])?;
//! let mut y = stream.alloc_zeros::<f16>(tokens * layer.out_features())?;
//! let mut workspace = stream.alloc_zeros::<u8>(layer.workspace_bytes(tokens)?)?;
//! layer.matmul(&stream, &x, None, &mut y, &mut workspace)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[allow(dead_code, missing_docs, clippy::undocumented_unsafe_blocks)]
mod abi {
    include!(concat!(env!("OUT_DIR"), "/abi.rs"));
}
mod driver;
mod kernels;
mod layer;
mod plan;
mod raw;
#[cfg(feature = "cli")]
mod reader;
mod repack;
mod safe;

pub use cudarc;
pub use driver::context;
pub use layer::CudaLayer;
pub use plan::Plan;
pub use raw::{DevicePointer, RawCall};
#[cfg(feature = "cli")]
pub(crate) use {driver::failure, reader::Reader};
