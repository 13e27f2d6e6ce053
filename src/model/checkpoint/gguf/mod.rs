//! A Llama GGUF file, read as the Hugging Face checkpoint that it was converted from.

mod blocks;
mod header;
mod parts;
pub mod tokenizer;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use serde_json::json;

use self::header::TensorInfo;
use super::Entry;
use super::architecture::{self, ATTENTION_NORM, EMBEDDING, FINAL_NORM, HEAD, MLP_NORM, PROJECTIONS, in_block};
use super::rope::Rope;
use crate::Result;
use crate::error::{ensure, error};
use crate::format::Tensor;
use crate::format::tensor_file::map;
use crate::model::text::settings::{Object, Settings, required};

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

    /// The `config.json` that transformers would take for this model.
    pub fn config(&self) -> Result<Object> {
        let metadata = Settings(&self.metadata);
        let name = required("general.architecture", metadata.text("general.architecture")?)?;
        let supported = "llama in a GGUF file (Hugging Face folders can also be Mistral, Qwen2 or Qwen3)";
        if name != "llama" {
            return Err(architecture::unsupported(name, supported));
        }
        if metadata.number("llama.expert_count")?.is_some_and(|experts| experts > 0.0) {
            return Err(architecture::unsupported("llama with a mixture of experts", supported));
        }

        let size = |key: &str| metadata.size(&format!("llama.{key}"), u32::MAX as usize);
        let needed = |key: &str| required(&format!("llama.{key}"), size(key)?);
        let (hidden, heads) = (needed("embedding_length")?, needed("attention.head_count")?);
        let head_size = size("attention.key_length")?.unwrap_or(hidden / heads);
        for key in ["rope.dimension_count", "attention.value_length"] {
            let found = size(key)?.unwrap_or(head_size);
            ensure!(found == head_size, Unsupported, "`llama.{key}` is {found}, but a head has {head_size} channels");
        }
        let embedding = &required("token_embd.weight", self.tensors.get("token_embd.weight"))?.info;
        let mut config = json!({
            "architectures": ["LlamaForCausalLM"],
            "model_type": "llama",
            "dtype": match embedding.kind.dtype {
                Dtype::F32 => "float32",
                Dtype::BF16 => "bfloat16",
                _ => "float16",
            },
            "vocab_size": embedding.shape[0],
            "hidden_size": hidden,
            "intermediate_size": needed("feed_forward_length")?,
            "num_hidden_layers": needed("block_count")?,
            "num_attention_heads": heads,
            "num_key_value_heads": size("attention.head_count_kv")?.unwrap_or(heads),
            "head_dim": head_size,
            "hidden_act": "silu",
            "max_position_embeddings": needed("context_length")?,
            "rms_norm_eps": metadata.number("llama.attention.layer_norm_rms_epsilon")?.unwrap_or(1e-5),
            "rope_theta": metadata.positive("llama.rope.freq_base")?.unwrap_or(10_000.0),
            "attention_bias": self.tensors.contains_key("blk.0.attn_q.bias"),
            "mlp_bias": self.tensors.contains_key("blk.0.ffn_up.bias"),
            "tie_word_embeddings": !self.tensors.contains_key("output.weight"),
            "bos_token_id": metadata.get("tokenizer.ggml.bos_token_id"),
            "eos_token_id": metadata.get("tokenizer.ggml.eos_token_id"),
        });
        config["rope_scaling"] = match self.tensors.contains_key(ROPE_FACTORS) {
            true => self.llama3_scaling(&config["rope_theta"], head_size)?,
            false => named_scaling(metadata)?,
        };
        Ok(config.as_object().cloned().unwrap_or_default())
    }

    /// The file keeps only the outcome of `llama3` scaling. Its parameters are recovered, and checked against it.
    fn llama3_scaling(&self, base: &serde_json::Value, head_size: usize) -> Result<serde_json::Value> {
        let divisors = self.tensor(ROPE_FACTORS, head_size)?.to_f32()?;
        let unknown = || error!(Unsupported, "`{ROPE_FACTORS}` holds a rope scaling other than that of Llama 3");
        if 2 * divisors.len() != head_size {
            return Err(unknown());
        }
        let scaling = json!({
            "rope_type": "llama3", "factor": divisors.iter().copied().fold(1.0, f32::max), "low_freq_factor": 1.0,
            "high_freq_factor": 4.0, "original_max_position_embeddings": 8192,
        });
        let frequencies = |scaling: &serde_json::Value| {
            let config =
                Object::from_iter([("rope_theta".into(), base.clone()), ("rope_scaling".into(), scaling.clone())]);
            Rope::new(Settings(&config), head_size, 1).map(|rope| rope.frequencies)
        };
        let (plain, scaled) = (frequencies(&json!(null))?, frequencies(&scaling)?);
        let agrees = (0..divisors.len()).all(|pair| (scaled[pair] * divisors[pair] / plain[pair] - 1.0).abs() < 1e-3);
        if agrees { Ok(scaling) } else { Err(unknown()) }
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

fn named_scaling(metadata: Settings<'_>) -> Result<serde_json::Value> {
    let number =
        |key: &str| Ok::<_, crate::Error>(metadata.number(&format!("llama.rope.{key}"))?.filter(|&value| value > 0.0));
    let gain = number("scaling.attn_factor")?.unwrap_or(1.0);
    ensure!(gain == 1.0, Unsupported, "`llama.rope.scaling.attn_factor` is {gain}: only 1 is supported");
    let kind = metadata.text("llama.rope.scaling.type")?.unwrap_or("linear");
    let Some(factor) = number("scaling.factor")?.or(number("scale_linear")?).filter(|_| kind != "none") else {
        return Ok(json!(null));
    };
    let mut scaling = json!({"rope_type": kind, "factor": factor});
    if let Some(trained) = number("scaling.original_context_length")? {
        scaling["original_max_position_embeddings"] = (trained as u64).into();
    }
    for (stored, key) in
        [("yarn_beta_fast", "beta_fast"), ("yarn_beta_slow", "beta_slow"), ("yarn_attn_factor", "attention_factor")]
    {
        if let Some(value) = number(&format!("scaling.{stored}"))? {
            scaling[key] = value.into();
        }
    }
    Ok(scaling)
}
