//! A Llama in candle, on a quantized folder. Only its `Linear` and its `Embedding` are this crate's.
//!
//!     cargo run --release --example candle_llama [--features candle-cuda] -- FOLDER PROMPT [--cuda]

use std::path::Path;

use candle_core::{D, DType, Device, IndexOp, Module, Result, Tensor};
use candle_nn::kv_cache::ConcatKvCache;
use candle_nn::var_builder::Shard;
use candle_nn::{RmsNorm, VarBuilder, ops, rms_norm, rotary_emb};
use watersic::candle::{Embedding, Linear, embedding, linear_group, linear_no_bias, var_builder};

type Failure = Box<dyn std::error::Error + Send + Sync>;

#[derive(serde::Deserialize)]
struct Config {
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: usize,
    num_key_value_heads: usize,
    vocab_size: usize,
    rms_norm_eps: f64,
    #[serde(default)]
    tie_word_embeddings: bool,
}

struct Block {
    norms: [RmsNorm; 2],
    qkv: Linear,
    o: Linear,
    gate_up: Linear,
    down: Linear,
    cache: ConcatKvCache,
}

pub struct Llama {
    config: Config,
    frequencies: Vec<f32>,
    embedding: Embedding,
    blocks: Vec<Block>,
    norm: RmsNorm,
    head: Linear,
    position: usize,
}

impl Block {
    fn load(config: &Config, vb: VarBuilder<'_>) -> Result<Self> {
        let (width, inner, whole) = (config.hidden_size, config.intermediate_size, Shard::default());
        let keys = width / config.num_attention_heads * config.num_key_value_heads;
        let norm = |name| rms_norm(width, config.rms_norm_eps, vb.pp(name));
        let projections = [("q_proj", width), ("k_proj", keys), ("v_proj", keys)];
        Ok(Self {
            norms: [norm("input_layernorm")?, norm("post_attention_layernorm")?],
            qkv: linear_group(width, &projections, false, whole, vb.pp("self_attn"))?,
            o: linear_no_bias(width, width, vb.pp("self_attn.o_proj"))?,
            gate_up: linear_group(width, &[("gate_proj", inner), ("up_proj", inner)], false, whole, vb.pp("mlp"))?,
            down: linear_no_bias(inner, width, vb.pp("mlp.down_proj"))?,
            cache: ConcatKvCache::new(2),
        })
    }

    fn forward(&mut self, config: &Config, x: &Tensor, [cos, sin, mask]: &[Tensor; 3]) -> Result<Tensor> {
        let (tokens, heads, keys) = (x.dim(0)?, config.num_attention_heads, config.num_key_value_heads);
        let size = config.hidden_size / heads;
        let qkv = self.qkv.forward(&self.norms[0].forward(x)?)?.reshape((1, tokens, (), size))?.transpose(1, 2)?;
        let part = |first, count| qkv.narrow(1, first, count)?.contiguous();
        let (q, k) = (rotary_emb::rope(&part(0, heads)?, cos, sin)?, rotary_emb::rope(&part(heads, keys)?, cos, sin)?);
        let (k, v) = self.cache.append(&k, &part(heads + keys, keys)?)?;
        // The heads that share a key are rows of one product.
        let scores = q.reshape((1, keys, (), size))?.matmul(&k.t()?)?.reshape((heads, tokens, ()))?;
        let shares = ops::softmax_last_dim(&(scores / (size as f64).sqrt())?.broadcast_add(mask)?)?;
        let mixed = shares.reshape((1, keys, (), v.dim(2)?))?.matmul(&v)?.reshape((heads, tokens, size))?;
        let x = (x + self.o.forward(&mixed.transpose(0, 1)?.flatten_from(1)?)?)?;
        x.add(&self.down.forward(&ops::swiglu(&self.gate_up.forward(&self.norms[1].forward(&x)?)?)?)?)
    }
}

impl Llama {
    pub fn load(folder: &Path, dtype: DType, device: &Device) -> std::result::Result<Self, Failure> {
        let settings: serde_json::Value = serde_json::from_slice(&std::fs::read(folder.join("config.json"))?)?;
        let rope = if settings["rope_parameters"].is_object() { &settings["rope_parameters"] } else { &settings };
        let is_scaled =
            settings["rope_scaling"].is_object() || rope["rope_type"].as_str().is_some_and(|kind| kind != "default");
        if settings["model_type"] != "llama"
            || is_scaled
            || settings["attention_bias"] == true
            || settings["mlp_bias"] == true
        {
            return Err("this example runs only a Llama with no biases, and with no scaling of its positions".into());
        }
        let (theta, config): (f64, Config) =
            (rope["rope_theta"].as_f64().unwrap_or(1e4), serde_json::from_value(settings)?);
        let (width, vb) = (config.hidden_size, var_builder(folder, dtype, device)?);
        let half = width / config.num_attention_heads / 2;
        let embedding = embedding(config.vocab_size, width, vb.pp("model.embed_tokens"))?;
        let is_tied = config.tie_word_embeddings && !vb.contains_tensor("lm_head.weight");
        let block = |number| Block::load(&config, vb.pp("model.layers").pp(number));
        Ok(Self {
            frequencies: (0..half).map(|pair| theta.powf(-(pair as f64) / half as f64) as f32).collect(),
            blocks: (0..config.num_hidden_layers).map(block).collect::<Result<_>>()?,
            norm: rms_norm(width, config.rms_norm_eps, vb.pp("model.norm"))?,
            head: if is_tied {
                embedding.as_linear()
            } else {
                linear_no_bias(width, config.vocab_size, vb.pp("lm_head"))?
            },
            position: 0,
            embedding,
            config,
        })
    }

    /// The logits after each of these tokens, which follow those of earlier calls.
    pub fn forward(&mut self, ids: &Tensor) -> Result<Tensor> {
        let (mut x, end) = (self.embedding.forward(ids)?, self.position + ids.dim(0)?);
        let places = std::mem::replace(&mut self.position, end)..end;
        let table = |values: Vec<f32>| Tensor::from_vec(values, (places.len(), ()), x.device())?.to_dtype(x.dtype());
        let angles = || places.clone().flat_map(|place| self.frequencies.iter().map(move |rate| place as f32 * rate));
        let mask =
            places.clone().flat_map(|place| (0..end).map(move |key| if key > place { f32::NEG_INFINITY } else { 0.0 }));
        let tables = [
            table(angles().map(f32::cos).collect())?,
            table(angles().map(f32::sin).collect())?,
            table(mask.collect())?,
        ];
        for block in &mut self.blocks {
            x = block.forward(&self.config, &x, &tables)?;
        }
        self.head.forward(&self.norm.forward(&x)?)
    }
}

fn main() -> std::result::Result<(), Failure> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (folder, prompt, device, dtype) = match &arguments[..] {
        [folder, prompt] => (Path::new(folder), prompt, Device::Cpu, DType::F32),
        [folder, prompt, flag] if flag == "--cuda" => (Path::new(folder), prompt, Device::new_cuda(0)?, DType::BF16),
        _ => return Err("usage: candle_llama FOLDER PROMPT [--cuda]".into()),
    };
    let tokenizer = tokenizers::Tokenizer::from_file(folder.join("tokenizer.json"))?;
    let (mut model, mut ids) =
        (Llama::load(folder, dtype, &device)?, tokenizer.encode(&prompt[..], true)?.get_ids().to_vec());
    let mut next = Tensor::new(&ids[..], &device)?;
    for _ in 0..32 {
        next = model.forward(&next)?.i(next.dim(0)? - 1)?.argmax_keepdim(D::Minus1)?;
        ids.extend(next.to_vec1::<u32>()?);
    }
    println!("{}", tokenizer.decode(&ids, true)?);
    Ok(())
}
