//! Packed embeddings, tied to the head or not.

use std::fs;

use serde_json::{Value, json};
use watersic::FloatType;
use watersic::format::{PackedFile, TensorFile};
use watersic::model::{Checkpoint, DequantizeOptions, Event, Model, dequantize, quantize};

use crate::common::*;
use crate::tiny::*;

const EMBEDDING: &str = "model.embed_tokens";

fn shard(workspace: &Workspace, name: &str) -> PackedFile {
    PackedFile::open(&workspace.open(name).weight_files()[0]).unwrap()
}

/// A Llama whose tied matrix is packed. Its expected logits are those of transformers on its dequantized weights. It
/// must load in every later version, so it is never regenerated.
#[test]
fn the_golden_model_gives_its_logits() {
    let model = Model::load(&Checkpoint::open("./tests/golden/v2/model").unwrap()).unwrap();
    let expected = TensorFile::open("tests/golden/v2/expected.safetensors").unwrap().tensor("logits").unwrap();
    let logits = model.logits(&model.tokenize("WaterSIC é").unwrap()).unwrap();
    assert_tokens_close(&logits, &expected.to_f64().unwrap(), model.vocabulary_size(), 2e-3, "golden");
}

#[test]
fn a_tied_matrix_is_stored_once_and_serves_both_ends() {
    let mut tiny = Tiny::new("llama").tied().with(json!({"dtype": "bfloat16"}));
    let workspace = tiny.save_as(FloatType::BF16, 1);
    let report = workspace.quantize("q", &workspace.options(5.0)).unwrap();
    let twice = workspace.quantize("twice", &workspace.options(5.0).keep_dense("embed_tokens")).unwrap();
    assert_eq!(
        (report.embedding_bits_per_weight, twice.embedding_bits_per_weight),
        (report.head_bits_per_weight, None)
    );
    assert!(twice.file_bytes.abs_diff(report.file_bytes + 2 * (VOCABULARY * HIDDEN) as u64) < 500);
    assert!(workspace.divergence("q") < workspace.divergence("twice") + 0.01);

    let (file, config) = (shard(&workspace, "q"), workspace.json("q/config.json"));
    assert!(file.layer_names().chain(file.tensor_names()).all(|name| !name.contains("lm_head")));
    let rows = file.layer(EMBEDDING).unwrap().dequantize().unwrap();
    assert!(relative_error(&rows, tiny.values("model.embed_tokens.weight")) < 0.03);
    let section = json!({
        "quant_method": "watersic", "format_version": 2, "bits": 5.0, "codebook": "trellis", "head_bits": 6.0,
        "dense_modules": [], "packed_embeddings": [EMBEDDING], "embedding_bits": 6.0,
    });
    assert_eq!((&config["quantization_config"], &config["tie_word_embeddings"]), (&section, &json!(true)));

    dequantize(&workspace.open("q"), workspace.at("wide"), &DequantizeOptions::new().float_type(FloatType::F32))
        .unwrap();
    assert!(relative_error(&workspace.logits("q"), &workspace.logits("wide")) < 2e-3);
    dequantize(&workspace.open("q"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
    assert_eq!(workspace.json("back/config.json"), workspace.json("dense/config.json"));
    let sizes = ["back", "dense"].map(|name| fs::metadata(&workspace.open(name).weight_files()[0]).unwrap().len());
    assert_eq!(sizes[0], sizes[1]);
}

#[test]
fn the_rows_of_a_tied_matrix_stay_close_where_the_head_hardly_looks() {
    let mut tiny = Tiny::new("llama").tied();
    tiny.values("model.norm.weight")[..HIDDEN / 4].fill(1.0 / 256.0);
    let workspace = tiny.save();
    let mut error = |name: &str, module: &str, options: watersic::model::QuantizeOptions| {
        workspace.quantize(name, &options.head_bits(4.0)).unwrap();
        let rows = shard(&workspace, name).layer(module).unwrap().dequantize().unwrap();
        relative_error(&rows, tiny.values("model.embed_tokens.weight"))
    };
    let tied = error("tied", EMBEDDING, workspace.quick(4.0));
    let alone = error("alone", "lm_head", workspace.quick(4.0).keep_dense("embed_tokens").drift_correction(false));
    assert!(tied < 0.8 * alone, "{tied} {alone}");
}

#[test]
fn an_untied_embedding_is_packed_only_when_asked() {
    let workspace = Tiny::new("qwen2").save();
    let report = |line: String| serde_json::from_str::<Value>(&succeeds(&mut workspace.command(&line)).0).unwrap();
    let dense = Value::Null;
    for (name, flags, embedding, head) in [
        ("a", "", &dense, &json!(6.0)),
        ("b", "--embedding-bits 5", &json!(5.0), &json!(6.0)),
        ("c", "--bits-for embed_tokens=7 --keep-dense lm_head", &json!(7.0), &dense),
    ] {
        let written =
            report(format!("quantize dense --samples 3 --context 80 --codebook int {flags} -o {name} --json"));
        let (listed, config) =
            (report(format!("inspect {name} --json")), workspace.json(&format!("{name}/config.json")));
        for (key, expected) in [("embedding_bits_per_weight", embedding), ("head_bits_per_weight", head)] {
            assert!(written[key] == listed[key] && listed[key].as_f64().map(f64::round) == expected.as_f64(), "{name}");
        }
        assert!(listed["layers"].as_array().unwrap().iter().all(|layer| layer["stored_as"].is_null()), "{name}");
        assert!((listed["bits_per_weight"].as_f64().unwrap() - 4.0).abs() < 0.02);
        assert_eq!(config["quantization_config"]["format_version"], if embedding.is_null() { 1 } else { 2 });

        report(format!("dequantize {name} -o {name}-back --json"));
        assert!(relative_error(&workspace.logits(name), &workspace.logits(&format!("{name}-back"))) < 2e-3, "{name}");
    }
}

#[test]
fn inspect_says_where_a_tied_head_is_stored() {
    let workspace = Tiny::new("llama").tied().save();
    workspace.quantize("q", &workspace.quick(4.0)).unwrap();
    let listed: Value = serde_json::from_str(&succeeds(&mut workspace.command("inspect q --json")).0).unwrap();
    let head = listed["layers"].as_array().unwrap().iter().find(|layer| layer["name"] == "lm_head");
    assert_eq!(head.unwrap()["stored_as"], "model.embed_tokens");
}

#[test]
fn a_tied_matrix_has_one_rate() {
    let workspace = Tiny::new("llama").tied().save();
    let options = || workspace.quick(4.0).embedding_bits(4.0);
    for (options, words) in [
        (options().head_bits(5.0), ["one matrix", "5 and 4"]),
        (options().keep_dense("lm_head"), ["one matrix", "dense"]),
        (options().keep_dense("embed_tokens"), ["embedding", "dense"]),
        (options().embedding_bits(9.0), ["embedding", "1 to 8"]),
    ] {
        assert_mentions(workspace.quantize("q", &options).unwrap_err(), &words);
    }
    assert!((workspace.quantize("q", &options()).unwrap().head_bits_per_weight.unwrap() - 4.0).abs() < 0.03);
}

#[test]
fn a_saved_head_is_not_taken_for_a_tied_matrix() {
    let workspace = Tiny::new("llama").tied().save();
    let stop_at_head = |event| match event {
        Event::Progress(progress) if progress.step == "quantizing the output head" => progress.cancel(),
        _ => {}
    };
    let alone = workspace.quick(4.0).keep_dense("embed_tokens");
    quantize(&workspace.open("dense"), workspace.at("q"), &alone, stop_at_head).unwrap_err();
    ["q", "whole"].iter().for_each(|name| drop(workspace.quantize(name, &workspace.quick(4.0)).unwrap()));
    assert!(contents(&workspace.at("q")) == contents(&workspace.at("whole")));
}
