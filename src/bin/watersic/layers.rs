//! `watersic quantize` and `watersic dequantize` for a file of layers.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::json;
use watersic::encode::{self, LayerFile, Options, Report};
use watersic::format::{FileWriter, PackedFile};
use watersic::{Codebook, FloatType, PackedLayer};

use crate::args::{ensure_writable, open_layers};
use crate::output::{self, Output};

/// A file of layers to quantize.
pub struct Job<'a> {
    pub input: &'a Path,
    pub output: &'a Path,
    pub bits: f64,
    pub codebook: Codebook,
    pub measures: bool,
    /// `None` shrinks those covariances whose number of tokens is known.
    pub shrinks: Option<bool>,
    /// What each given covariance is the mean of.
    pub tokens: Option<u64>,
}

#[derive(Serialize)]
struct QuantizedLayer {
    name: String,
    shape: [usize; 2],
    bytes: usize,
    /// Stands in for the measurements when they are skipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    bits_per_weight: Option<f64>,
    #[serde(flatten)]
    measured: Option<Report>,
    /// Encoding alone.
    seconds: f64,
    warnings: Vec<String>,
}

impl QuantizedLayer {
    fn row(&self) -> Vec<String> {
        let cell = |value: Option<String>| value.unwrap_or_else(|| "-".into());
        let measured = self.measured.as_ref();
        let bits = measured.map(|report| report.bits_per_weight).or(self.bits_per_weight);
        vec![
            self.name.clone(),
            format!("{} x {}", self.shape[0], self.shape[1]),
            cell(bits.map(|bits| format!("{bits:.3}"))),
            cell(measured.map(|report| format!("{:.3e}", report.distortion))),
            cell(measured.map(|report| format!("{:.2}%", 100.0 * report.relative_error))),
            cell(measured.and_then(|report| report.gap).map(|gap| format!("{gap:.3}"))),
        ]
    }
}

pub fn quantize(job: &Job<'_>, output: Output) -> Result<()> {
    let file = open_layers(job.input)?;
    ensure_writable(job.output, &[job.input])?;
    let mut writer = FileWriter::new();
    writer.as_private_as(job.input);
    for (name, tensor) in file.other_tensors() {
        if name.ends_with(".weight") && tensor.shape().len() == 2 {
            output::notice(format_args!("warning: `{name}` has no covariance or activations, and stays dense"));
        }
        writer.add_tensor(name, tensor)?;
    }

    let weights: usize = file.layers().map(|(_, (n, k))| n * k).sum();
    let bar = output::progress_bar(weights as u64);
    let (mut layers, mut packed_bytes) = (Vec::new(), 0);
    for (name, (n, k)) in file.layers() {
        bar.set_message(output::one_line(name));
        let (layer, summary) = quantize_layer(&file, name, job)?;
        for warning in &summary.warnings {
            bar.suspend(|| output::notice(format_args!("warning: {name}: {warning}")));
        }
        writer.add_layer(name, &layer)?;
        packed_bytes += layer.as_bytes().len();
        layers.push(summary);
        bar.inc((n * k) as u64);
    }
    drop(bar);
    writer.save_packed(job.output)?;

    let file_bytes = fs::metadata(job.output)?.len();
    let bits = 8.0 * packed_bytes as f64 / weights as f64;
    let gaps: Vec<f64> = layers.iter().filter_map(|layer| layer.measured.as_ref()?.gap).collect();
    let mean_gap = (!gaps.is_empty()).then(|| gaps.iter().sum::<f64>() / gaps.len() as f64);
    let report = json!({
        "codebook": job.codebook, "bits_per_weight": bits, "mean_gap": mean_gap, "file_bytes": file_bytes, "layers": layers,
    });
    output.report(&report, || {
        let header = ["layer", "N x K", "bits", "distortion", "output error", "gap"];
        let gap = mean_gap.map_or(String::new(), |gap| format!(", a mean of {gap:.3} bit from the limit"));
        let table = output::table(&header, layers.iter().map(QuantizedLayer::row));
        format!("{table}wrote {}: {} at {bits:.3} bits per weight{gap}", job.output.display(), output::size(file_bytes))
    })
}

fn quantize_layer(file: &LayerFile, name: &str, job: &Job<'_>) -> Result<(PackedLayer, QuantizedLayer)> {
    let (weights, mut covariance) = file.load(name)?;
    let about = || format!("layer `{name}`");
    if let Some(tokens) = job.tokens.filter(|_| covariance.tokens().is_none()) {
        covariance = covariance.with_tokens(tokens).with_context(about)?;
    }
    let started = Instant::now();
    let can_obey = job.shrinks != Some(true) || covariance.tokens().is_some();
    ensure!(can_obey, "--shrink needs `{name}.activations`, or else --tokens");
    let options = Options::new(job.bits).codebook(job.codebook).shrink(job.shrinks.unwrap_or(true));
    let encoded = encode::encode(&weights, &covariance, &options);
    let (encoded, seconds) = (encoded.with_context(about)?, started.elapsed().as_secs_f64());
    let measured = job.measures.then(|| encode::measure(&weights, &covariance, &encoded.layer));
    let summary = QuantizedLayer {
        name: name.into(),
        shape: [encoded.layer.out_features(), encoded.layer.in_features()],
        bytes: encoded.layer.as_bytes().len(),
        bits_per_weight: (!job.measures).then(|| encoded.layer.bits_per_weight()),
        measured: measured.transpose().with_context(about)?,
        seconds,
        warnings: encoded.warnings.iter().map(ToString::to_string).collect(),
    };
    Ok((encoded.layer, summary))
}

pub fn dequantize(input: &Path, target: &Path, float_type: FloatType, output: Output) -> Result<()> {
    let file = PackedFile::open(input)?;
    ensure_writable(target, &[input])?;
    let mut writer = FileWriter::new();
    writer.as_private_as(input);
    for name in file.layer_names() {
        writer.add_dequantized(name, &file.layer(name)?, float_type)?;
    }
    for name in file.tensor_names() {
        writer.add_tensor(name, file.tensor(name)?)?;
    }
    writer.save_plain(target)?;
    let (layers, file_bytes) = (file.layer_names().count(), fs::metadata(target)?.len());
    output.report(&json!({"layer_count": layers, "file_bytes": file_bytes}), || {
        format!("wrote {}: {layers} layers, {}", target.display(), output::size(file_bytes))
    })
}
