//! Whole models, on tiny ones made of seeded random weights, and the candle module.

mod candle;
mod checkpoints;
mod cli;
#[path = "../common/mod.rs"]
mod common;
mod fuzz;
mod gguf;
mod hub;
mod quantize;
mod run;
mod text;
mod tiny;
