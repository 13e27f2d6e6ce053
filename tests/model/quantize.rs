//! Quantizing a model: what it stores, how good it is, and what happens when it cannot finish.

use std::fs;

use serde_json::json;
use watersic::format::TensorFile;
use watersic::model::{Calibration, DequantizeOptions, Event, QuantizeOptions, dequantize, for_each_layer, quantize};
use watersic::{ErrorKind, FloatType};

use crate::common::*;
use crate::tiny::*;

#[test]
fn every_family_runs_as_its_dequantized_checkpoint_does() {
    for (family, codebook) in ["llama", "mistral", "qwen2", "qwen3"].into_iter().zip(CODEBOOKS.into_iter().cycle()) {
        let workspace = Tiny::new(family).save_as(FloatType::BF16, 1);
        let report = workspace.quantize("q", &workspace.options(5.0).codebook(codebook).shard_bytes(60_000)).unwrap();
        assert!(
            (report.bits_per_weight - 5.0).abs() < 0.02 && (report.head_bits_per_weight.unwrap() - 6.0).abs() < 0.02
        );
        assert_eq!(report.file_bytes as usize, contents(&workspace.at("q")).values().map(Vec::len).sum::<usize>());
        assert!(workspace.open("q").weight_files().len() > 3);
        let divergence = workspace.divergence("q");
        assert!(divergence > 0.0 && divergence < 0.03, "{family}: {divergence}");

        let options = DequantizeOptions::new().float_type(FloatType::F32);
        assert_eq!(
            dequantize(&workspace.open("q"), workspace.at("back"), &options).unwrap().layer_count,
            7 * BLOCKS + 1
        );
        assert!(!workspace.open("back").is_packed());
        assert_eq!(workspace.json("back/config.json"), workspace.json("dense/config.json"));
        assert!(relative_error(&workspace.logits("q"), &workspace.logits("back")) < 2e-3, "{family}");
    }
}

#[test]
fn a_bit_more_and_drift_correction_each_lower_the_divergence() {
    let workspace = Tiny::new("llama").save();
    let divergence = |name: &str, options: QuantizeOptions| {
        workspace
            .quantize(name, &options.calibration(workspace.calibration().samples(48)).keep_dense("lm_head"))
            .unwrap();
        workspace.divergence(name)
    };
    let (three, four) = (divergence("3", QuantizeOptions::new(3.0)), divergence("4", QuantizeOptions::new(4.0)));
    let uncorrected = divergence("plain", QuantizeOptions::new(3.0).drift_correction(false));
    assert!(four < 0.4 * three && three < 0.95 * uncorrected, "{four} {three} {uncorrected}");
}

#[test]
fn layers_that_matter_less_get_fewer_bits() {
    let mut tiny = Tiny::new("llama");
    tiny.values("model.layers.0.mlp.down_proj.weight").iter_mut().for_each(|weight| *weight /= 1000.0);
    let workspace = tiny.save();
    let report = workspace.quantize("q", &workspace.options(4.0)).unwrap();
    let rate = |name: &str| report.layers.iter().find(|layer| layer.name.contains(name)).unwrap().bits_per_weight;
    assert!((rate("0.mlp.up") - 3.25).abs() < 0.03 && rate("1.mlp.up") > 3.7, "{report:?}");
    assert!((report.bits_per_weight - 4.0).abs() < 0.02);
}

#[test]
fn a_layer_with_a_rate_of_its_own_stays_out_of_the_mean() {
    let workspace = Tiny::new("llama").save();
    let options = workspace.quick(3.0).bits_for("mlp", 7.0).bits_for("1.mlp.down_proj", 2.0).bits_for("lm_head", 4.5);
    let report = workspace.quantize("q", &options.keep_dense("gate_proj")).unwrap();
    for (part, count, expected) in [
        ("self_attn", 8, 3.0),
        ("up_proj", 2, 7.0),
        ("0.mlp.down", 1, 7.0),
        ("1.mlp.down", 1, 2.0),
        ("lm_head", 1, 4.5),
    ] {
        let layers: Vec<_> = report.layers.iter().filter(|layer| layer.name.contains(part)).collect();
        let weights: usize = layers.iter().map(|layer| layer.shape[0] * layer.shape[1]).sum();
        let rate = 8.0 * layers.iter().map(|layer| layer.bytes).sum::<usize>() as f64 / weights as f64;
        assert!(layers.len() == count && (rate - expected).abs() < 0.03, "{part}: {rate}");
    }
    assert_eq!(report.dense_modules.len(), BLOCKS);
}

#[test]
fn a_dequantized_config_names_the_type_that_was_asked_for() {
    for (key, written) in [("dtype", "dtype"), ("torch_dtype", "torch_dtype"), ("no type", "dtype")] {
        let workspace = Tiny::new("llama").with(json!({key: "bfloat16"})).save_as(FloatType::BF16, 1);
        workspace.quantize("q", &workspace.quick(4.0).keep_dense("lm_head")).unwrap();
        let options = DequantizeOptions::new().float_type(FloatType::F32);
        dequantize(&workspace.open("q"), workspace.at("back"), &options).unwrap();
        let mut expected = workspace.json("dense/config.json");
        expected[written] = "float32".into();
        assert_eq!(workspace.json("back/config.json"), expected);
    }
}

#[test]
fn the_config_changes_only_where_it_must() {
    let unknown =
        json!({"z": [1, {"y": 0.1}], "a": null, "rope_scaling": {"type": "linear", "factor": 2.0, "extra": 1}});
    let workspace = Tiny::new("llama").tied().with(unknown).save_as(FloatType::F16, 1);
    fs::write(workspace.at("dense/generation_config.json"), "{}").unwrap();
    workspace.quantize("packed", &workspace.options(3.5).head_bits(5.0).keep_dense("embed_tokens")).unwrap();
    workspace.quantize("kept", &workspace.options(3.5).keep_dense("lm_head").keep_dense("layers.?.mlp.d*")).unwrap();

    let mut expected = workspace.json("dense/config.json");
    expected["quantization_config"] = json!({
        "quant_method": "watersic", "format_version": 1, "bits": 3.5, "codebook": "trellis", "head_bits": null,
        "dense_modules": ["model.layers.0.mlp.down_proj", "model.layers.1.mlp.down_proj", "lm_head"],
    });
    assert_eq!(workspace.json("kept/config.json").to_string(), expected.to_string());
    expected["tie_word_embeddings"] = false.into();
    expected["quantization_config"]["head_bits"] = 5.0.into();
    expected["quantization_config"]["dense_modules"] = json!([]);
    assert_eq!(workspace.json("packed/config.json").to_string(), expected.to_string());

    let [dense, kept, packed] =
        ["dense", "kept", "packed"].map(|name| TensorFile::open(&workspace.open(name).weight_files()[0]).unwrap());
    for name in ["model.embed_tokens.weight", "model.norm.weight", "model.layers.1.mlp.down_proj.weight"] {
        assert_eq!(kept.tensor(name).unwrap(), dense.tensor(name).unwrap());
    }
    assert!(packed.contains("lm_head.weight") && !kept.contains("lm_head.weight"));
    for name in ["tokenizer.json", "tokenizer_config.json", "generation_config.json"] {
        assert_eq!(contents(&workspace.at("kept"))[name], contents(&workspace.at("dense"))[name]);
    }
}

#[test]
fn rope_settings_are_written_back_where_they_were() {
    for (key, rope) in [
        ("rope_parameters", json!({"rope_type": "yarn", "rope_theta": 5e5, "factor": 4.0})),
        (
            "rope_scaling",
            json!({"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}),
        ),
    ] {
        let workspace = Tiny::new("llama").with(json!({key: rope})).save();
        workspace.quantize("packed", &workspace.options(4.0)).unwrap();
        dequantize(&workspace.open("packed"), workspace.at("back"), &DequantizeOptions::new()).unwrap();
        assert_eq!(workspace.json("packed/config.json")[key], rope);
        assert_eq!(workspace.json("back/config.json"), workspace.json("dense/config.json"));
    }
}

#[test]
fn the_models_own_text_follows_the_seed_and_needs_the_tokenizer() {
    let workspace = Tiny::new("qwen3").save();
    let run = |name: &str, seed| {
        let calibration = Calibration::new().samples(6).context(50).seed(seed);
        assert_eq!(
            workspace.quantize(name, &QuantizeOptions::new(5.0).calibration(calibration)).unwrap().calibration_tokens,
            300
        );
        contents(&workspace.at(name))
    };
    assert!(run("a", 0) == run("b", 0) && contents(&workspace.at("a")) != run("c", 1));
    assert!(workspace.divergence("a") < 0.05);
    fs::remove_file(workspace.at("dense/tokenizer.json")).unwrap();
    assert_mentions(workspace.quantize("d", &QuantizeOptions::new(5.0)).unwrap_err(), &["no tokenizer.json"]);
}

/// Runs until `steps` steps are done. Returns how many were, and whether earlier work was used.
fn run_for(workspace: &Workspace, name: &str, options: &QuantizeOptions, steps: usize) -> (usize, bool) {
    let (mut done, mut resumed, mut fraction) = (0, false, 0.0);
    let notify = |event| match event {
        Event::Resumed => resumed = true,
        Event::Progress(progress) if !progress.step.contains("sampling") => {
            assert!(std::mem::replace(&mut fraction, progress.fraction) < progress.fraction);
            done += 1;
            if done == steps {
                progress.cancel();
            }
        }
        _ => {}
    };
    match quantize(&workspace.open("dense"), workspace.at(name), options, notify) {
        Ok(_) => assert!(!workspace.at(&format!("{name}.partial")).exists() && (done == 0 || fraction > 0.999)),
        Err(cause) => assert!(cause.kind() == ErrorKind::Cancelled && done == steps && !workspace.at(name).exists()),
    }
    (done, resumed)
}

#[test]
fn a_run_that_is_stopped_at_any_step_resumes_and_gives_the_same_bytes() {
    let workspace = Tiny::new("llama").save();
    let options = QuantizeOptions::new(3.0).calibration(Calibration::new().samples(6).context(40));
    let (steps, _) = run_for(&workspace, "whole", &options, usize::MAX);
    for stop in 1..=steps {
        let name = format!("stopped-{stop}");
        run_for(&workspace, &name, &options, stop);
        let (rest, resumed) = run_for(&workspace, &name, &options, usize::MAX);
        assert!(resumed && stop + rest <= steps + 2, "{rest} of {steps} steps were run after {stop}");
        assert!(contents(&workspace.at(&name)) == contents(&workspace.at("whole")), "stopped at step {stop}");
    }
    // Work saved under other settings is never mixed in.
    for (name, other) in [("rate", options.clone().keep_dense("up_proj")), ("file", workspace.options(3.0))] {
        run_for(&workspace, name, &other, steps - 1);
        run_for(&workspace, name, &options, usize::MAX);
        assert!(contents(&workspace.at(name)) == contents(&workspace.at("whole")), "{name}");
    }
}

#[test]
fn an_output_that_would_overwrite_anything_is_refused() {
    let workspace = Tiny::new("llama").save();
    let (before, options) = (contents(&workspace.at("dense")), workspace.options(4.0));
    for folder in ["full", "busy.partial"] {
        fs::create_dir(workspace.at(folder)).unwrap();
        fs::write(workspace.at(folder).join("notes"), "mine").unwrap();
    }
    for (name, cause) in [
        ("dense", "also the input"),
        ("full/../dense/", "also the input"),
        ("full", "holds other files (notes)"),
        ("busy", "holds other files (notes)"),
        ("q.GGUF", "not a GGUF file"),
        ("text", "not a folder"),
    ] {
        assert_mentions(workspace.quantize(name, &options).unwrap_err(), &[cause]);
    }
    assert!(contents(&workspace.at("dense")) == before);
    assert!(["full", "busy.partial"].iter().all(|folder| contents(&workspace.at(folder)).into_keys().eq(["notes"])));

    fs::create_dir(workspace.at("empty")).unwrap();
    let rival = |_| assert_mentions(workspace.quantize("empty", &options).unwrap_err(), &["another watersic process"]);
    quantize(&workspace.open("dense"), workspace.at("empty"), &options, rival).unwrap();
    let packed = workspace.open("empty");
    assert_mentions(
        dequantize(&packed, workspace.at("full"), &DequantizeOptions::new()).unwrap_err(),
        &["holds other files"],
    );
    assert_mentions(quantize(&packed, workspace.at("twice"), &options, drop).unwrap_err(), &["already quantized"]);
}

#[test]
fn bad_options_and_weights_are_refused_before_any_work() {
    let mut tiny = Tiny::new("llama");
    tiny.values("model.layers.1.mlp.up_proj.weight")[3 * HIDDEN + 5] = f32::NAN;
    let workspace = tiny.save();
    let options = || workspace.options(4.0);
    for (options, words) in [
        (options(), &["model.layers.1.mlp.up_proj", "NaN", "row 3, column 5"][..]),
        (workspace.options(f64::NAN), &["1 to 8"]),
        (options().head_bits(9.0), &["head", "1 to 8"]),
        (options().keep_dense("lm-head"), &["lm-head", "lm_head"]),
        (options().bits_for("up_proj", 0.5), &["up_proj", "1 to 8"]),
        (options().bits_for("upper", 5.0), &["no linear layer matches `upper`"]),
        (options().keep_dense("*"), &["nothing to quantize"]),
        (options().calibration(Calibration::new().samples(0)), &["0 samples"]),
        (options().calibration(Calibration::new().samples(usize::MAX)), &["limits"]),
    ] {
        let no_progress = |event| assert!(!matches!(event, Event::Progress(_)));
        let error = quantize(&workspace.open("dense"), workspace.at("q"), &options, no_progress).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert_mentions(error, words);
        assert!(!workspace.at("q").exists() && !workspace.at("q.partial").exists());
    }
}

#[test]
fn very_little_text_and_layers_of_zeros_give_warnings_and_a_working_model() {
    let mut tiny = Tiny::new("llama");
    tiny.values("model.layers.0.mlp.up_proj.weight").fill(0.0);
    let (workspace, mut warnings) = (tiny.save(), String::new());
    fs::write(workspace.at("text"), "a few words").unwrap();
    let options = QuantizeOptions::new(6.0).calibration(Calibration::new().file(workspace.at("text")));
    quantize(&workspace.open("dense"), workspace.at("q"), &options, |event| warnings += &event.to_string()).unwrap();
    assert_mentions(
        warnings,
        &["512 to the model's 256", "only 12 of the", "0.self_attn.q_proj: only 12", "down_proj: no calibration"],
    );
    assert!(workspace.divergence("q") < 0.1);
}

#[test]
fn each_selected_layer_is_shown_with_the_covariance_of_its_input() {
    let mut tiny = Tiny::new("llama");
    let (workspace, mut names) = (tiny.save(), Vec::new());
    fs::write(workspace.at("text"), "abc").unwrap();
    let (embedding, norm) = (
        tiny.values("model.embed_tokens.weight").to_vec(),
        tiny.values("model.layers.0.input_layernorm.weight").to_vec(),
    );
    let input = |token: usize, channel: usize| {
        let row = &embedding[token * HIDDEN..][..HIDDEN];
        f64::from(row[channel] * norm[channel] / (row.iter().map(|x| x * x).sum::<f32>() / HIDDEN as f32 + 1e-5).sqrt())
    };
    let entry = |index: usize| {
        [256, 97, 98, 99].map(|t| input(t, index / HIDDEN) * input(t, index % HIDDEN)).iter().sum::<f64>() / 4.0
    };
    let filter = |name: &str| name.ends_with("k_proj") || name.ends_with("1.mlp.down_proj") || name == "lm_head";
    let visit = |name: &str, weights: &[f32], covariance: &watersic::encode::Covariance| {
        assert_eq!((weights, covariance.tokens()), (&*tiny.values(&format!("{name}.weight")), Some(4)));
        if names.is_empty() {
            assert!(
                relative_error(&covariance.to_matrix()?, &(0..HIDDEN * HIDDEN).map(entry).collect::<Vec<_>>()) < 1e-5
            );
        }
        names.push((name.replace("model.layers.", ""), covariance.channels()));
        Ok::<_, watersic::Error>(())
    };
    for_each_layer(&workspace.open("dense"), &workspace.calibration(), filter, visit, drop).unwrap();
    let expected = [
        ("0.self_attn.k_proj", HIDDEN),
        ("1.self_attn.k_proj", HIDDEN),
        ("1.mlp.down_proj", INTERMEDIATE),
        ("lm_head", HIDDEN),
    ];
    assert_eq!(names, expected.map(|(name, channels)| (name.to_owned(), channels)));
}
