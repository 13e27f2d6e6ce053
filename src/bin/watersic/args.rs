//! Arguments that several commands take.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use watersic::encode::LayerFile;
use watersic::format::TensorFile;
use watersic::model::Checkpoint;
use watersic::{ActivationBits, FloatType};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Dtype {
    F32,
    F16,
    Bf16,
}

impl From<Dtype> for FloatType {
    fn from(dtype: Dtype) -> Self {
        match dtype {
            Dtype::F32 => Self::F32,
            Dtype::F16 => Self::F16,
            Dtype::Bf16 => Self::BF16,
        }
    }
}

pub fn parse_bits(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|bits| (1.0..=8.0).contains(bits)).ok_or_else(|| "give a number from 1 to 8".into())
}

/// `PATTERN=BITS`.
pub fn parse_bits_for(text: &str) -> Result<(String, f64), String> {
    let (pattern, bits) = text.rsplit_once('=').ok_or("give a pattern and a rate, as in down_proj=5")?;
    Ok((pattern.into(), parse_bits(bits)?))
}

/// Opens a file of layers. Someone who names a model's weights instead is pointed to its folder.
pub fn open_layers(path: &Path) -> Result<LayerFile> {
    LayerFile::open(path).or_else(|cause| {
        let has_statistics =
            |file: TensorFile| file.names().any(|name| name.ends_with(".covariance") || name.ends_with(".activations"));
        if !TensorFile::open(path).is_ok_and(has_statistics) {
            Checkpoint::ensure_not_in_model(path)?;
        }
        Err(cause.into())
    })
}

/// Refuses, before the work is done, an output that could not be written, or that would destroy anything but an
/// earlier output.
pub fn ensure_writable(output: &Path, inputs: &[&Path]) -> Result<()> {
    let shown = output.display();
    ensure!(!output.is_dir(), "the output {shown} is a folder: name a file");
    let is_gguf = output.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gguf"));
    ensure!(
        !is_gguf,
        "the output is safetensors, not GGUF: name it {}",
        output.with_extension("safetensors").display()
    );
    let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    ensure!(folder.is_dir(), "the output {shown} is in a folder that does not exist");
    if let Ok(existing) = fs::canonicalize(output) {
        let is_input = inputs.iter().any(|input| fs::canonicalize(input).is_ok_and(|input| input == existing));
        ensure!(!is_input, "the output {shown} is also an input: choose another name");
        let is_earlier_output = TensorFile::open(output).is_ok_and(|file| file.is_from_watersic());
        let is_empty = fs::metadata(output).is_ok_and(|file| file.len() == 0);
        ensure!(
            is_earlier_output || is_empty,
            "the output {shown} exists, and watersic did not write it: choose another name"
        );
    }
    let in_model = output.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"model"));
    ensure!(
        !(in_model && folder.join("model.safetensors.index.json").exists()),
        "the output {shown} would take the place of a model's weights: choose another name"
    );
    Ok(())
}

/// Flags that do not go together, where clap could not tell. It exits with 2, as clap's own errors do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Misuse(pub String);

/// `--activations`.
#[derive(clap::Args)]
pub struct Activations {
    /// 16, or 8 to let the CPU round the inputs of packed layers to bytes, which is faster
    #[arg(long = "activations", value_name = "BITS", default_value = "16", value_parser = parse_activations)]
    pub rounding: ActivationBits,
}

fn parse_activations(text: &str) -> Result<ActivationBits> {
    Ok(text.parse::<usize>().context("use 16 or 8")?.try_into()?)
}
