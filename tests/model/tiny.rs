//! Tiny models of random weights, and short ways to run them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tempfile::TempDir;
use watersic::format::{FileWriter, Tensor};
use watersic::half::{bf16, f16};
use watersic::model::{Calibration, Checkpoint, EvalOptions, Evaluation, Event, Model, QuantizeOptions, evaluate};
use watersic::{Codebook, FloatType};

use crate::common::*;

pub const HIDDEN: usize = 128;
pub const INTERMEDIATE: usize = 192;
pub const BLOCKS: usize = 2;
pub const VOCABULARY: usize = 320;
pub const BOS: u32 = 256;
pub const EOS: u32 = 257;
pub const PROMPT: &str = "the water is 12 feet deep in the café";
pub const TEMPLATE: &str = "{{ bos_token }}{% for m in messages %}\n[{{ m.role.upper() }}]{{ m.content }}{% endfor %}\n\
                            {% if add_generation_prompt %}>{% endif %}";
pub const MERGES: [(&str, &str); 3] = [("t", "h"), ("th", "e"), ("1", "2")];

pub struct Tiny {
    pub config: Value,
    pub tensors: BTreeMap<String, (Vec<usize>, Vec<f32>)>,
}

impl Tiny {
    /// Four query heads and two key heads of 32 channels. Every weight is exact in f16 and in bf16.
    pub fn new(family: &str) -> Self {
        let config = json!({
            "model_type": family, "vocab_size": VOCABULARY, "hidden_size": HIDDEN, "intermediate_size": INTERMEDIATE,
            "num_hidden_layers": BLOCKS, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 32,
            "max_position_embeddings": 256, "rms_norm_eps": 1e-5, "rope_theta": 500.0, "eos_token_id": EOS,
        });
        let mut tiny = Self { config, tensors: BTreeMap::new() };
        tiny.add("model.embed_tokens.weight", &[VOCABULARY, HIDDEN]);
        tiny.add("model.norm.weight", &[HIDDEN]);
        tiny.add("lm_head.weight", &[VOCABULARY, HIDDEN]);
        for block in 0..BLOCKS {
            let mut add = |name: &str, shape: &[usize]| tiny.add(&format!("model.layers.{block}.{name}"), shape);
            for (name, rows) in [("q", HIDDEN), ("k", 64), ("v", 64), ("o", HIDDEN)] {
                add(&format!("self_attn.{name}_proj.weight"), &[rows, HIDDEN]);
                if family == "qwen2" && name != "o" {
                    add(&format!("self_attn.{name}_proj.bias"), &[rows]);
                }
                if family == "qwen3" && matches!(name, "q" | "k") {
                    add(&format!("self_attn.{name}_norm.weight"), &[32]);
                }
            }
            add("mlp.gate_proj.weight", &[INTERMEDIATE, HIDDEN]);
            add("mlp.up_proj.weight", &[INTERMEDIATE, HIDDEN]);
            add("mlp.down_proj.weight", &[HIDDEN, INTERMEDIATE]);
            add("input_layernorm.weight", &[HIDDEN]);
            add("post_attention_layernorm.weight", &[HIDDEN]);
        }
        tiny
    }

    fn add(&mut self, name: &str, shape: &[usize]) {
        let noise = gaussian(self.tensors.len() as u64, shape.iter().product());
        let mean = if name.contains("norm") { 1.0 } else { 0.0 };
        let values = noise.iter().map(|value| bf16::from_f32(mean + (value * 400.0).round() / 4096.0).to_f32());
        self.tensors.insert(name.into(), (shape.to_vec(), values.collect()));
    }

    /// Sets top-level keys of the config.
    pub fn with(mut self, changes: Value) -> Self {
        self.config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self
    }

    pub fn tied(mut self) -> Self {
        self.tensors.remove("lm_head.weight");
        self.with(json!({"tie_word_embeddings": true}))
    }

    pub fn values(&mut self, name: &str) -> &mut [f32] {
        &mut self.tensors.get_mut(name).unwrap().1
    }

    pub fn save(&self) -> Workspace {
        self.save_as(FloatType::F32, 1)
    }

    pub fn save_as(&self, float_type: FloatType, shards: usize) -> Workspace {
        let workspace = Workspace(tempfile::tempdir().unwrap());
        let folder = workspace.at("dense");
        fs::create_dir(&folder).unwrap();
        let file =
            |shard: usize| if shards == 1 { "model.safetensors".into() } else { format!("part-{shard}.safetensors") };
        let (mut writers, mut weight_map) = (vec![FileWriter::new(); shards], BTreeMap::new());
        for (index, (name, (shape, values))) in self.tensors.iter().enumerate() {
            let tensor = match float_type {
                FloatType::F16 => Tensor::new(shape, &values.iter().map(|&v| f16::from_f32(v)).collect::<Vec<_>>()),
                FloatType::BF16 => Tensor::new(shape, &values.iter().map(|&v| bf16::from_f32(v)).collect::<Vec<_>>()),
                _ => Tensor::new(shape, values),
            };
            writers[index % shards].add_tensor(name, tensor.unwrap()).unwrap();
            weight_map.insert(name, file(index % shards));
        }
        writers.iter().enumerate().for_each(|(shard, writer)| writer.save_plain(folder.join(file(shard))).unwrap());
        let put = |name: &str, contents: &Value| fs::write(folder.join(name), format!("{contents:#}")).unwrap();
        if shards > 1 {
            put("model.safetensors.index.json", &json!({"weight_map": weight_map}));
        }
        put("config.json", &self.config);
        put("tokenizer.json", &tokenizer());
        put(
            "tokenizer_config.json",
            &json!({"bos_token": {"content": "<s>"}, "eos_token": "</s>", "chat_template": TEMPLATE}),
        );
        fs::write(workspace.at("text"), prose(0, 1500)).unwrap();
        workspace
    }
}

/// The 256 bytes as GPT-2 writes them, the two special tokens, and the merged ones.
pub fn pieces() -> Vec<String> {
    let mut spare = 256..;
    let letter = |byte: u32| if matches!(byte, 33..=126 | 161..=172 | 174..) { byte } else { spare.next().unwrap() };
    let bytes = (0..256).map(letter).map(|code| char::from_u32(code).unwrap().to_string());
    bytes.chain(["<s>".into(), "</s>".into()]).chain(MERGES.map(|(left, right)| format!("{left}{right}"))).collect()
}

fn tokenizer() -> Value {
    let bytes = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": true});
    let special = |id: u32, content: &str| {
        json!({
            "id": id, "content": content, "special": true,
            "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
        })
    };
    let single = json!([{"SpecialToken": {"id": "<s>", "type_id": 0}}, {"Sequence": {"id": "A", "type_id": 0}}]);
    json!({
        "version": "1.0", "added_tokens": [special(BOS, "<s>"), special(EOS, "</s>")],
        "pre_tokenizer": bytes, "decoder": bytes,
        "truncation": {"max_length": 4, "strategy": "LongestFirst", "stride": 0},
        "post_processor": {
            "type": "TemplateProcessing", "single": single, "pair": single,
            "special_tokens": {"<s>": {"id": "<s>", "ids": [BOS], "tokens": ["<s>"]}},
        },
        "model": {"type": "BPE", "vocab": pieces().into_iter().zip(0..).collect::<Value>(), "merges": MERGES},
    })
}

/// Random words, in lines, with letters outside ASCII that Windows-1252 has too.
pub fn prose(seed: u64, words: usize) -> String {
    let choices =
        ["the ", "water ", "café ", "naïve ", "“quoted” ", "12 ", "feet, ", "deep.\n", "why?\n\n", "€5 ", "Box "];
    let mut rng = rng(seed);
    (0..words).map(|_| *choices.choose(&mut rng).unwrap()).collect()
}

/// A temporary folder with the model `dense` and the file `text`.
pub struct Workspace(pub TempDir);

impl Workspace {
    pub fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn open(&self, name: &str) -> Checkpoint {
        Checkpoint::open(self.at(name)).unwrap()
    }

    #[track_caller]
    pub fn model(&self, name: &str) -> Model {
        Model::load(&self.open(name)).unwrap()
    }

    #[track_caller]
    pub fn logits(&self, name: &str) -> Vec<f32> {
        let model = self.model(name);
        model.logits(&model.tokenize(PROMPT).unwrap()).unwrap()
    }

    /// Writes a file, and the folders that it is in.
    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(name).parent().unwrap()).unwrap();
        fs::write(self.at(name), bytes).unwrap();
    }

    /// The number of tokens and the perplexity of `dense` on a file with these contents, and the warnings.
    pub fn score(&self, name: &str, bytes: impl AsRef<[u8]>) -> watersic::Result<((usize, f64), String)> {
        self.put(name, bytes);
        let mut warnings = String::new();
        let note = |event| {
            if let Event::Warning { message, .. } = event {
                warnings += if message.contains("tokens asked for") { "" } else { &message };
            }
        };
        let found = evaluate(&self.open("dense"), self.at(name), &EvalOptions::new().context(100), note)?;
        Ok(((found.tokens, found.perplexity), warnings))
    }

    /// The least calibration that runs every step.
    pub fn quick(&self, bits: f64) -> QuantizeOptions {
        QuantizeOptions::new(bits).codebook(Codebook::Int).calibration(self.calibration().samples(3))
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.at(name)).unwrap()).unwrap()
    }

    pub fn calibration(&self) -> Calibration {
        Calibration::new().file(self.at("text")).samples(8).context(80)
    }

    pub fn options(&self, bits: f64) -> QuantizeOptions {
        QuantizeOptions::new(bits).calibration(self.calibration())
    }

    pub fn quantize(&self, name: &str, options: &QuantizeOptions) -> watersic::Result<watersic::model::QuantizeReport> {
        watersic::model::quantize(&self.open("dense"), self.at(name), options, drop)
    }

    /// Against `dense`, on text that nothing was calibrated on.
    #[track_caller]
    pub fn evaluate(&self, name: &str) -> Evaluation {
        fs::write(self.at("held-out"), prose(1, 400)).unwrap();
        let options = EvalOptions::new().reference(&self.open("dense")).samples(8).context(80);
        evaluate(&self.open(name), self.at("held-out"), &options, drop).unwrap()
    }

    pub fn divergence(&self, name: &str) -> f64 {
        self.evaluate(name).comparison.unwrap().kl_divergence
    }

    /// The command, run in this folder. It can never reach the real hub.
    pub fn command(&self, line: &str) -> std::process::Command {
        let mut command = watersic(self.0.path(), line);
        let is_of_hub = |name: &str| ["HF_", "HUGGING", "TRANSFORMERS_"].iter().any(|start| name.starts_with(start));
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_of_hub(&name.to_string_lossy())) {
            command.env_remove(name);
        }
        command.env("HF_HUB_OFFLINE", "1").env("HF_HOME", self.at("hf"));
        command
    }
}

/// Each file in a folder and below it, by its path from there.
pub fn contents(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
        if path.is_dir() {
            files.extend(contents(&path).into_iter().map(|(inner, bytes)| (format!("{name}/{inner}"), bytes)));
        } else {
            files.insert(name, fs::read(path).unwrap());
        }
    }
    files
}

pub fn utf16(text: &str, write: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(write).collect()
}
