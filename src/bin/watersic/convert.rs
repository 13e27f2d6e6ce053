//! `watersic quantize` and `watersic dequantize`, which take a whole model or a file of layers.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use watersic::model::{self, Checkpoint, DequantizeOptions, QuantizeOptions, QuantizeReport};
use watersic::{Codebook, FloatType};

use crate::args::{Dtype, Misuse, parse_bits, parse_bits_for};
use crate::calibration::CalibrationArgs;
use crate::events;
use crate::inspect::{EMBEDDING, HEAD};
use crate::interrupt;
use crate::layers;
use crate::output::{self, Output};

#[derive(clap::Args)]
pub struct QuantizeArgs {
    /// A Hugging Face folder or hub id (Llama, Mistral, Qwen2 or Qwen3), or a GGUF file (Llama); or a safetensors file
    /// of layers, with NAME.weight and NAME.covariance or NAME.activations
    input: PathBuf,
    /// Stored bits per weight, from 1 to 8, with every scale counted. For a model, the mean over its blocks
    #[arg(long, default_value_t = 4.0, value_parser = parse_bits, allow_negative_numbers = true)]
    bits: f64,
    /// trellis, int (cheaper to decode) or window (less error, but slower)
    #[arg(long, default_value_t)]
    codebook: Codebook,
    /// Where to write the result: for a model, a new or empty folder
    #[arg(short, long)]
    output: PathBuf,
    /// For a file of layers: do not measure each layer's distortion and gap, which takes about as long as encoding
    #[arg(long)]
    no_measure: bool,
    /// For a file of layers: insist on weakening each covariance's correlations by how few tokens it rests on
    /// [default: wherever that number is known]
    #[arg(long, conflicts_with = "no_shrink")]
    shrink: bool,
    /// For a file of layers: take each covariance as it is
    #[arg(long)]
    no_shrink: bool,
    /// For a file of layers: the number of tokens that each NAME.covariance is the mean of
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    tokens: Option<u64>,
    /// For a model: the folder of a LoRA adapter, which is merged into the weights as they are read
    #[arg(long, value_name = "DIR")]
    adapter: Option<PathBuf>,
    /// For a model: bits per weight of the output head [default: 6]
    #[arg(long, value_parser = parse_bits, allow_negative_numbers = true)]
    head_bits: Option<f64>,
    /// For a model: bits per weight of the embedding [default: those of the head if the two are tied, or else dense]
    #[arg(long, value_parser = parse_bits, allow_negative_numbers = true)]
    embedding_bits: Option<f64>,
    /// For a model: give the matching layers a rate of their own, outside the mean, as in down_proj=5. Can be repeated
    #[arg(long, value_name = "PATTERN=BITS", value_delimiter = ',', value_parser = parse_bits_for)]
    bits_for: Vec<(String, f64)>,
    /// For a model: leave the matching layers dense, as in lm_head, embed_tokens, down_proj or 'layers.2?.mlp'.
    /// Can be repeated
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
    /// The type of the expanded weights [default: the model's own, or f32 for a file of layers]
    #[arg(long)]
    dtype: Option<Dtype>,
}

impl QuantizeArgs {
    fn has_model_flags(&self) -> bool {
        let has_rates = self.head_bits.is_some() || self.embedding_bits.is_some() || !self.bits_for.is_empty();
        has_rates
            || self.adapter.is_some()
            || self.calibration.is_given()
            || !self.keep_dense.is_empty()
            || self.no_drift_correction
    }

    fn model_options(&self) -> QuantizeOptions {
        let options = QuantizeOptions::new(self.bits).codebook(self.codebook);
        let options = options.calibration(self.calibration.calibration()).drift_correction(!self.no_drift_correction);
        let options = self.head_bits.into_iter().fold(options, QuantizeOptions::head_bits);
        let options = self.embedding_bits.into_iter().fold(options, QuantizeOptions::embedding_bits);
        let options = self.bits_for.iter().fold(options, |options, (pattern, bits)| options.bits_for(pattern, *bits));
        self.keep_dense.iter().fold(options, QuantizeOptions::keep_dense)
    }
}

pub fn quantize(args: &QuantizeArgs, output: Output) -> Result<()> {
    if !Checkpoint::is_model_path(&args.input) {
        let QuantizeArgs { ref input, output: ref path, bits, codebook, no_measure, tokens, .. } = *args;
        let shrinks = if args.no_shrink { Some(false) } else { args.shrink.then_some(true) };
        let shown = input.display();
        ensure!(
            !args.has_model_flags(),
            Misuse(format!(
                "{shown} is taken as a file of layers, but options for a model were given: name the model's folder"
            ))
        );
        let job = layers::Job { input, output: path, bits, codebook, measures: !no_measure, shrinks, tokens };
        return layers::quantize(&job, output);
    }
    ensure!(
        !args.no_measure,
        Misuse("--no-measure is for a file of layers: a model is measured by `watersic eval`".into())
    );
    ensure!(
        !args.shrink && !args.no_shrink && args.tokens.is_none(),
        Misuse(
            "--shrink, --no-shrink and --tokens are for a file of layers: a model's covariances are always shrunk"
                .into()
        )
    );
    interrupt::announce("interrupted: the finished work is kept, and the same command resumes from it");
    let (source, started) = (events::open(&args.input)?, Instant::now());
    let source = args.adapter.iter().try_fold(source, Checkpoint::adapter)?;
    let report = model::quantize(&source, &args.output, &args.model_options(), events::printer())?;
    output.report(&report, || {
        let (path, seconds) = (args.output.display(), started.elapsed().as_secs_f64());
        let (size, source_size) = (output::size(report.file_bytes), output::size(report.source_bytes));
        format!("{}wrote {path} in {seconds:.0} s: {size} in all, from {source_size}", describe(&report))
    })
}

fn describe(report: &QuantizeReport) -> String {
    let blocks: Vec<_> = report.layers.iter().filter(|layer| layer.name != HEAD && layer.name != EMBEDDING).collect();
    let rates = || blocks.iter().map(|layer| layer.bits_per_weight);
    let (lowest, highest) = (rates().fold(f64::INFINITY, f64::min), rates().fold(0.0, f64::max));
    let end = |name: &str| {
        let layer = report.layers.iter().find(|layer| layer.name == name)?;
        Some(format!("{} at {:.3} bits per weight", output::size(layer.bytes as u64), layer.bits_per_weight))
    };
    let head = end(HEAD).unwrap_or("dense".into());
    let otherwise = if report.embedding_bits_per_weight.is_some() { "the same matrix" } else { "dense" };
    let embedding = end(EMBEDDING).unwrap_or(otherwise.into());
    format!(
        "blocks: {} {} layers, {} at {:.3} bits per weight ({lowest:.2} to {highest:.2})\n\
         output head: {head}\nembedding: {embedding}\n",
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
    let report = model::dequantize(&events::open(&args.input)?, &args.output, &options)?;
    output::warn(&report.warnings);
    output.report(&report, || {
        format!("wrote {}: {} layers, {}", args.output.display(), report.layer_count, output::size(report.file_bytes))
    })
}
