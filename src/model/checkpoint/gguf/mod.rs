//! A Llama GGUF file, read as the Hugging Face checkpoint that it was converted from.

mod blocks;
mod config;
mod header;
mod parts;
pub mod tokenizer;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use self::header::TensorInfo;
use super::architecture::{ATTENTION_NORM, EMBEDDING, FINAL_NORM, HEAD, MLP_NORM, PROJECTIONS, in_block};
use super::entry::Entry;
use crate::Result;
use crate::error::{ensure, error};
use crate::format::Tensor;
use crate::format::tensor_file::map;
use crate::model::text::settings::{Object, required};

/// In the order of [`PROJECTIONS`].
const PROJECTION_NAMES: [&str; 7] = ["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"];
/// What each rotary frequency is divided by.
const ROPE_FACTORS: &str = "rope_freqs.weight";

pub struct Gguf {
    /// One, unless the model is split.
    pub paths: Vec<PathBuf>,
    pub metadata: Object,
    tensors: BTreeMap<String, Place>,
}

struct Place {
    info: TensorInfo,
    file: usize,
}

pub fn is_gguf(path: &Path) -> bool {
    let mut magic = [0; 4];
    let has_magic = path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok();
    has_magic && &magic == b"GGUF" || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gguf"))
}

impl Gguf {
    /// Opens a file, and the other parts if it is a part.
    pub fn open(path: &Path) -> Result<Self> {
        let mut model = Self { paths: Vec::new(), metadata: Object::new(), tensors: BTreeMap::new() };
        for (file, (path, header)) in parts::read(path)?.into_iter().enumerate() {
            if file == 0 {
                model.metadata = header.metadata;
            }
            for (name, info) in header.tensors {
                ensure!(
                    !model.tensors.contains_key(&name),
                    Corrupt,
                    "{}: `{name}` is in another part too",
                    path.display()
                );
                model.tensors.insert(name, Place { info, file });
            }
            model.paths.push(path);
        }
        Ok(model)
    }

    pub fn entries(&self) -> Result<BTreeMap<String, Entry>> {
        let entry = |(name, Place { info, file }): (&String, &Place)| {
            let translated =
                translate(name).ok_or_else(|| error!(Unsupported, "`{name}` is not a tensor of a Llama model"))?;
            let (dtype, shape) = (info.kind.dtype, info.shape.clone());
            Ok((translated, Entry { file: *file, stored_name: name.clone(), dtype, shape, is_packed: false }))
        };
        self.tensors.iter().filter(|(name, _)| *name != ROPE_FACTORS).map(entry).collect()
    }

    /// A tensor by its GGUF name. Quantized types are expanded to f16.
    pub fn tensor(&self, name: &str, head_size: usize) -> Result<Tensor> {
        let Place { info: TensorInfo { kind, shape, bytes: place }, file } = required(name, self.tensors.get(name))?;
        let path = &self.paths[*file];
        let file = map(path)?;
        ensure!(place.end <= file.len(), Corrupt, "{} has been cut short while in use", path.display());
        let stored = file.slice(place.clone());
        let data = kind.expand(&stored).map_err(|cause| cause.about(name))?.map_or(stored, Into::into);
        let is_rotated = name.contains(".attn_q.") || name.contains(".attn_k.");
        let data = if is_rotated { split_pairs(&data, data.len() / shape[0], head_size).into() } else { data };
        Ok(Tensor { dtype: kind.dtype, shape: shape.clone(), data })
    }
}

/// llama.cpp rotates neighbouring rows of a head together, and transformers rows that are half a head apart.
fn split_pairs(rows: &[u8], row_bytes: usize, head_size: usize) -> Vec<u8> {
    let heads = rows.chunks(row_bytes * head_size);
    let ordered = heads.flat_map(|head| [0, 1].map(|first| head.chunks(row_bytes).skip(first).step_by(2))).flatten();
    ordered.collect::<Vec<_>>().concat()
}

fn translate(name: &str) -> Option<String> {
    let (module, parameter) = name.rsplit_once('.')?;
    let module = match module {
        "token_embd" => EMBEDDING.into(),
        "output_norm" => FINAL_NORM.into(),
        "output" => HEAD.into(),
        _ => {
            let (block, part) = module.strip_prefix("blk.")?.split_once('.')?;
            let norms = [("attn_norm", ATTENTION_NORM), ("ffn_norm", MLP_NORM)];
            let (_, known) =
                PROJECTION_NAMES.into_iter().zip(PROJECTIONS).chain(norms).find(|&(name, _)| name == part)?;
            in_block(block.parse().ok()?, known)
        }
    };
    Some(format!("{module}.{parameter}"))
}
