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

mod checkpoint;
#[doc(hidden)]
pub mod foreign;
mod progress;
mod recipe;
mod runtime;
mod text;

pub use checkpoint::Checkpoint;
pub use checkpoint::export::{DequantizeOptions, DequantizeReport, dequantize};
#[cfg(feature = "candle")]
pub(crate) use checkpoint::folder::{Shard, open_shards};
#[cfg(feature = "command")]
#[doc(hidden)]
pub use checkpoint::packed::PackedFolder;
pub use progress::{Event, Progress};
pub use recipe::{LayerReport, QuantizeOptions, QuantizeReport};
pub use runtime::calibrator::quantize;
pub use runtime::evaluate::{Comparison, EvalOptions, Evaluation, evaluate};
pub use runtime::generate::{GenerateOptions, Generation, Model, StopReason};
pub use runtime::statistics::for_each_layer;
pub use text::calibration::Calibration;
