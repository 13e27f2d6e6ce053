//! From a GGUF file's metadata to a `config.json`.

use safetensors::Dtype;
use serde_json::json;

use super::{Gguf, ROPE_FACTORS};
use crate::Result;
use crate::error::{ensure, error};
use crate::model::checkpoint::architecture;
use crate::model::checkpoint::rope::Rope;
use crate::model::text::settings::{Object, Settings, required};

impl Gguf {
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
