//! The format, the encoder, the CPU kernels and the commands for files of layers.

mod cli;
#[path = "../common/mod.rs"]
mod common;
mod cpu;
mod damage;
mod encoder;
mod experts;
mod format;
