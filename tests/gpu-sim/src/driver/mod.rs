//! The C interface: the CUDA driver API under the names that `libcuda.so` exports, and the `gpuSim` extras.
//!
//! Work runs on the calling thread before the call returns, unless its stream is capturing.

mod capture;
mod context;
mod device;
mod entry;
mod graph;
mod image;
mod launch;
mod memory;
mod module;
mod plant;
mod queues;
mod report;
mod state;
mod stream;
mod work;

pub use capture::*;
pub use context::*;
pub use device::*;
pub use entry::{Handle, Out};
pub use graph::*;
pub use launch::*;
pub use memory::*;
pub use module::*;
pub use report::{gpuSimSetCounting, gpuSimSetSeed, gpuSimTakeReport};
pub use stream::*;
