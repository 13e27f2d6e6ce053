//! The format, the encoder, the CPU kernels and the commands for files of layers.

mod bytes;
#[cfg(feature = "cli")]
mod cli;
#[path = "../common/mod.rs"]
mod common;
mod cpu;
mod damage;
#[cfg(feature = "encode")]
mod encoder;
mod experts;
mod format;
