//! What `config.json` says about a model's shape, and the names of its tensors. Defaults are those of transformers.

use std::ops::Range;

use serde_json::Value;

use super::rope::Rope;
use crate::error::{ensure, error};
use crate::model::text::settings::{Settings, required};
use crate::{Error, PackedLayer, Result};

pub const EMBEDDING: &str = "model.embed_tokens";
pub const FINAL_NORM: &str = "model.norm";
pub const HEAD: &str = "lm_head";
pub const ATTENTION_NORM: &str = "input_layernorm";
pub const MLP_NORM: &str = "post_attention_layernorm";
pub const HEAD_NORMS: [&str; 2] = ["self_attn.q_norm", "self_attn.k_norm"];
/// A block's linear layers. Everything else refers to them by their place here.
pub const PROJECTIONS: [&str; 7] = [
    "self_attn.q_proj",
    "self_attn.k_proj",
    "self_attn.v_proj",
    "self_attn.o_proj",
    "mlp.gate_proj",
    "mlp.up_proj",
    "mlp.down_proj",
];

const MOST_BLOCKS: usize = 1024;
const MOST_HEADS: usize = 1024;
const MOST_HEAD_SIZE: usize = 1024;
const MOST_POSITIONS: usize = 1 << 31;

/// The projections of a block that share an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Attention,
    AttentionOutput,
    Mlp,
    MlpOutput,
}

impl Stage {
    pub const ALL: [Self; 4] = [Self::Attention, Self::AttentionOutput, Self::Mlp, Self::MlpOutput];

    pub fn projections(self) -> Range<usize> {
        match self {
            Self::Attention => 0..3,
            Self::AttentionOutput => 3..4,
            Self::Mlp => 4..6,
            Self::MlpOutput => 6..7,
        }
    }

    /// Whether the stage's one projection is added to the residual stream.
    pub fn writes_residual(self) -> bool {
        matches!(self, Self::AttentionOutput | Self::MlpOutput)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Llama,
    Mistral,
    Qwen2,
    Qwen3,
}

/// The sizes of attention.
#[derive(Clone, Copy, Debug)]
pub struct Heads {
    pub queries: usize,
    pub keys: usize,
    pub size: usize,
}

impl Heads {
    pub fn query_width(self) -> usize {
        self.queries * self.size
    }

    pub fn key_width(self) -> usize {
        self.keys * self.size
    }

    /// The key head that a query head reads.
    pub fn key_of(self, query: usize) -> usize {
        query / (self.queries / self.keys)
    }
}

/// A linear layer's module name and shape.
#[derive(Clone, Debug, serde::Deserialize)]
#[doc(hidden)]
pub struct LayerShape {
    pub name: String,
    pub outputs: usize,
    pub inputs: usize,
    pub has_bias: bool,
}

#[doc(hidden)]
impl LayerShape {
    pub fn weights(&self) -> usize {
        self.outputs * self.inputs
    }
}

#[derive(Clone, Debug)]
pub struct Architecture {
    pub vocabulary: usize,
    pub hidden: usize,
    pub intermediate: usize,
    pub heads: Heads,
    pub positions: usize,
    pub norm_epsilon: f32,
    pub normalizes_heads: bool,
    pub ties_head: bool,
    pub rope: Rope,
    /// For each block, how many tokens a query sees, its own included.
    pub windows: Vec<usize>,
    biases: [bool; PROJECTIONS.len()],
}

impl Architecture {
    pub fn new(config: Settings<'_>) -> Result<Self> {
        let family = family(config)?;
        let is_qwen = matches!(family, Family::Qwen2 | Family::Qwen3);
        let size = |key, most| required(key, config.size(key, most)?);
        let hidden = size("hidden_size", PackedLayer::MAX_IN_FEATURES)?;
        let queries = size("num_attention_heads", MOST_HEADS)?;
        let default_keys = match family {
            _ if config.0.contains_key("num_key_value_heads") => queries,
            Family::Llama => queries,
            Family::Mistral => 8,
            Family::Qwen2 | Family::Qwen3 => 32,
        };
        let keys = config.size("num_key_value_heads", MOST_HEADS)?.unwrap_or(default_keys);
        ensure!(
            queries.is_multiple_of(keys),
            InvalidInput,
            "`num_attention_heads` is {queries}, which is not a multiple of `num_key_value_heads`, {keys}"
        );
        let default_size = if family == Family::Qwen3 { 128 } else { hidden / queries };
        let head_size = config.size("head_dim", MOST_HEAD_SIZE)?.unwrap_or(default_size);
        ensure!(
            (2..=MOST_HEAD_SIZE).contains(&head_size) && head_size.is_multiple_of(2),
            InvalidInput,
            "`head_dim` is {head_size}, but it must be an even number from 2 to {MOST_HEAD_SIZE}"
        );
        let activation = config.text("hidden_act")?.unwrap_or("silu");
        ensure!(
            matches!(activation, "silu" | "swish"),
            Unsupported,
            "`hidden_act` is `{activation}`: only silu is supported"
        );

        let (attention_bias, mlp_bias) =
            (config.flag("attention_bias")? == Some(true), config.flag("mlp_bias")? == Some(true));
        let (input, output, mlp) = match family {
            Family::Llama => (attention_bias, attention_bias, mlp_bias),
            Family::Mistral => (false, false, false),
            Family::Qwen2 => (true, false, false),
            Family::Qwen3 => (attention_bias, attention_bias, false),
        };
        let default_positions = if is_qwen {
            32_768
        } else if family == Family::Mistral {
            131_072
        } else {
            2048
        };
        let positions = config.size("max_position_embeddings", MOST_POSITIONS)?.unwrap_or(default_positions);
        Ok(Self {
            vocabulary: size("vocab_size", PackedLayer::MAX_OUT_FEATURES)?,
            hidden,
            intermediate: size("intermediate_size", PackedLayer::MAX_IN_FEATURES)?,
            heads: Heads { queries, keys, size: head_size },
            positions,
            norm_epsilon: config.number("rms_norm_eps")?.unwrap_or(1e-6) as f32,
            normalizes_heads: family == Family::Qwen3,
            ties_head: config.flag("tie_word_embeddings")? == Some(true),
            rope: Rope::new(config, head_size, positions)?,
            windows: windows(config, family, size("num_hidden_layers", MOST_BLOCKS)?)?,
            biases: [input, input, input, output, mlp, mlp, mlp],
        })
    }

    pub fn blocks(&self) -> usize {
        self.windows.len()
    }

    pub fn projection(&self, block: usize, projection: usize) -> LayerShape {
        let (hidden, wide, queries, keys) =
            (self.hidden, self.intermediate, self.heads.query_width(), self.heads.key_width());
        let outputs = [queries, keys, keys, hidden, wide, wide, hidden][projection];
        let inputs = [hidden, hidden, hidden, queries, hidden, hidden, wide][projection];
        LayerShape {
            name: in_block(block, PROJECTIONS[projection]),
            outputs,
            inputs,
            has_bias: self.biases[projection],
        }
    }

    /// The projections of all blocks, in the order in which they run.
    pub fn projections(&self) -> impl Iterator<Item = LayerShape> + '_ {
        (0..self.blocks()).flat_map(move |block| (0..PROJECTIONS.len()).map(move |index| self.projection(block, index)))
    }

    /// The weights in one block's projections.
    pub fn block_weights(&self) -> usize {
        self.projections().take(PROJECTIONS.len()).map(|layer| layer.weights()).sum()
    }

    pub fn head(&self) -> LayerShape {
        LayerShape { name: HEAD.into(), outputs: self.vocabulary, inputs: self.hidden, has_bias: false }
    }

    /// The embedding, which is stored as a linear layer from the hidden size to the vocabulary would be.
    pub fn embedding(&self) -> LayerShape {
        LayerShape { name: EMBEDDING.into(), ..self.head() }
    }

    /// Every matrix that can be packed.
    pub fn matrices(&self) -> impl Iterator<Item = LayerShape> + '_ {
        [self.embedding()].into_iter().chain(self.linear_layers())
    }

    pub fn linear_layers(&self) -> impl Iterator<Item = LayerShape> + '_ {
        self.projections().chain([self.head()])
    }

    /// The name and shape of each tensor that is never packed.
    pub fn dense_tensors(&self) -> Vec<(String, Vec<usize>)> {
        let mut tensors = vec![(weight(FINAL_NORM), vec![self.hidden])];
        for block in 0..self.blocks() {
            tensors.extend([ATTENTION_NORM, MLP_NORM].map(|norm| (weight(&in_block(block, norm)), vec![self.hidden])));
            if self.normalizes_heads {
                tensors.extend(HEAD_NORMS.map(|norm| (weight(&in_block(block, norm)), vec![self.heads.size])));
            }
        }
        tensors.extend(
            self.projections().filter(|layer| layer.has_bias).map(|layer| (bias(&layer.name), vec![layer.outputs])),
        );
        tensors
    }
}

pub fn in_block(block: usize, module: &str) -> String {
    format!("model.layers.{block}.{module}")
}

pub fn weight(module: &str) -> String {
    format!("{module}.weight")
}

pub fn bias(module: &str) -> String {
    format!("{module}.bias")
}

/// Refuses an architecture by name, and says what can be done with it.
pub fn unsupported(name: &str, supported: &str) -> Error {
    error!(
        Unsupported,
        "the architecture `{name}` is not supported, only {supported}. Its layers can still be quantized: save each as \
         NAME.weight with NAME.covariance or NAME.activations in a layer file, and run `watersic quantize` on that"
    )
}

fn family(config: Settings<'_>) -> Result<Family> {
    // transformers saves a Mistral with `layer_types` as a Ministral, under either name of the class.
    const FAMILIES: [(Family, &[&str]); 4] = [
        (Family::Llama, &["llama"]),
        (Family::Mistral, &["mistral", "ministral"]),
        (Family::Qwen2, &["qwen2"]),
        (Family::Qwen3, &["qwen3"]),
    ];
    let (kind, class) =
        (config.text("model_type")?, config.list("architectures")?.and_then(|list| list.first()?.as_str()));
    let name = match (class, kind) {
        (Some(class), Some(kind)) => format!("{class} ({kind})"),
        _ => required("model_type", class.or(kind))?.into(),
    };
    let class = class.map(str::to_lowercase);
    let stem = class.as_deref().map(|class| ["forcausallm", "model"].iter().find_map(|end| class.strip_suffix(end)));
    let is_named = |names: &[&str]| {
        let has_class = stem.is_none_or(|stem| stem.is_some_and(|stem| names.contains(&stem)));
        has_class && kind.is_none_or(|kind| names.contains(&kind))
    };
    let found = FAMILIES.into_iter().find(|(_, names)| is_named(names));
    found.map(|(family, _)| family).ok_or_else(|| unsupported(&name, "Llama, Mistral, Qwen2 and Qwen3"))
}

fn windows(config: Settings<'_>, family: Family, blocks: usize) -> Result<Vec<usize>> {
    let is_used =
        family == Family::Mistral || family != Family::Llama && config.flag("use_sliding_window")? == Some(true);
    if !is_used {
        return Ok(vec![usize::MAX; blocks]);
    }
    let default = if config.0.contains_key("sliding_window") { usize::MAX } else { 4096 };
    let window = config.size("sliding_window", MOST_POSITIONS)?.unwrap_or(default);
    let Some(kinds) = config.list("layer_types")? else {
        let full = if family == Family::Mistral { 0.0 } else { config.number("max_window_layers")?.unwrap_or(28.0) };
        return Ok((0..blocks).map(|block| if block < full as usize { usize::MAX } else { window }).collect());
    };
    ensure!(kinds.len() == blocks, InvalidInput, "`layer_types` has {} entries for {blocks} blocks", kinds.len());
    let window_of = |kind: &Value| match kind.as_str() {
        Some("full_attention") => Ok(usize::MAX),
        Some("sliding_attention") => Ok(window),
        _ => Err(error!(Unsupported, "`layer_types` has {kind}, which is not supported")),
    };
    kinds.iter().map(window_of).collect()
}
