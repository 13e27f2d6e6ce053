//! The files beside a model's weights, and what its config says about them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};
use watersic::model::{Checkpoint, DequantizeOptions, dequantize};

use crate::common::*;
use crate::tiny::*;

fn edit_config(workspace: &Workspace, folder: &str, key: &str, value: Value) {
    let name = format!("{folder}/config.json");
    let mut config = workspace.json(&name);
    config[key] = value;
    workspace.put(&name, config.to_string());
}

#[test]
fn only_what_belongs_to_the_model_reaches_the_output() {
    let workspace = Tiny::new("llama").save();
    let kept = [
        ("additional_chat_templates/tool_use.jinja", "é\r\n"),
        ("LICENSE", "Free."),
        ("README.md", "![scores](assets/scores.png)"),
        ("assets/scores.png", "picture"),
        (
            "preprocessor_config.json",
            r#"{"auto_map": {"AutoProcessor": "own.Processor"}, "labels_file": "labels.csv"}"#,
        ),
        ("labels.csv", "a,b"),
        ("own.py", "from .helpers import x\nNAMES = {\"vocab_file\": \"own.vocab\"}\nKEY = \"key.txt\""),
        ("helpers.py", "x = 1"),
        ("own.vocab", "a"),
        ("modules.json", r#"[{"path": ""}, {"path": "2_Dense"}]"#),
        ("2_Dense/config.json", "{}"),
        ("2_Dense/model.safetensors", "weights"),
    ];
    let left = ["key.txt", "train.py", "train.jsonl", "assets/face.png", "2_Dense/log.txt", "value_head.safetensors"];
    let unnamed = ["wandb/run/config.json", "original/tokenizer.model", ".env", "old.partial/watersic.lock"];
    kept.iter().for_each(|(name, text)| workspace.put(&format!("dense/{name}"), text));
    left.iter().chain(&unnamed).for_each(|name| workspace.put(&format!("dense/{name}"), "private"));
    symlink(workspace.at("text"), workspace.at("dense/NOTICE")).unwrap();

    // An output inside the model's folder is not copied into itself.
    let report = workspace.quantize("dense/q", &workspace.quick(4.0)).unwrap();
    assert_mentions(report.warnings.concat(), &[&left[..], &["left behind", "wandb/", "NOTICE"]].concat());
    let back = dequantize(&workspace.open("dense/q"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
    for (folder, size) in [("dense/q", report.file_bytes), ("back", back.file_bytes)] {
        let mut files = contents(&workspace.at(folder));
        assert_eq!(files.values().map(Vec::len).sum::<usize>() as u64, size);
        kept.iter().for_each(|(name, text)| assert_eq!(files.remove(*name).unwrap(), text.as_bytes()));
        let rest = ["config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"];
        assert!(files.keys().eq(rest), "{:?}", files.keys());
    }
    let (listing, _) = succeeds(&mut workspace.command("inspect dense/q --json"));
    assert_mentions(listing, &[&format!("\"file_bytes\": {},", report.file_bytes)]);

    symlink(workspace.at("text"), workspace.at("dense/merges.txt")).unwrap();
    assert_mentions(workspace.quantize("r", &workspace.quick(4.0)).unwrap_err(), &["merges.txt", "is a link"]);
}

#[test]
fn nothing_becomes_more_widely_readable() {
    let workspace = Tiny::new("llama").save();
    let set = |name: &str, mode| fs::set_permissions(workspace.at(name), fs::Permissions::from_mode(mode)).unwrap();
    let others = |name: &str| fs::metadata(workspace.at(name)).unwrap().permissions().mode() & 0o077;
    set("dense/tokenizer.json", 0o600);
    set("dense/model.safetensors", 0o640);
    workspace.quantize("q", &workspace.quick(4.0)).unwrap();
    assert_eq!([others("q/tokenizer.json"), others("q/model.safetensors") & 0o007], [0, 0]);
    assert_eq!(others("q/tokenizer_config.json"), others("dense/tokenizer_config.json"));

    set("q", 0o700);
    dequantize(&workspace.open("q"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
    assert!(contents(&workspace.at("back")).keys().all(|name| others(&format!("back/{name}")) == 0));
}

#[test]
fn an_adapter_is_merged_as_the_weights_are_read() {
    let (mut tiny, name) = (Tiny::new("llama").tied(), "model.layers.1.mlp.down_proj");
    let workspace = tiny.save();
    let n = workspace.json("dense/config.json")["hidden_size"].as_u64().unwrap() as usize;
    let weights = tiny.values(&format!("{name}.weight"));
    let k = weights.len() / n;
    let (a, b) = (gaussian(1, 2 * k), gaussian(2, n * 2));
    for (place, weight) in weights.iter_mut().enumerate() {
        let (row, column) = (place / k, place % k);
        *weight += 0.125 * (b[2 * row] * a[column] + b[2 * row + 1] * a[k + column]);
    }
    let merged = tiny.save();
    workspace.put(
        "tuned/adapter_config.json",
        r#"{"peft_type": "LORA", "lora_alpha": 0.25, "base_model_name_or_path": "owner/base"}"#,
    );
    let [of_a, of_b] = ["A", "B"].map(|factor| format!("base_model.model.{name}.lora_{factor}.weight"));
    save_tensors(&workspace.at("tuned/adapter_model.safetensors"), &[(&of_a, &[2, k], &a), (&of_b, &[n, 2], &b)]);

    let expected = merged.logits("dense");
    assert!(relative_error(&workspace.logits("dense"), &expected) > 0.2);
    let line = "quantize dense --bits 8 --keep-dense lm_head --samples 4 --context 32 -o q";
    succeeds(&mut workspace.command(&format!("{line} --adapter tuned")));
    succeeds(&mut merged.command(line));
    let errors = [&workspace, &merged].map(|one| relative_error(&one.logits("q"), &expected));
    assert!(errors[0] < 1.5 * errors[1] && errors[1] < 0.1, "{errors:?}");
    assert_mentions(workspace.open("q").adapter(workspace.at("tuned")).unwrap_err(), &["quantized", "--adapter"]);
    assert_mentions(workspace.open("dense").adapter(workspace.at("q")).unwrap_err(), &["adapter_config.json"]);

    for name in ["adapter_config.json", "adapter_model.safetensors"] {
        fs::copy(workspace.at("tuned").join(name), workspace.at("dense").join(name)).unwrap();
    }
    assert!(relative_error(&workspace.logits("dense"), &expected) < 1e-4);
    assert_mentions(workspace.open("dense").adapter(workspace.at("tuned")).unwrap_err(), &["adapter of its own"]);
    for name in ["model.safetensors", "config.json"] {
        fs::remove_file(workspace.at("dense").join(name)).unwrap();
        assert_mentions(Checkpoint::open(workspace.at("dense")).unwrap_err(), &["adapter", "owner/base"]);
    }
}

#[test]
fn other_arithmetic_under_a_known_type_is_refused() {
    for (key, value) in [("auto_map", json!({"AutoModelForCausalLM": "own.Model"})), ("is_causal", json!(false))] {
        let workspace = Tiny::new("llama").save();
        edit_config(&workspace, "dense", key, value);
        for line in ["quantize dense -o q", "eval dense --text text", "generate dense --prompt a"] {
            assert_mentions(fails(&mut workspace.command(line)), &[key, "python -m watersic"]);
        }
    }
}

#[test]
fn a_template_in_a_code_page_is_refused() {
    let workspace = Tiny::new("llama").save();
    workspace.put("dense/additional_chat_templates/a.jinja", b"\ncaf\xe9 {{ messages[0].content }}");
    assert_mentions(workspace.quantize("q", &workspace.quick(4.0)).unwrap_err(), &["a.jinja", "line 2", "UTF-8"]);
}

#[test]
fn the_weights_that_the_config_names_are_taken() {
    let mut tiny = Tiny::new("llama");
    let workspace = tiny.save();
    tiny.values("model.norm.weight").iter_mut().for_each(|value| *value *= -1.0);
    let tuned = tiny.save();
    fs::copy(tuned.at("dense/model.safetensors"), workspace.at("dense/tuned.safetensors")).unwrap();
    edit_config(&workspace, "dense", "transformers_weights", json!("tuned.safetensors"));
    assert_eq!(workspace.logits("dense"), tuned.logits("dense"));
    workspace.quantize("q", &workspace.quick(8.0)).unwrap();
    assert!(relative_error(&workspace.logits("q"), &tuned.logits("dense")) < 0.2);
}

#[test]
fn strings_in_a_config_and_in_a_printed_command_come_out_as_they_went_in() {
    let workspace = Tiny::new("llama").save();
    let text = fs::read_to_string(workspace.at("dense/config.json")).unwrap();
    workspace.put("dense/config.json", text.replacen('{', "{\"odd\": [\"\u{fdd0}n1\", \"a\\ud800\", NaN],", 1));
    workspace.quantize("q", &workspace.quick(4.0)).unwrap();
    let written: String = fs::read_to_string(workspace.at("q/config.json")).unwrap().split_whitespace().collect();
    assert_mentions(written, &[r#""odd":["\ufdd0n1","a\ud800",NaN]"#]);

    workspace.put("dense/config.json", r#"{"model_type": "other"}"#);
    assert_mentions(fails(workspace.command("quantize dense -o").arg("it's\n")), &[r"-o $'it\'s\n'"]);
}

#[test]
fn a_packed_folder_of_any_family_is_inspected() {
    let workspace = Tiny::new("llama").tied().save();
    workspace.quantize("q", &workspace.quick(4.0)).unwrap();
    let before = succeeds(&mut workspace.command("inspect q")).0;
    edit_config(&workspace, "q", "model_type", json!("granite"));
    let after = succeeds(&mut workspace.command("inspect q")).0;
    assert_eq!(after.rsplit_once("in all").unwrap().0, before.rsplit_once("in all").unwrap().0);
}

#[test]
fn a_model_whose_file_is_cut_gives_an_error() {
    let workspace = Tiny::new("llama").save();
    let model = workspace.model("dense");
    workspace.put("dense/model.safetensors", "");
    assert_mentions(model.logits(&[1, 2]).unwrap_err(), &["model.safetensors", "overwritten or cut"]);
}
