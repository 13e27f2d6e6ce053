//! Seeded damage to everything that is parsed. Each case must end in an error or in a model that runs.

use std::fs;
use std::path::Path;

use candle_core::quantized::GgmlDType;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::{Value, json};
use watersic::model::{Checkpoint, EvalOptions, Model, evaluate};

use crate::common::*;
use crate::tiny::*;

fn runs(path: &Path) -> bool {
    let model = Checkpoint::open(path).and_then(|checkpoint| Model::load(&checkpoint));
    model.and_then(|model| model.logits(&model.tokenize("a b")?)).is_ok()
}

/// Both outcomes must occur, or the damage is not reaching the parser.
#[track_caller]
fn assert_mixed(outcomes: impl Iterator<Item = bool>) {
    let outcomes: Vec<bool> = outcomes.collect();
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn configs_with_strange_values() {
    let tiny = Tiny::new("qwen3").with(json!({
        "use_sliding_window": true, "sliding_window": 2, "max_window_layers": 1, "layer_types": null,
        "tie_word_embeddings": false, "attention_bias": false, "architectures": null, "quantization_config": null,
        "rope_scaling": {
            "rope_type": "yarn", "factor": 2, "beta_fast": 8, "beta_slow": 1, "mscale": 1, "mscale_all_dim": 1,
            "low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 64,
        },
    }));
    let strange = json!([
        null, true, 0, 1, 2, -1, 0.5, 1e-320, 1e308, 1024, 2147483648_u64, u64::MAX,
        "", "llama3", "mistral", [], [1], {}, {"a": {}},
    ]);
    let (workspace, mut rng) = (tiny.save(), rng(0));
    assert_mixed((0..1500).map(|_| {
        let mut config = tiny.config.clone();
        for _ in 0..rng.random_range(1..4) {
            let is_nested = rng.random() && config["rope_scaling"].is_object();
            let section: &mut Value = if is_nested { &mut config["rope_scaling"] } else { &mut config };
            if let Some(value) = section.as_object_mut().unwrap().values_mut().choose(&mut rng) {
                *value = strange.as_array().unwrap().choose(&mut rng).unwrap().clone();
            }
        }
        fs::write(workspace.at("dense/config.json"), config.to_string()).unwrap();
        runs(&workspace.at("dense"))
    }));
}

/// Overwrites a few of the first `reach` bytes, and sometimes cuts the end off.
fn damaged(bytes: &[u8], reach: usize, rng: &mut impl Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.random_range(1..3) {
        bytes[rng.random_range(0..reach)] = *[0, 1, 0x7f, 0xff, b'"', b'9', rng.random()].choose(rng).unwrap();
    }
    if rng.random_ratio(1, 10) {
        bytes.truncate(rng.random_range(0..reach));
    }
    bytes
}

#[test]
fn damaged_gguf_headers() {
    let (tiny, mut rng) = (Tiny::new("llama"), rng(1));
    let (workspace, whole) = (tiny.save(), crate::gguf::convert(&tiny, GgmlDType::Q4_0, &[]));
    let header = whole.windows(18).position(|name| name == b"output_norm.weight").unwrap() + 50;
    assert_mixed((0..1500).map(|_| {
        fs::write(workspace.at("m.gguf"), damaged(&whole, header, &mut rng)).unwrap();
        runs(&workspace.at("m.gguf"))
    }));
}

#[test]
fn damaged_indexes_and_tokenizers() {
    let (workspace, mut rng) = (Tiny::new("llama").save_as(watersic::FloatType::BF16, 2), rng(2));
    for name in ["model.safetensors.index.json", "tokenizer.json", "tokenizer_config.json"] {
        let path = workspace.at("dense").join(name);
        let whole = fs::read(&path).unwrap();
        assert_mixed((0..300).map(|_| {
            fs::write(&path, damaged(&whole, whole.len(), &mut rng)).unwrap();
            runs(&workspace.at("dense"))
        }));
        fs::write(&path, whole).unwrap();
    }
}

#[test]
fn damaged_text() {
    let (workspace, mut rng) = (Tiny::new("llama").save(), rng(3));
    let (model, options) = (workspace.open("dense"), EvalOptions::new().samples(2).context(4));
    let lines = "\u{feff}{\"text\": \"é\\n\"}\r\n{\"messages\": [{\"role\": \"user\", \"content\": \"€\"}]}\n";
    for whole in [lines.as_bytes().to_vec(), utf16(lines, u16::to_le_bytes), utf16("\u{feff}ab 😀", u16::to_be_bytes)]
    {
        assert_mixed((0..300).map(|_| {
            fs::write(workspace.at("text"), damaged(&whole, whole.len(), &mut rng)).unwrap();
            evaluate(&model, workspace.at("text"), &options, drop).is_ok()
        }));
    }
}
