//! Modules by name from a folder, and the example's Llama.

use std::fs;

use candle_core::{DType, Device, Module, Tensor};
use candle_nn::VarBuilder;
use candle_nn::var_builder::Shard;
use serde_json::json;
use tempfile::TempDir;
use watersic::candle::{self, PackedExperts, embedding, embedding_shard, linear, linear_group, linear_shard};
use watersic::format::{self, FileWriter};
use watersic::model::{Checkpoint, Model};
use watersic::{Activation, Codebook, Expert, PackedLayer};

use crate::common::*;
use crate::example::Llama;
use crate::{tensor, values};

const WIDTH: usize = 64;
const INNER: usize = 96;
const WORDS: usize = 140;

/// A layer whose outputs are about as large as its inputs.
fn layer(seed: u64, n: usize, k: usize) -> PackedLayer {
    let weights: Vec<f32> = gaussian(seed, n * k).iter().map(|weight| weight / (k as f32).sqrt()).collect();
    let identity: Vec<f64> = (0..k * k).map(|place| f64::from(place % (k + 1) == 0)).collect();
    let covariance = watersic::encode::Covariance::from_matrix(k, &identity).unwrap();
    let options = watersic::encode::Options::new(4.0).codebook(Codebook::Int);
    watersic::encode::encode(&weights, &covariance, &options).unwrap().layer
}

/// A Llama of one block, whose `k_proj` is dense, beside some modules that it does not use.
fn saved() -> TempDir {
    let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
    let block = |name: &str| format!("model.layers.0.{name}");
    let mut layers = vec![("model.embed_tokens".into(), WORDS, WIDTH), ("packed".into(), INNER, WIDTH)];
    layers.extend(
        [("self_attn.q_proj", WIDTH, WIDTH), ("self_attn.v_proj", 32, WIDTH)].map(|(name, n, k)| (block(name), n, k)),
    );
    layers.extend(
        [("self_attn.o_proj", WIDTH, WIDTH), ("mlp.down_proj", WIDTH, INNER)].map(|(name, n, k)| (block(name), n, k)),
    );
    layers.extend(["mlp.gate_proj", "mlp.up_proj"].map(|name| (block(name), INNER, WIDTH)));
    for expert in 0..2 {
        layers.extend(
            [(1, INNER, WIDTH), (2, WIDTH, INNER), (3, INNER, WIDTH)]
                .map(|(w, n, k)| (format!("experts.{expert}.w{w}"), n, k)),
        );
    }
    for (seed, (name, n, k)) in (0..).zip(layers) {
        writer.add_layer(&name, &layer(seed, n, k)).unwrap();
    }
    let mut dense = vec![
        (block("self_attn.k_proj.weight"), vec![32, WIDTH], 0.1),
        ("dense.weight".into(), vec![INNER, WIDTH], 0.1),
    ];
    dense.extend(["packed.bias", "dense.bias"].map(|name| (name.into(), vec![INNER], 1.0)));
    let norms = [block("input_layernorm"), block("post_attention_layernorm"), "model.norm".into()];
    dense.extend(norms.map(|name| (format!("{name}.weight"), vec![WIDTH], 1.0)));
    for (seed, (name, shape, scale)) in (50..).zip(dense) {
        let values: Vec<f32> = gaussian(seed, shape.iter().product()).iter().map(|value| scale * value).collect();
        writer.add_tensor(&name, format::Tensor::new(&shape, &values).unwrap()).unwrap();
    }
    writer.save_packed(folder.path().join("model.safetensors")).unwrap();
    let config = json!({
        "model_type": "llama", "hidden_size": WIDTH, "intermediate_size": INNER, "num_hidden_layers": 1,
        "num_attention_heads": 4, "num_key_value_heads": 2, "vocab_size": WORDS, "rms_norm_eps": 1e-5,
        "rope_theta": 500.0, "max_position_embeddings": 64, "tie_word_embeddings": true,
        "quantization_config": {
            "quant_method": "watersic", "format_version": 2, "packed_embeddings": ["model.embed_tokens"],
        },
    });
    fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
    let words = json!({"model": {"type": "WordLevel", "vocab": {"a": 0}, "unk_token": "a"}});
    fs::write(folder.path().join("tokenizer.json"), words.to_string()).unwrap();
    folder
}

fn opened(device: &Device) -> (TempDir, VarBuilder<'static>, Tensor) {
    let folder = saved();
    let vb = candle::var_builder(folder.path(), DType::F32, device).unwrap();
    (folder, vb, tensor(&gaussian(99, 3 * WIDTH), &[3, WIDTH], DType::F32, device))
}

#[track_caller]
fn assert_close(found: &Tensor, expected: &Tensor) {
    assert_eq!(found.dims(), expected.dims());
    assert!(relative_error(&values(found), &values(expected)) < 3e-3);
}

fn of_ranks(dim: usize, output: impl Fn(Shard) -> candle_core::Result<Tensor>) -> [Tensor; 2] {
    [0, 1].map(|rank| output(Shard { dim, rank, world_size: 2 }).unwrap().to_device(&Device::Cpu).unwrap())
}

pub fn the_ranks_slices_make_the_whole(device: &Device) {
    let (_folder, vb, x) = opened(device);
    let ids = Tensor::new(&[0_u32, 95, 47, 48, 70], device).unwrap();
    for (name, table, words) in [("packed", "model.embed_tokens", WORDS), ("dense", "dense", INNER)] {
        // candle's own modules get a packed layer expanded.
        let whole = candle_nn::linear(WIDTH, INNER, vb.pp(name)).unwrap().forward(&x).unwrap();
        assert_close(&linear(WIDTH, INNER, vb.pp(name)).unwrap().forward(&x).unwrap(), &whole);
        let halves = of_ranks(0, |shard| linear_shard(WIDTH, INNER, true, shard, vb.pp(name))?.forward(&x));
        assert_close(&Tensor::cat(&halves, 1).unwrap(), &whole);
        let half = |shard: Shard| x.narrow(1, shard.rank * WIDTH / 2, WIDTH / 2)?.contiguous();
        let [a, b] = of_ranks(1, |shard| linear_shard(WIDTH, INNER, true, shard, vb.pp(name))?.forward(&half(shard)?));
        assert_close(&(a + b).unwrap(), &whole);

        let whole = candle_nn::embedding(words, WIDTH, vb.pp(table)).unwrap().forward(&ids).unwrap();
        assert_close(&embedding(words, WIDTH, vb.pp(table)).unwrap().forward(&ids).unwrap(), &whole);
        let rows = |shard| embedding_shard(words, WIDTH, shard, vb.pp(table))?.forward(&ids);
        let [a, b] = of_ranks(0, rows);
        assert_close(&(a + b).unwrap(), &whole);
        assert_close(&Tensor::cat(&of_ranks(1, rows), 1).unwrap(), &whole);
    }
}

pub fn a_group_may_mix_packed_and_dense_layers(device: &Device) {
    let ((_folder, vb, x), names) = (opened(device), ["packed", "packed", "dense", "packed"]);
    let group = linear_group(WIDTH, &names.map(|name| (name, INNER)), true, Shard::default(), vb.clone()).unwrap();
    let apart = names.map(|name| candle_nn::linear(WIDTH, INNER, vb.pp(name)).unwrap().forward(&x).unwrap());
    assert_close(&group.forward(&x).unwrap(), &Tensor::cat(&apart, 1).unwrap());
}

pub fn a_folder_gives_its_experts(device: &Device) {
    let (folder, vb, x) = opened(device);
    let file = format::PackedFile::open(folder.path().join("model.safetensors")).unwrap();
    let layers = [0, 1].map(|expert| [1, 3, 2].map(|w| file.layer(&format!("experts.{expert}.w{w}")).unwrap()));
    let by_hand = layers.each_ref().map(|[gate, up, down]| Expert::new(Some(gate), up, down));
    let ids = Tensor::new(&[[1_u32, 0], [0, 0], [1, 7]], device).unwrap();
    let shares = tensor(&[0.7, 0.3, 0.5, 0.1, 0.9, 0.1], &[3, 2], DType::F32, device);
    let whole = PackedExperts::new(&by_hand, Activation::Silu, device).unwrap().forward(&x, &ids, &shares).unwrap();
    let [a, b] =
        of_ranks(0, |shard| candle::experts(2, Activation::Silu, shard, vb.pp("experts"))?.forward(&x, &ids, &shares));
    assert_close(&(a + b).unwrap(), &whole);
}

pub fn what_does_not_fit_is_named(device: &Device) {
    let (folder, vb, _) = opened(device);
    assert_mentions(linear(WIDTH, 95, vb.pp("packed")).unwrap_err(), &["`packed`", "(96, 64)", "(95, 64)"]);
    assert_mentions(linear(WIDTH, INNER, vb.pp("absent")).unwrap_err(), &["`absent.weight`", "missing"]);
    let too_few = candle::experts(1, Activation::Silu, Shard::default(), vb.pp("experts"));
    assert_mentions(too_few.unwrap_err(), &["more than 1 experts"]);
    let fifth = Shard { dim: 0, rank: 0, world_size: 5 };
    assert_mentions(linear_shard(WIDTH, INNER, false, fifth, vb.pp("packed")).unwrap_err(), &["96", "5 ranks"]);
    assert_mentions(
        candle::experts(2, Activation::Silu, Shard::default(), vb.pp("dense")).unwrap_err(),
        &["no packed experts"],
    );
    fs::write(
        folder.path().join("config.json"),
        r#"{"quantization_config": {"quant_method": "watersic", "format_version": 9}}"#,
    )
    .unwrap();
    assert_mentions(candle::var_builder(folder.path(), DType::F32, device).err().unwrap(), &["version 9"]);
}

pub fn the_example_gives_the_logits_of_the_crates_own_network(device: &Device) {
    let (folder, ids) = (saved(), [5_u32, 139, 64, 5, 17]);
    let expected = Model::load(&Checkpoint::open(folder.path()).unwrap()).unwrap().logits(&ids).unwrap();
    let mut llama = Llama::load(folder.path(), DType::F32, device).unwrap();
    let logits = |part: &[u32]| values(&llama.forward(&Tensor::new(part, device).unwrap()).unwrap());
    assert!(
        relative_error(&Vec::from_iter([&ids[..3], &ids[3..4], &ids[4..]].into_iter().flat_map(logits)), &expected)
            < 3e-3
    );
}
