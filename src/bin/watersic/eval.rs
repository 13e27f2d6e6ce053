//! `watersic eval` and `watersic logits`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use watersic::format::{FileWriter, Tensor};
use watersic::model::{EvalOptions, Model, evaluate};

use crate::args::{Activations, ensure_writable};
use crate::events;
use crate::output::{self, Output};

#[derive(clap::Args)]
pub struct Args {
    /// A quantized or dense model
    model: PathBuf,
    /// The model to compare with, usually the original
    #[arg(long, value_name = "MODEL")]
    reference: Option<PathBuf>,
    /// Plain text, JSON or Parquet, or - for standard input
    #[arg(long, value_name = "FILE")]
    text: PathBuf,
    /// Windows to take from the start of the text
    #[arg(long, default_value_t = 16)]
    samples: usize,
    /// Tokens in each window
    #[arg(long, default_value_t = 512)]
    context: usize,
    #[command(flatten)]
    activations: Activations,
}

#[derive(clap::Args)]
pub struct LogitsArgs {
    /// A quantized or dense model
    model: PathBuf,
    /// The text, taken as it is
    #[arg(long, allow_hyphen_values = true)]
    prompt: String,
    /// The safetensors file to write `logits` to, as [tokens, vocabulary]
    #[arg(short, long)]
    output: PathBuf,
    #[command(flatten)]
    activations: Activations,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let model = events::open(&args.model)?.activations(args.activations.rounding);
    let reference = args.reference.as_ref().map(events::open).transpose()?;
    let options =
        reference.iter().fold(EvalOptions::new().samples(args.samples).context(args.context), EvalOptions::reference);
    let report = evaluate(&model, &args.text, &options, events::printer())?;
    output.report(&report, || {
        let comparison = report.comparison.as_ref().map_or(String::new(), |found| {
            format!(
                " (reference {:.3})\nKL divergence    {:.4} nats\ntop-1 agreement  {:.1}%",
                found.reference_perplexity,
                found.kl_divergence,
                100.0 * found.top1_agreement
            )
        });
        format!("tokens           {}\nperplexity       {:.3}{comparison}", report.tokens, report.perplexity)
    })
}

pub fn logits(args: &LogitsArgs, output: Output) -> Result<()> {
    let checkpoint = events::open(&args.model)?.activations(args.activations.rounding);
    ensure_writable(&args.output, &checkpoint.weight_files().iter().map(PathBuf::as_path).collect::<Vec<_>>())?;
    output::warn(&checkpoint.warnings());
    let model = Model::load(&checkpoint)?;
    let tokens = model.tokenize(&args.prompt)?;
    let (shape, mut writer) = ([tokens.len(), model.vocabulary_size()], FileWriter::new());
    writer.add_tensor("logits", Tensor::new(&shape, &model.logits(&tokens)?)?)?;
    writer.save_plain(&args.output)?;
    output.report(&json!({"token_ids": tokens, "shape": shape}), || {
        format!("wrote {}: logits {shape:?}", args.output.display())
    })
}
