//! GGUF files, written here as llama.cpp's converter writes them.

use std::collections::BTreeMap;
use std::fs;
use std::io::Cursor;
use std::ops::ControlFlow;

use candle_core::quantized::gguf_file::{self, Value};
use candle_core::quantized::{GgmlDType, QTensor};
use candle_core::{Device, Tensor};
use serde_json::json;
use watersic::model::{Checkpoint, DequantizeOptions, GenerateOptions, Model, StopReason, dequantize, quantize};

use crate::common::*;
use crate::tiny::*;

const RENAMES: [(&str, &str); 13] = [
    ("model.embed_tokens", "token_embd"),
    ("model.norm", "output_norm"),
    ("lm_head", "output"),
    ("model.layers", "blk"),
    ("input_layernorm", "attn_norm"),
    ("post_attention_layernorm", "ffn_norm"),
    ("self_attn.q_proj", "attn_q"),
    ("self_attn.k_proj", "attn_k"),
    ("self_attn.v_proj", "attn_v"),
    ("self_attn.o_proj", "attn_output"),
    ("mlp.gate_proj", "ffn_gate"),
    ("mlp.up_proj", "ffn_up"),
    ("mlp.down_proj", "ffn_down"),
];

fn text(text: &str) -> Value {
    Value::String(text.into())
}

fn strings(items: impl IntoIterator<Item = impl AsRef<str>>) -> Value {
    Value::Array(items.into_iter().map(|item| text(item.as_ref())).collect())
}

pub fn convert(tiny: &Tiny, kind: GgmlDType, changes: &[(&str, Value)]) -> Vec<u8> {
    let mut metadata = metadata(tiny);
    metadata.extend(changes.iter().cloned());
    write(tiny, kind, &metadata)
}

fn metadata<'a>(tiny: &Tiny) -> BTreeMap<&'a str, Value> {
    let kinds = (0..pieces().len() as u32).map(|id| Value::I32(if id == BOS || id == EOS { 3 } else { 1 }));
    BTreeMap::from([
        ("general.architecture", text("llama")),
        ("general.alignment", Value::U32(32)),
        ("llama.block_count", Value::U32(BLOCKS as u32)),
        ("llama.context_length", Value::U32(256)),
        ("llama.embedding_length", Value::U32(HIDDEN as u32)),
        ("llama.feed_forward_length", Value::U64(INTERMEDIATE as u64)),
        ("llama.attention.head_count", Value::U32(4)),
        ("llama.attention.head_count_kv", Value::U32(2)),
        ("llama.attention.layer_norm_rms_epsilon", Value::F32(1e-5)),
        ("llama.rope.freq_base", Value::F32(tiny.config["rope_theta"].as_f64().unwrap() as f32)),
        ("tokenizer.ggml.model", text("gpt2")),
        ("tokenizer.ggml.pre", text("llama-bpe")),
        ("tokenizer.ggml.tokens", strings(pieces())),
        ("tokenizer.ggml.token_type", Value::Array(kinds.collect())),
        ("tokenizer.ggml.merges", strings(MERGES.map(|(left, right)| format!("{left} {right}")))),
        ("tokenizer.ggml.bos_token_id", Value::U32(BOS)),
        ("tokenizer.ggml.eos_token_id", Value::U32(EOS)),
        ("tokenizer.chat_template", text(TEMPLATE)),
    ])
}

fn write(tiny: &Tiny, kind: GgmlDType, metadata: &BTreeMap<&str, Value>) -> Vec<u8> {
    let tensors = tiny.tensors.iter().map(|(name, (shape, values))| {
        let mut tensor = Tensor::from_slice(values, &shape[..], &Device::Cpu).unwrap();
        if name.contains("q_proj") || name.contains("k_proj") {
            tensor = tensor.reshape(((), 2, 16, HIDDEN)).unwrap().transpose(1, 2).unwrap().reshape(&shape[..]).unwrap();
        }
        let name = RENAMES.iter().fold(name.clone(), |name, (from, to)| name.replace(from, to));
        (name, QTensor::quantize(&tensor, if shape.len() == 2 { kind } else { GgmlDType::F32 }).unwrap())
    });
    let (tensors, mut file) = (tensors.collect::<Vec<_>>(), Cursor::new(Vec::new()));
    let metadata: Vec<_> = metadata.iter().map(|(key, value)| (*key, value)).collect();
    gguf_file::write(
        &mut file,
        &metadata,
        &tensors.iter().map(|(name, tensor)| (&name[..], tensor)).collect::<Vec<_>>(),
    )
    .unwrap();
    file.into_inner()
}

/// The folder `dense`, and beside it the same model as `m.gguf`.
fn both(tiny: &Tiny, kind: GgmlDType, changes: &[(&str, Value)]) -> Workspace {
    let workspace = tiny.save();
    fs::write(workspace.at("m.gguf"), convert(tiny, kind, changes)).unwrap();
    workspace
}

#[test]
fn a_gguf_file_is_the_model_that_it_was_converted_from() {
    for (tiny, kind, tolerance) in [
        (Tiny::new("llama"), GgmlDType::F32, 0.0),
        (Tiny::new("llama").tied(), GgmlDType::F16, 0.0),
        (Tiny::new("llama"), GgmlDType::BF16, 0.0),
        (Tiny::new("llama").tied(), GgmlDType::Q8_0, 0.04),
    ] {
        let workspace = both(&tiny, kind, &[]);
        let expected = workspace.logits("dense");
        assert!(relative_error(&workspace.logits("m.gguf"), &expected) <= tolerance, "{kind:?}");
        quantize(&workspace.open("m.gguf"), workspace.at("q"), &workspace.options(8.0).head_bits(8.0), drop).unwrap();
        dequantize(&workspace.open("q"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
        assert!(relative_error(&workspace.logits("back"), &expected) < 0.1, "{kind:?}");
        assert_eq!(fs::read_to_string(workspace.at("back/chat_template.jinja")).unwrap(), TEMPLATE);
    }
}

#[test]
fn generation_stops_at_the_end_of_a_turn() {
    let answer = |changes: &[(&str, Value)]| {
        let workspace = both(&Tiny::new("llama"), GgmlDType::F32, changes);
        let options = GenerateOptions::new().temperature(0.0).max_tokens(3);
        let model = Model::load(&workspace.open("m.gguf")).unwrap();
        model.generate("the", &options, |_| ControlFlow::Continue(())).unwrap()
    };
    let free = answer(&[]);
    assert_eq!(free.stop_reason, StopReason::MaxTokens);
    let stopped = answer(&[("tokenizer.ggml.eot_token_id", Value::U32(free.token_ids[0]))]);
    assert!(stopped.stop_reason != StopReason::MaxTokens && stopped.token_ids.len() <= 1);
}

#[test]
fn rope_scaling_is_recovered() {
    let yarn = Tiny::new("llama")
        .with(json!({"rope_scaling": {"type": "yarn", "factor": 4, "original_max_position_embeddings": 64}}));
    let changes = [
        ("llama.rope.scaling.type", text("yarn")),
        ("llama.rope.scaling.factor", Value::F32(4.0)),
        ("llama.rope.scaling.original_context_length", Value::U32(64)),
    ];
    let workspace = both(&yarn, GgmlDType::F32, &changes);
    assert_eq!(workspace.logits("m.gguf"), workspace.logits("dense"));

    let mut llama3 = Tiny::new("llama").with(json!({"rope_theta": 500_000.0, "rope_scaling": {
        "rope_type": "llama3", "factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0,
        "original_max_position_embeddings": 8192,
    }}));
    let divisor = |pair: i32| {
        let wavelength = std::f32::consts::TAU * 500_000_f32.powf(pair as f32 / 16.0);
        let smooth = ((8192.0 / wavelength - 1.0) / 3.0).clamp(0.0, 1.0);
        1.0 / ((1.0 - smooth) / 32.0 + smooth)
    };
    llama3.tensors.insert("rope_freqs.weight".into(), (vec![16], (0..16).map(divisor).collect()));
    let workspace = both(&llama3, GgmlDType::F32, &[]);
    assert_eq!(workspace.logits("m.gguf"), workspace.logits("dense"));
    llama3.values("rope_freqs.weight")[0] = 2.0;
    assert_mentions(Checkpoint::open(both(&llama3, GgmlDType::F32, &[]).at("m.gguf")).unwrap_err(), &["rope_freqs"]);
}

#[test]
fn each_kind_of_tokenizer_splits_text_by_its_own_rule() {
    let tokens = |changes: &[(&str, Value)], text: &str| {
        both(&Tiny::new("llama"), GgmlDType::F16, changes).model("m.gguf").tokenize(text).unwrap()
    };
    let pre = |name| [("tokenizer.ggml.pre", text(name))];
    assert_eq!(tokens(&pre("llama-bpe"), "the 3312</s>"), [BOS, 259, 32, 51, 51, 49, 50, EOS]);
    assert_eq!(tokens(&pre("gpt-2"), "the 3312"), [259, 32, 51, 51, 260]);
    assert_eq!(tokens(&pre("smollm"), "the 12"), [259, 32, 49, 50]);
    assert_eq!(tokens(&pre("tekken"), "the 12"), [BOS, 259, 32, 49, 50]);

    let pieces = ["<unk>", "<s>", "<0x21>", "▁", "a", "b", "c", "ab", "bc", "▁a"];
    let sentence_piece = [
        ("tokenizer.ggml.model", text("llama")),
        ("tokenizer.ggml.tokens", strings(pieces)),
        ("tokenizer.ggml.token_type", Value::Array([2, 3, 6, 1, 1, 1, 1, 1, 1, 1].map(Value::I32).into())),
        ("tokenizer.ggml.scores", Value::Array([0, 0, 0, 9, 9, 9, 9, 2, 1, 3].map(|s| Value::F32(-s as f32)).into())),
        ("tokenizer.ggml.bos_token_id", Value::U32(1)),
    ];
    assert_eq!(tokens(&sentence_piece, "abc ab!?"), [1, 9, 8, 3, 7, 2, 0]);
    assert_eq!(tokens(&sentence_piece, "c<s>a"), [1, 3, 6, 1, 9]);
}

#[test]
fn other_and_damaged_files_are_refused_by_name() {
    let (tiny, workspace) = (Tiny::new("llama"), Tiny::new("llama").save());
    let changed = |key, value| convert(&tiny, GgmlDType::F16, &[(key, value)]);
    let whole = convert(&tiny, GgmlDType::F16, &[]);
    let patched = |place: usize, bytes: &[u8]| [&whole[..place], bytes, &whole[place + bytes.len()..]].concat();
    // After a tensor's name come its rank, two sizes and its type.
    let shape = whole.windows(17).position(|name| name == b"token_embd.weight").unwrap() + 17 + 4;
    for (bytes, words) in [
        (changed("general.architecture", text("phi3")), &["phi3", "layer file"][..]),
        (changed("llama.expert_count", Value::U32(8)), &["experts"]),
        (changed("split.count", Value::U16(3)), &["split"]),
        (changed("llama.block_count", Value::U32(u32::MAX)), &["4294967295"]),
        (changed("llama.rope.dimension_count", Value::U32(16)), &["dimension_count"]),
        (changed("general.alignment", Value::U32(0)), &["alignment"]),
        (whole[..whole.len() - 100].to_vec(), &["truncated"]),
        (changed("long", Value::Array(vec![Value::U8(0); 3_000_000])), &["header", "3000000 values"]),
        (whole[..500].to_vec(), &["truncated"]),
        (patched(8, &[0xff; 8]), &["header", "damaged"]),
        (patched(shape, &[0x80; 16]), &["token_embd", "does not fit"]),
        (patched(shape + 16, &[23]), &["type 23", "not supported"]),
        (b"version https://git-lfs.github.com/spec/v1".to_vec(), &["Git LFS"]),
    ] {
        fs::write(workspace.at("m.gguf"), bytes).unwrap();
        assert_mentions(Checkpoint::open(workspace.at("m.gguf")).unwrap_err(), words);
    }
}

#[test]
fn a_split_file_is_read_from_any_of_its_parts() {
    let tiny = Tiny::new("llama");
    let (workspace, name) = (tiny.save(), |part: usize| format!("m-{:05}-of-00003.gguf", part + 1));
    for part in 0..3 {
        let mut metadata = if part == 0 { metadata(&tiny) } else { BTreeMap::new() };
        metadata.insert("split.no", Value::U16(part as u16));
        metadata.insert("split.count", Value::U16(3));
        metadata.insert("split.tensors.count", Value::I32(tiny.tensors.len() as i32));
        let share =
            Tiny { config: json!({}), tensors: tiny.tensors.clone().into_iter().skip(part).step_by(3).collect() };
        workspace.put(&name(part), write(&share, GgmlDType::F32, &metadata));
    }
    for part in [0, 2] {
        assert_eq!(workspace.logits(&name(part)), workspace.logits("dense"));
    }
    let refusal = || Checkpoint::open(workspace.at(&name(0))).unwrap_err();
    fs::rename(workspace.at(&name(2)), workspace.at(&name(1))).unwrap();
    assert_mentions(refusal(), &[&name(1), "not part 2 of 3"]);
    fs::remove_file(workspace.at(&name(1))).unwrap();
    assert_mentions(refusal(), &[&name(1), "missing"]);
}

#[test]
fn how_text_is_split_is_not_guessed() {
    let tiny = Tiny::new("llama");
    let (workspace, mut metadata) = (both(&tiny, GgmlDType::F16, &[]), metadata(&tiny));
    assert!(workspace.open("m.gguf").warnings().is_empty());
    metadata.remove("tokenizer.ggml.pre");
    workspace.put("m.gguf", write(&tiny, GgmlDType::F16, &metadata));
    for line in ["generate m.gguf --prompt a --max-tokens 1", "quantize m.gguf -o q"] {
        assert_mentions(fails(&mut workspace.command(line)), &["tokenizer.ggml.pre", "unknown"]);
    }
}
