//! `watersic inspect`: verifies every checksum, and lists what is stored.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Serialize;
use watersic::Codebook;
use watersic::format::{PackedFile, Tensor, TensorFile};
use watersic::model::{Checkpoint, PackedFolder};

use crate::events;
use crate::output::{self, Output};

pub const HEAD: &str = "lm_head";
pub const EMBEDDING: &str = "model.embed_tokens";

#[derive(clap::Args)]
pub struct Args {
    /// A quantized model, or a file of packed layers
    input: PathBuf,
}

#[derive(Default, Serialize)]
struct Contents {
    /// Over the packed layers, but for a model's output head and embedding.
    bits_per_weight: f64,
    head_bits_per_weight: Option<f64>,
    embedding_bits_per_weight: Option<f64>,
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
    /// The name in the file, where that is another: a tied head is stored as the embedding.
    #[serde(skip_serializing_if = "Option::is_none")]
    stored_as: Option<String>,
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

impl Dense {
    fn new(name: &str, tensor: &Tensor) -> Self {
        Self { name: name.into(), shape: tensor.shape().into(), bytes: tensor.as_bytes().len() }
    }
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let contents = if Checkpoint::is_model_path(&args.input) {
        let model = events::open_packed(&args.input)?;
        let contents = read(&model.files, Some(&model))?;
        ensure!(!contents.layers.is_empty(), "{} has no packed layers", args.input.display());
        Contents { file_bytes: folder_bytes(&model.path), ..contents }
    } else {
        read(std::slice::from_ref(&args.input), None)?
    };
    output.report(&contents, || describe(&contents))
}

/// Links to files count, as those of the hub's cache. Hidden folders and links to folders do not.
fn folder_bytes(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.file_type() {
        Ok(kind) if kind.is_dir() && !entry.file_name().as_encoded_bytes().starts_with(b".") => {
            folder_bytes(&entry.path())
        }
        _ => fs::metadata(entry.path()).ok().filter(fs::Metadata::is_file).map_or(0, |file| file.len()),
    };
    fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}

fn read(paths: &[PathBuf], model: Option<&PackedFolder>) -> Result<Contents> {
    let mut contents = Contents::default();
    for path in paths {
        let plain = TensorFile::open(path)?;
        contents.file_bytes += fs::metadata(path)?.len();
        // Where transformers has saved a model again, a shard may have only dense tensors.
        if model.is_some() && !plain.is_packed() {
            contents.tensors.extend(plain.iter().map(|(name, tensor)| Dense::new(name, &tensor)));
            continue;
        }
        let file = PackedFile::open(path)?;
        for name in file.layer_names() {
            let layer = file.layer(name)?;
            let mut widths = BTreeMap::new();
            layer.channel_widths().into_iter().for_each(|width| *widths.entry(width).or_default() += 1);
            contents.layers.push(Layer {
                name: name.into(),
                stored_as: None,
                shape: [layer.out_features(), layer.in_features()],
                codebook: layer.codebook(),
                bits_per_weight: layer.bits_per_weight(),
                bytes: layer.as_bytes().len(),
                widths,
            });
        }
        for name in file.tensor_names() {
            contents.tensors.push(Dense::new(name, &file.tensor(name)?));
        }
    }

    // Every layer of a block has the block's number in its name.
    let is_embedding = |name: &str| model.is_some_and(|model| model.embeddings.iter().any(|own| own == name));
    let is_end = |name: &str| model.is_some() && !name.split('.').any(|part| part.parse::<u64>().is_ok());
    let is_head = |layer: &Layer| is_end(&layer.name) && !is_embedding(&layer.name);
    let rate = |layers: &[Layer], is_wanted: &dyn Fn(&Layer) -> bool| {
        layers.iter().find(|layer| is_wanted(layer)).map(|layer| layer.bits_per_weight)
    };
    contents.embedding_bits_per_weight = rate(&contents.layers, &|layer| is_embedding(&layer.name));
    if model.is_some_and(|model| model.has_packed_head) && !contents.layers.iter().any(is_head) {
        for layer in contents.layers.iter_mut().filter(|layer| is_embedding(&layer.name)) {
            layer.stored_as = Some(std::mem::replace(&mut layer.name, HEAD.into()));
        }
    }
    contents.head_bits_per_weight = rate(&contents.layers, &is_head);

    // Block 2 comes before block 10.
    contents.layers.sort_by_cached_key(|layer| {
        layer.name.split('.').map(|part| (part.parse::<u64>().ok(), part.to_owned())).collect::<Vec<_>>()
    });
    contents.packed_bytes = contents.layers.iter().map(|layer| layer.bytes as u64).sum();
    contents.dense_bytes = contents.tensors.iter().map(|tensor| tensor.bytes as u64).sum();
    let others: Vec<_> = contents.layers.iter().filter(|layer| !is_end(&layer.name)).collect();
    let weights: usize = others.iter().map(|layer| layer.shape[0] * layer.shape[1]).sum();
    contents.bits_per_weight =
        8.0 * others.iter().map(|layer| layer.bytes).sum::<usize>() as f64 / weights.max(1) as f64;
    Ok(contents)
}

fn describe(contents: &Contents) -> String {
    let rows = contents.layers.iter().map(|layer| {
        let widths: Vec<String> = layer.widths.iter().map(|(width, count)| format!("{width}:{count}")).collect();
        let (shape, bits) =
            (format!("{} x {}", layer.shape[0], layer.shape[1]), format!("{:.3}", layer.bits_per_weight));
        let stored_as = layer.stored_as.as_ref().map_or(String::new(), |name| format!(" = {name}"));
        vec![layer.name.clone() + &stored_as, shape, layer.codebook.to_string(), bits, widths.join(" ")]
    });
    let end =
        |what: &str, bits: Option<f64>| bits.map_or(String::new(), |bits| format!(", and the {what} at {bits:.3}"));
    let ends = end("head", contents.head_bits_per_weight) + &end("embedding", contents.embedding_bits_per_weight);
    format!(
        "{}{} packed layers: {} at {:.3} bits per weight{ends}\n{} dense tensors: {}\n\
         in all {}; every stored checksum is right",
        output::table(&["layer", "N x K", "codebook", "bits", "width:channels"], rows),
        contents.layers.len(),
        output::size(contents.packed_bytes),
        contents.bits_per_weight,
        contents.tensors.len(),
        output::size(contents.dense_bytes),
        output::size(contents.file_bytes),
    )
}
