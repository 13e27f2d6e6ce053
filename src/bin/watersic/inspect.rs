//! `watersic inspect`: verifies every checksum, and lists what is stored.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use watersic::Codebook;
use watersic::format::PackedFile;
use watersic::model::Checkpoint;

use crate::output::{self, Output};

#[derive(clap::Args)]
pub struct Args {
    /// A quantized model, or a file of packed layers
    input: PathBuf,
}

#[derive(Default, Serialize)]
struct Contents {
    /// Over the packed layers, but for a model's output head.
    bits_per_weight: f64,
    head_bits_per_weight: Option<f64>,
    packed_bytes: u64,
    dense_bytes: u64,
    /// The file, or all those of the folder.
    file_bytes: u64,
    layers: Vec<Layer>,
    tensors: Vec<Dense>,
}

#[derive(Serialize)]
struct Layer {
    name: String,
    shape: [usize; 2],
    codebook: Codebook,
    bits_per_weight: f64,
    bytes: usize,
    /// How many channels have each width.
    widths: BTreeMap<u8, usize>,
}

#[derive(Serialize)]
struct Dense {
    name: String,
    shape: Vec<usize>,
    bytes: usize,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let contents = if Checkpoint::is_model_path(&args.input) {
        let model = Checkpoint::open(&args.input)?;
        ensure!(model.is_packed(), "{} has no packed layers", args.input.display());
        let mut contents = read(model.weight_files(), Some("lm_head"))?;
        let files = fs::read_dir(model.path())?.filter_map(|entry| fs::metadata(entry.ok()?.path()).ok());
        contents.file_bytes = files.filter(fs::Metadata::is_file).map(|file| file.len()).sum();
        contents
    } else {
        read(std::slice::from_ref(&args.input), None)?
    };
    output.report(&contents, || describe(&contents))
}

fn read(paths: &[PathBuf], head: Option<&str>) -> Result<Contents> {
    let mut contents = Contents::default();
    for path in paths {
        let file = PackedFile::open(path)?;
        contents.file_bytes += fs::metadata(path)?.len();
        for name in file.layer_names() {
            let layer = file.layer(name)?;
            let mut widths = BTreeMap::new();
            layer.channel_widths().into_iter().for_each(|width| *widths.entry(width).or_default() += 1);
            contents.layers.push(Layer {
                name: name.into(),
                shape: [layer.out_features(), layer.in_features()],
                codebook: layer.codebook(),
                bits_per_weight: layer.bits_per_weight(),
                bytes: layer.as_bytes().len(),
                widths,
            });
        }
        for name in file.tensor_names() {
            let tensor = file.tensor(name)?;
            contents.tensors.push(Dense {
                name: name.into(),
                shape: tensor.shape().into(),
                bytes: tensor.as_bytes().len(),
            });
        }
    }
    // Block 2 comes before block 10.
    contents.layers.sort_by_cached_key(|layer| {
        layer.name.split('.').map(|part| (part.parse::<u64>().ok(), part.to_owned())).collect::<Vec<_>>()
    });
    contents.packed_bytes = contents.layers.iter().map(|layer| layer.bytes as u64).sum();
    contents.dense_bytes = contents.tensors.iter().map(|tensor| tensor.bytes as u64).sum();
    let (head, others): (Vec<_>, Vec<_>) = contents.layers.iter().partition(|layer| Some(&*layer.name) == head);
    let weights: usize = others.iter().map(|layer| layer.shape[0] * layer.shape[1]).sum();
    contents.bits_per_weight =
        8.0 * others.iter().map(|layer| layer.bytes).sum::<usize>() as f64 / weights.max(1) as f64;
    contents.head_bits_per_weight = head.first().map(|layer| layer.bits_per_weight);
    Ok(contents)
}

fn describe(contents: &Contents) -> String {
    let rows = contents.layers.iter().map(|layer| {
        let widths: Vec<String> = layer.widths.iter().map(|(width, count)| format!("{width}:{count}")).collect();
        let (shape, bits) =
            (format!("{} x {}", layer.shape[0], layer.shape[1]), format!("{:.3}", layer.bits_per_weight));
        vec![layer.name.clone(), shape, layer.codebook.to_string(), bits, widths.join(" ")]
    });
    let head = contents.head_bits_per_weight.map_or(String::new(), |bits| format!(", and the head at {bits:.3}"));
    format!(
        "{}{} packed layers: {} at {:.3} bits per weight{head}\n{} dense tensors: {}\nin all {}; every stored checksum is right",
        output::table(&["layer", "N x K", "codebook", "bits", "width:channels"], rows),
        contents.layers.len(),
        output::size(contents.packed_bytes),
        contents.bits_per_weight,
        contents.tensors.len(),
        output::size(contents.dense_bytes),
        output::size(contents.file_bytes),
    )
}
