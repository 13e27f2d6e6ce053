//! The CUDA backend, for sm_80 and later: fused decoding and tensor-core matmul.
//!
//! A call is one launch on the caller's stream, or two for more than 16 tokens. It allocates nothing, copies nothing
//! and never synchronises, so it can be captured in a CUDA graph. All of its scratch memory is the caller's workspace.
//!
//! Two rules come with cudarc's buffers. Make them and their streams from one `CudaContext` value, since cudarc orders
//! their uses only within it; any others are refused. To capture a call, first call its `disable_event_tracking`: a
//! capture cannot wait for the events that cudarc otherwise attaches to them.
//!
//! ```no_run
//! use watersic::Batch;
//! use watersic::cuda::{self, CudaLayer, Workspace};
//! use watersic::format::PackedFile;
//! use watersic::half::f16;
//!
//! let context = cuda::context(0)?;
//! let stream = context.default_stream();
//! let file = PackedFile::open("packed.safetensors")?;
//! let gate_up = CudaLayer::group(&[&file.layer("mlp.gate")?, &file.layer("mlp.up")?], &context)?;
//!
//! let tokens = 4;
//! let x = stream.clone_htod(&vec![f16::ONE; tokens * gate_up.in_features()])?;
//! let mut y = stream.alloc_zeros::<f16>(tokens * gate_up.out_features())?;
//! let mut workspace = Workspace::new(&stream, gate_up.workspace_bytes(tokens)?)?;
//! gate_up.matmul_in(&stream, Batch::new(tokens), &x, None, &mut y, &mut workspace)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[allow(dead_code, missing_docs, clippy::undocumented_unsafe_blocks)]
mod abi {
    include!(concat!(env!("OUT_DIR"), "/abi.rs"));
}
mod capture;
mod catalog;
mod cost;
mod counters;
mod driver;
mod experts;
#[doc(hidden)]
pub mod hosted;
mod kernels;
mod layer;
mod layout;
mod library;
mod memory;
mod pack;
mod pending;
mod plan;
mod raw;
#[cfg(feature = "command")]
mod reader;
mod repack;
mod safe;
mod schedule;
mod search;

pub use cudarc;
pub use driver::context;
pub use experts::{CudaExperts, Routes};
pub use layer::CudaLayer;
pub use layout::Layout;
pub use plan::{COUNTER_BYTES, Plan};
pub use raw::{DevicePointer, RawCall};
pub use repack::repack;
pub use safe::Workspace;
#[cfg(feature = "command")]
pub(crate) use {
    catalog::Kernel,
    driver::{absence, driver_version, failure, gpu_count, release_name},
    kernels::Kernels,
    reader::Reader,
};
