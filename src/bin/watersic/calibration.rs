//! `--calibration`, `--samples`, `--context` and `--seed`.

use std::path::PathBuf;

use watersic::model::Calibration;

#[derive(clap::Args)]
#[command(next_help_heading = "Calibration of a model")]
pub struct CalibrationArgs {
    /// Plain text, JSON or Parquet, or - for standard input. Can be repeated [default: the model samples its own text]
    #[arg(long, value_name = "FILE")]
    calibration: Vec<PathBuf>,
    /// Sequences to calibrate on [default: 64]
    #[arg(long)]
    samples: Option<usize>,
    /// Tokens in each sequence [default: 512]
    #[arg(long)]
    context: Option<usize>,
    /// Seeds whatever is sampled from the model [default: 0]
    #[arg(long)]
    seed: Option<u64>,
}

impl CalibrationArgs {
    /// Whether any of the flags was given.
    pub fn is_given(&self) -> bool {
        !self.calibration.is_empty() || self.samples.is_some() || self.context.is_some() || self.seed.is_some()
    }

    pub fn calibration(&self) -> Calibration {
        let calibration = self.calibration.iter().fold(Calibration::new(), Calibration::file);
        let calibration = self.samples.into_iter().fold(calibration, Calibration::samples);
        let calibration = self.context.into_iter().fold(calibration, Calibration::context);
        self.seed.into_iter().fold(calibration, Calibration::seed)
    }
}
