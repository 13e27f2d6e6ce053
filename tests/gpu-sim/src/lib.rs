//! A checking PTX interpreter behind a stand-in for the CUDA driver library.
//!
//! `ptx` parses a module, `compile` lowers one kernel to a `kernel::Kernel`, and `exec` runs it against `memory`,
//! which holds the checks. [`driver`] is the C interface.

mod compile;
mod device;
pub mod driver;
mod error;
mod exec;
mod float;
mod kernel;
mod memory;
mod ptx;
mod registers;

pub use error::Status;
