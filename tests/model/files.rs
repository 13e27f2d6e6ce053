//! The files beside a model's weights.

use std::fs::{self, File};

use watersic::model::{Checkpoint, DequantizeOptions, dequantize};

use crate::common::*;
use crate::tiny::*;

#[test]
fn all_that_is_not_weights_reaches_the_output() {
    let workspace = Tiny::new("llama").save();
    let kept =
        ["tokenization_own.py", "additional_chat_templates/tool_use.jinja", "USE_POLICY.md", "vocab.bin", "a.json"];
    let left = [
        "pytorch_model.bin",
        "pytorch_model.bin.index.json",
        "m.Q4_0.GGUF",
        ".env",
        ".git/HEAD",
        "__pycache__/a.pyc",
        "original/params.json",
        "original/deep/consolidated.00.pth",
        "old.partial/watersic.lock",
    ];
    kept.iter().chain(&left).for_each(|name| workspace.put(&format!("dense/{name}"), format!("{name}\r\né")));
    File::create(workspace.at("dense/data.jsonl")).unwrap().set_len(300 << 20).unwrap();

    // An output inside the model's folder is not copied into itself.
    let report = workspace.quantize("dense/q", &workspace.quick(4.0)).unwrap();
    assert_mentions(report.warnings.concat(), &["data.jsonl is left out"]);
    let back = dequantize(&workspace.open("dense/q"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
    for (folder, size) in [("dense/q", report.file_bytes), ("back", back.file_bytes)] {
        let mut files = contents(&workspace.at(folder));
        assert_eq!(files.values().map(Vec::len).sum::<usize>() as u64, size);
        kept.iter().for_each(|name| assert_eq!(files.remove(*name).unwrap(), format!("{name}\r\né").as_bytes()));
        files.retain(|name, _| !name.starts_with("model"));
        assert!(files.keys().eq(["config.json", "tokenizer.json", "tokenizer_config.json"]), "{:?}", files.keys());
    }
    let (listing, _) = succeeds(&mut workspace.command("inspect dense/q --json"));
    assert_mentions(listing, &[&format!("\"file_bytes\": {},", report.file_bytes)]);
}

#[test]
fn an_adapter_is_named_and_left_out() {
    let workspace = Tiny::new("llama").save();
    workspace.put("dense/adapter_config.json", r#"{"base_model_name_or_path": "owner/base"}"#);
    workspace.put("dense/adapter_model.safetensors", "");
    for line in [
        "quantize dense --samples 2 --context 9 --codebook int -o q",
        "eval q --reference dense --text text --samples 1 --context 9",
        "generate dense --prompt a --max-tokens 1",
        "logits dense --prompt a -o logits",
    ] {
        assert_mentions(succeeds(&mut workspace.command(line)).1, &["adapter_config.json", "merge_and_unload"]);
    }
    assert!(contents(&workspace.at("q")).keys().all(|name| !name.contains("adapter")));
    for name in ["model.safetensors", "config.json"] {
        fs::remove_file(workspace.at("dense").join(name)).unwrap();
        assert_mentions(Checkpoint::open(workspace.at("dense")).unwrap_err(), &["adapter", "owner/base"]);
    }
}

#[test]
fn a_guess_at_the_encoding_of_a_template_is_announced() {
    let workspace = Tiny::new("llama").save();
    assert!(workspace.open("dense").warnings().is_empty());
    workspace.put("dense/chat_template.jinja", b"caf\xe9 {{ messages[0].content }}");
    assert_mentions(workspace.open("dense").warnings().concat(), &["chat_template.jinja", "Windows-1252"]);
}
