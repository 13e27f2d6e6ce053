//! Whole models, on tiny ones made of seeded random weights.

mod checkpoints;
mod cli;
#[path = "../common/mod.rs"]
mod common;
mod embeddings;
mod files;
mod fuzz;
mod gguf;
mod hub;
#[cfg(unix)]
mod mock_hub;
mod quantize;
mod records;
mod run;
mod templates;
mod text;
mod tiny;
