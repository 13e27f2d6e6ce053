//! Whole models: checkpoints, calibration, quantization, evaluation and generation.
//!
//! ```no_run
//! use std::ops::ControlFlow;
//!
//! use watersic::model::{Checkpoint, GenerateOptions, Model, QuantizeOptions, quantize};
//!
//! let source = Checkpoint::open("SmolLM2-135M-Instruct")?;
//! quantize(&source, "smollm2-q4", &QuantizeOptions::new(4.0), |event| eprintln!("{event}"))?;
//!
//! let model = Model::load(&Checkpoint::open("smollm2-q4")?)?;
//! let answer = model.generate("Why is the sky blue?", &GenerateOptions::new(), |_| ControlFlow::Continue(()))?;
//! println!("{}", answer.text);
//! # Ok::<(), watersic::Error>(())
//! ```
//!
//! `docs/models.md` is the manual. The model runs on the threads of [`crate::cpu`], and statistics and encoding on
//! the current rayon pool. No result depends on the number of threads.

mod architecture;
mod calibration;
mod checkpoint;
mod corpus;
mod evaluate;
mod export;
mod generate;
mod layout;
mod net;
mod progress;
mod quantize;
mod rope;
mod sampler;
mod settings;
mod staging;
mod statistics;
mod store;
mod template;
mod text;
mod tokenizer;

use std::fmt::Display;

pub use calibration::Calibration;
pub use checkpoint::Checkpoint;
pub use evaluate::{Comparison, EvalOptions, Evaluation, evaluate};
pub use export::{DequantizeOptions, DequantizeReport, dequantize};
pub use generate::{GenerateOptions, Generation, Model, StopReason};
pub use progress::{Event, Progress};
pub use quantize::{LayerReport, QuantizeOptions, QuantizeReport, quantize};
pub use statistics::for_each_layer;

use crate::error::{catch_damage, error};

/// Runs another crate's parser, whose every failure means a damaged file.
fn parse_with<T, E: Display>(what: &str, parser: impl FnOnce() -> Result<T, E>) -> crate::Result<T> {
    catch_damage(what, parser)?.map_err(|cause| error!(Corrupt, "{what} cannot be read ({cause})"))
}
