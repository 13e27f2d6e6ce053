//! Hugging Face folders in the forms that people have them in.

use std::fs;

use serde_json::{Value, json};
use watersic::model::{Checkpoint, Model};
use watersic::{ErrorKind, FloatType};

use crate::common::*;
use crate::tiny::*;

fn logits(family: &str, changes: Value) -> Vec<f32> {
    Tiny::new(family).with(changes).save().logits("dense")
}

fn refusal(workspace: &Workspace) -> watersic::Error {
    Checkpoint::open(workspace.at("dense")).unwrap_err()
}

#[test]
fn a_tied_matrix_can_be_stored_under_either_name_or_both() {
    let mut tiny = Tiny::new("llama").tied();
    let alone = tiny.save();
    tiny.tensors.insert("lm_head.weight".into(), tiny.tensors["model.embed_tokens.weight"].clone());
    let both = tiny.save();
    tiny.tensors.remove("model.embed_tokens.weight");
    for other in [both, tiny.save()] {
        assert_eq!(other.logits("dense"), alone.logits("dense"));
        let name = format!("q{}", fs::read_dir(alone.0.path()).unwrap().count());
        for workspace in [&alone, &other] {
            workspace.quantize(&name, &workspace.options(3.0).keep_dense("lm_head")).unwrap();
        }
        assert!(contents(&other.at(&name)) == contents(&alone.at(&name)));
    }
    assert_eq!(logits("llama", json!({"tie_word_embeddings": true})), logits("llama", json!({})), "two that differ");
}

#[test]
fn shards_and_float_types_give_the_same_result() {
    let tiny = Tiny::new("qwen2");
    let results = [(FloatType::F32, 1), (FloatType::F16, 3), (FloatType::BF16, 2)].map(|(float_type, shards)| {
        let workspace = tiny.save_as(float_type, shards);
        workspace.quantize("q", &workspace.options(4.0)).unwrap();
        (workspace.logits("dense"), workspace.logits("q"))
    });
    assert!(results[0] == results[1] && results[0] == results[2]);
}

#[test]
fn weights_need_not_be_aligned_in_their_file() {
    let workspace = Tiny::new("llama").save();
    let (expected, path) = (workspace.logits("dense"), workspace.at("dense/model.safetensors"));
    let mut bytes = fs::read(&path).unwrap();
    let length = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    bytes.insert(8 + length as usize, b' ');
    bytes[..8].copy_from_slice(&(length + 1).to_le_bytes());
    fs::write(&path, bytes).unwrap();
    assert_eq!(workspace.logits("dense"), expected);
}

#[test]
fn rope_settings_are_found_in_either_place() {
    let mut seen = vec![logits("llama", json!({"rope_theta": null}))];
    for scaling in [
        json!({"rope_type": "default"}),
        json!({"type": "linear", "factor": 2}),
        json!({"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}),
        json!({
            "rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0,
            "original_max_position_embeddings": 64,
        }),
    ] {
        let old_style = logits("llama", json!({"rope_scaling": scaling}));
        let mut parameters = scaling.clone();
        parameters["rope_theta"] = 500.into();
        assert_eq!(logits("llama", json!({"rope_theta": null, "rope_parameters": parameters})), old_style, "{scaling}");
        assert!(
            seen.iter().all(|other| relative_error(other, &old_style) > 0.01),
            "{scaling} has no effect of its own"
        );
        seen.push(old_style);
    }
}

#[test]
fn a_sliding_window_applies_only_where_the_family_says() {
    let windowed = |family: &str, changes: Value| {
        let (plain, changed) = (logits(family, json!({})), logits(family, changes));
        let tokens = plain.chunks(VOCABULARY).zip(changed.chunks(VOCABULARY));
        tokens.map(|(plain, changed)| relative_error(changed, plain)).position(|error| error > 1e-4)
    };
    assert_eq!(windowed("mistral", json!({"sliding_window": 6})), Some(6));
    assert_eq!(windowed("llama", json!({"sliding_window": 6})), None);
    assert_eq!(windowed("qwen2", json!({"sliding_window": 6, "max_window_layers": 0})), None);
    assert_eq!(windowed("qwen2", json!({"sliding_window": 6, "use_sliding_window": true})), None);
    assert_eq!(
        windowed("qwen2", json!({"sliding_window": 6, "use_sliding_window": true, "max_window_layers": 1})),
        Some(6)
    );
}

#[test]
fn a_checkpoint_of_the_base_class_is_the_same_model() {
    let tiny = Tiny::new("qwen3").tied();
    let bare = |(name, tensor): (String, _)| (name.strip_prefix("model.").unwrap().to_owned(), tensor);
    let base = Tiny { config: tiny.config.clone(), tensors: tiny.tensors.clone().into_iter().map(bare).collect() };
    let base = base.with(json!({"architectures": ["Qwen3Model"]}));
    let [whole, flat] = [&tiny, &base].map(|tiny| {
        let workspace = tiny.save();
        workspace.quantize("q", &workspace.quick(4.0)).unwrap();
        (workspace.logits("dense"), fs::read(&workspace.open("q").weight_files()[0]).unwrap())
    });
    assert!(whole == flat);
    assert_mentions(refusal(&base.with(json!({"tie_word_embeddings": false})).save()), &["lm_head", "output head"]);
}

#[test]
fn a_ministral_is_a_mistral_with_a_window_in_some_blocks() {
    let some = json!({"sliding_window": 6, "layer_types": ["full_attention", "sliding_attention"]});
    let expected = logits("mistral", some.clone());
    assert_ne!(expected, logits("mistral", json!({"sliding_window": 6})));
    for class in ["MistralForCausalLM", "MinistralForCausalLM"] {
        let tiny = Tiny::new("ministral").with(some.clone()).with(json!({"architectures": [class]}));
        assert_eq!(tiny.save().logits("dense"), expected);
    }
}

#[test]
fn json_that_only_python_reads_is_read_and_written_back() {
    let workspace = Tiny::new("llama").save();
    let (expected, config) = (workspace.logits("dense"), workspace.json("dense/config.json").to_string());
    let odd = r#""limits":[0.5,Infinity,-Infinity,NaN,1e999,1000000000000000019884624838656],"note":"NaN\"Infinity""#;
    workspace.put("dense/config.json", format!("{{{odd},{}", &config[1..]));
    workspace.put("dense/tokenizer_config.json", r#"{"model_max_length": Infinity, "half": "\ud83d, \ud83d\ude00"}"#);
    assert_eq!(workspace.logits("dense"), expected);
    workspace.quantize("q", &workspace.quick(4.0)).unwrap();
    assert_mentions(fs::read_to_string(workspace.at("q/config.json")).unwrap().replace([' ', '\n'], ""), &[odd]);

    workspace.put("dense/config.json", config.replace("500.0", "NaN"));
    assert_mentions(refusal(&workspace), &["`rope_theta` is NaN,"]);
}

#[test]
fn unsupported_and_absurd_settings_are_refused_by_name() {
    let workspace = Tiny::new("llama").save();
    for (changes, words) in [
        (json!({"model_type": "gemma2"}), &["gemma2", "layer file"][..]),
        (json!({"architectures": ["LlamaForSequenceClassification"]}), &["LlamaForSequenceClassification"]),
        (json!({"model_type": null}), &["model_type", "missing"]),
        (json!({"rope_scaling": {"rope_type": "longrope"}}), &["longrope"]),
        (json!({"rope_scaling": {"type": "dynamic", "factor": 2}}), &["dynamic"]),
        (json!({"rope_scaling": {"type": "linear"}}), &["factor", "missing"]),
        (json!({"partial_rotary_factor": 0.5}), &["partial_rotary_factor"]),
        (json!({"rope_theta": -1}), &["rope_theta", "-1"]),
        (json!({"hidden_act": "gelu"}), &["hidden_act", "gelu"]),
        (json!({"num_hidden_layers": 4e9}), &["num_hidden_layers", "1024"]),
        (json!({"hidden_size": u64::MAX}), &["hidden_size"]),
        (json!({"hidden_size": "big"}), &["hidden_size", "big"]),
        (json!({"num_attention_heads": 0}), &["num_attention_heads"]),
        (json!({"num_key_value_heads": 3}), &["num_key_value_heads"]),
        (json!({"vocab_size": 4_000_000}), &["embed_tokens", "[320, 128]", "4000000"]),
        (json!({"num_hidden_layers": 3}), &["model.layers.2.", "missing"]),
        (json!({"quantization_config": {"quant_method": "gptq"}}), &["already quantized", "gptq"]),
        (json!({"quantization_config": {"quant_method": "watersic", "format_version": 2}}), &["version 2", "upgrade"]),
        (
            json!({"quantization_config": {
                "quant_method": "watersic", "format_version": 3, "packed_embeddings": ["model.embed_tokens"],
            }}),
            &["version 3", "upgrade"],
        ),
    ] {
        fs::write(workspace.at("dense/config.json"), Tiny::new("llama").with(changes).config.to_string()).unwrap();
        assert_mentions(refusal(&workspace), words);
    }
}

#[test]
fn json_files_load_however_they_were_saved() {
    let workspace = Tiny::new("llama").save_as(FloatType::F32, 2);
    let (expected, clean) = (workspace.logits("dense"), contents(&workspace.at("dense")));
    let savers: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}\r\n{}\r\n\r\n", text.replace('\n', "\r\n")).into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
    ];
    for save in savers {
        for (name, bytes) in clean.iter().filter(|(name, _)| name.ends_with(".json")) {
            fs::write(workspace.at("dense").join(name), save(str::from_utf8(bytes).unwrap())).unwrap();
        }
        assert_eq!(workspace.logits("dense"), expected);
    }
    workspace.quantize("q", &workspace.options(4.0)).unwrap();
    assert_eq!(contents(&workspace.at("q"))["tokenizer.json"], clean["tokenizer.json"]);
}

#[test]
fn what_is_there_in_place_of_weights_is_named() {
    let workspace = Tiny::new("llama").save();
    let path = workspace.at("dense/model.safetensors");
    let whole = fs::read(&path).unwrap();
    for (bytes, words) in [
        (&b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"[..], &["Git LFS"][..]),
        (&whole[..whole.len() - 1], &["model.safetensors", "truncated"]),
        (&[0xff; 64], &["model.safetensors", "header"]),
    ] {
        fs::write(&path, bytes).unwrap();
        assert_mentions(refusal(&workspace), words);
    }
    let integers = whole.windows(5).position(|window| window == br#""F32""#).unwrap();
    fs::write(&path, [&whole[..integers], br#""I32""#, &whole[integers + 5..]].concat()).unwrap();
    assert_mentions(refusal(&workspace), &["I32", "already quantized"]);
    fs::remove_file(&path).unwrap();
    assert_mentions(refusal(&workspace), &["no weights"]);
    fs::write(workspace.at("dense/pytorch_model.bin"), b"PK").unwrap();
    assert_mentions(refusal(&workspace), &["pytorch_model.bin", "safetensors"]);
    for (file, words) in
        [("../text", ["../text", "not the name of a file"]), ("gone.safetensors", ["dense", "gone.safetensors"])]
    {
        fs::write(workspace.at("dense/model.safetensors.index.json"), json!({"weight_map": {"a": file}}).to_string())
            .unwrap();
        assert_mentions(refusal(&workspace), &words);
    }
    fs::remove_file(workspace.at("dense/config.json")).unwrap();
    assert_mentions(refusal(&workspace), &["no config.json"]);
}

#[test]
fn a_flipped_bit_in_a_quantized_model_is_found() {
    let workspace = Tiny::new("llama").save();
    workspace.quantize("q", &workspace.options(4.0)).unwrap();
    let path = workspace.open("q").weight_files()[0].clone();
    let whole = fs::read(&path).unwrap();
    for place in (1..=20).map(|step| step * (whole.len() - 1) / 20) {
        let mut damaged = whole.clone();
        damaged[place] ^= 4;
        fs::write(&path, damaged).unwrap();
        let error = Checkpoint::open(workspace.at("q")).and_then(|checkpoint| Model::load(&checkpoint)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt, "byte {place}: {error}");
    }
}
