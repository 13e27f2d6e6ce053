//! `watersic quantize` and `watersic dequantize`, which take a whole model or a file of layers.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use watersic::model::{self, Checkpoint, DequantizeOptions, QuantizeOptions, QuantizeReport};
use watersic::{Codebook, FloatType};

use crate::args::{Dtype, Misuse, parse_bits};
use crate::calibration::CalibrationArgs;
use crate::events;
use crate::layers;
use crate::output::{self, Output};

#[derive(clap::Args)]
pub struct QuantizeArgs {
    /// A Hugging Face folder, a hub id or a GGUF file; or a safetensors file of layers, with NAME.weight and
    /// NAME.covariance or NAME.activations
    input: PathBuf,
    /// Stored bits per weight, from 1 to 8, with every scale counted. For a model, the mean over its blocks
    #[arg(long, default_value_t = 4.0, value_parser = parse_bits, allow_negative_numbers = true)]
    bits: f64,
    /// trellis (less error) or int (cheaper to decode)
    #[arg(long, default_value_t)]
    codebook: Codebook,
    /// Where to write the result: for a model, a new or empty folder
    #[arg(short, long)]
    output: PathBuf,
    /// For a file of layers: do not measure each layer's distortion and gap, which takes about as long as encoding
    #[arg(long)]
    no_measure: bool,
    /// For a model: bits per weight of the output head [default: 6]
    #[arg(long, value_parser = parse_bits, allow_negative_numbers = true)]
    head_bits: Option<f64>,
    /// For a model: leave the matching layers dense, as in lm_head, down_proj or 'layers.2?.mlp'. Can be repeated
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    keep_dense: Vec<String>,
    /// For a model: do not let layers make up for the error of earlier ones. Faster, but less accurate
    #[arg(long)]
    no_drift_correction: bool,
    #[command(flatten)]
    calibration: CalibrationArgs,
}

#[derive(clap::Args)]
pub struct DequantizeArgs {
    /// A quantized model, or a file of packed layers
    input: PathBuf,
    /// Where to write the result: for a model, a new or empty folder
    #[arg(short, long)]
    output: PathBuf,
    /// The type of the expanded weights [default: that of a model's embedding, or f32 for a file of layers]
    #[arg(long)]
    dtype: Option<Dtype>,
}

pub fn quantize(args: &QuantizeArgs, output: Output) -> Result<()> {
    if !Checkpoint::is_model_path(&args.input) {
        let has_model_flags = args.calibration.is_given()
            || args.head_bits.is_some()
            || !args.keep_dense.is_empty()
            || args.no_drift_correction;
        ensure!(
            !has_model_flags,
            Misuse(format!(
                "{} is taken as a file of layers, but options for a model were given: name the model's folder",
                args.input.display()
            ))
        );
        let QuantizeArgs { input, output: path, bits, codebook, no_measure, .. } = args;
        let job = layers::Job { input, output: path, bits: *bits, codebook: *codebook, measures: !no_measure };
        return layers::quantize(&job, output);
    }
    ensure!(
        !args.no_measure,
        Misuse("--no-measure is for a file of layers: a model is measured by `watersic eval`".into())
    );
    let options = QuantizeOptions::new(args.bits).codebook(args.codebook).calibration(args.calibration.calibration());
    let options = args.head_bits.into_iter().fold(options, QuantizeOptions::head_bits);
    let options =
        args.keep_dense.iter().fold(options, QuantizeOptions::keep_dense).drift_correction(!args.no_drift_correction);
    let (source, started) = (Checkpoint::open(&args.input)?, Instant::now());
    let report = model::quantize(&source, &args.output, &options, events::printer())?;
    output.report(&report, || {
        let (path, seconds) = (args.output.display(), started.elapsed().as_secs_f64());
        let (size, source_size) = (output::size(report.file_bytes), output::size(report.source_bytes));
        format!("{}wrote {path} in {seconds:.0} s: {size} in all, from {source_size}", describe(&report))
    })
}

fn describe(report: &QuantizeReport) -> String {
    let (head, blocks): (Vec<_>, Vec<_>) = report.layers.iter().partition(|layer| layer.name == "lm_head");
    let rates = || blocks.iter().map(|layer| layer.bits_per_weight);
    let (lowest, highest) = (rates().fold(f64::INFINITY, f64::min), rates().fold(0.0, f64::max));
    let head = head.first().map_or("dense".into(), |head| {
        format!("{} at {:.3} bits per weight", output::size(head.bytes as u64), head.bits_per_weight)
    });
    format!(
        "blocks: {} {} layers, {} at {:.3} bits per weight ({lowest:.2} to {highest:.2})\noutput head: {head}\n",
        blocks.len(),
        report.codebook,
        output::size(blocks.iter().map(|layer| layer.bytes as u64).sum()),
        report.bits_per_weight,
    )
}

pub fn dequantize(args: &DequantizeArgs, output: Output) -> Result<()> {
    let float_type = args.dtype.map(FloatType::from);
    if !Checkpoint::is_model_path(&args.input) {
        return layers::dequantize(&args.input, &args.output, float_type.unwrap_or(FloatType::F32), output);
    }
    let options = float_type.into_iter().fold(DequantizeOptions::new(), DequantizeOptions::float_type);
    let report = model::dequantize(&Checkpoint::open(&args.input)?, &args.output, &options)?;
    output.report(&report, || {
        format!("wrote {}: {} layers, {}", args.output.display(), report.layer_count, output::size(report.file_bytes))
    })
}
