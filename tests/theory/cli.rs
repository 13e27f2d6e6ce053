//! `watersic analyze`, as a user runs it.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;
use watersic::theory::{Analysis, Figures};

use crate::common::*;
use crate::dense::*;

const N: usize = 2048;
const K: usize = 32;

/// `in` has the layer `a`, with activations, and `../b<`, with an all-zero covariance.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let (weights, activations) = (gaussian(1, N * K), correlated(2, 600, K));
    let tensors: [(&str, &[usize], &[f32]); 4] = [
        ("a.weight", &[N, K], &weights),
        ("a.activations", &[600, K], &activations),
        ("../b<.weight", &[256, K], &weights[..256 * K]),
        ("../b<.covariance", &[K, K], &[0.0; K * K]),
    ];
    save_tensors(&folder.path().join("in"), &tensors);
    folder
}

#[test]
fn the_json_has_every_curve_from_one_to_six_bits_and_agrees_with_quantize() {
    let folder = folder();
    let run = |line: &str| serde_json::from_str::<Value>(&succeeds(&mut watersic(folder.path(), line)).0).unwrap();
    let report = run("analyze in --layer a --json");
    assert_eq!((report["layers"].as_array().unwrap().len(), report["layers"][0]["name"].as_str()), (1, Some("a")));
    let curves = report["layers"][0]["curves"].as_object().unwrap();
    let names = "waterfilling watersic-entropy watersic-rect gptq-entropy gptq-rect trellis-entropy int trellis window";
    assert!(curves.keys().eq(names.split(' ')));
    let value = |name: &str, bits: usize, key: &str| curves[name][bits - 1][key].as_f64().unwrap();
    for name in curves.keys() {
        (1..=6).for_each(|bits| assert_near(value(name, bits, "rate"), bits as f64, 0.04));
        assert!((1..=6).map(|bits| value(name, bits, "distortion")).is_sorted_by(|a, b| a > b), "{name}");
    }
    let in_order = |names: &[&str]| names.iter().map(|name| value(name, 5, "distortion")).is_sorted();
    assert!(in_order(&["waterfilling", "trellis-entropy", "watersic-entropy", "gptq-entropy", "gptq-rect"]));
    assert!(in_order(&["watersic-entropy", "watersic-rect", "gptq-rect"]) && in_order(&["trellis", "int"]));

    let quantized = run("quantize in --bits 3 --codebook int --no-shrink -o packed --json");
    let layer = quantized["layers"].as_array().unwrap().iter().find(|layer| layer["name"] == "a").unwrap();
    assert_eq!(layer["bits_per_weight"], value("int", 3, "rate"));
    assert_near(layer["distortion"].as_f64().unwrap() / value("int", 3, "distortion"), 1.0, 1e-12);
    assert_eq!(run("analyze in --layer a* --json --threads 1"), report);
}

#[test]
fn the_tables_are_printed_and_the_figures_drawn() {
    let folder = folder();
    let (tables, warnings) = succeeds(&mut watersic(folder.path(), "analyze in --plot new/plots"));
    assert_mentions(tables, &["2048 x 32", "6 bit", "trellis-entropy", "after a rotation", "wrote 8 figures"]);
    assert_mentions(warnings, &["warning: ../b<:", "identity"]);
    assert_eq!(fs::read_dir(folder.path().join("new/plots")).unwrap().count(), 8);
    for (file, words) in [
        ("a.rate-distortion", ["packed trellis codebook", "waterfilling limit"]),
        ("a.cholesky-diagonal", ["predicted", "<circle"]),
        ("..%2Fb%3C.bits-per-channel", ["../b&lt;", "<polyline"]),
        ("rate-gain", ["no rotation", "random rotation"]),
        ("decision-regions", ["Voronoi", "WaterSIC"]),
    ] {
        assert_mentions(fs::read_to_string(folder.path().join(format!("new/plots/{file}.svg"))).unwrap(), &words);
    }
}

#[test]
fn a_deep_model_is_drawn_by_kind_and_block() {
    let (weights, mut layers) = (gaussian(1, 64 * 4), Vec::new());
    for block in 0..12 {
        for (kind, input) in [("attn.q", 0), ("attn.k", 0), ("mlp.down", 1)] {
            let covariance = covariance_of(&correlated(2 * block + input, 16, 4), 4);
            layers.push(Analysis::new(&format!("model.layers.{block}.{kind}"), &weights, &covariance).unwrap());
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let paths = Figures::create(&folder).unwrap().draw_overview(&layers).unwrap();
    let svg = fs::read_to_string(&paths[0]).unwrap();
    assert_mentions(&svg, &["block", "attn.q, k", "mlp.down"]);
    assert!(!svg.contains("model.layers"));
}

#[test]
fn bad_input_is_named() {
    let folder = folder();
    let fail = |line: &str| fails(&mut watersic(folder.path(), line));
    assert_mentions(fail("analyze in --layer c*"), &["no layer `c*`", "../b<"]);
    assert_mentions(fail("analyze in --plot in"), &["is a file"]);
    assert_mentions(fail("analyze missing"), &["missing"]);
}

#[test]
fn a_layer_with_an_odd_name_still_gets_its_figures() {
    let folder = tempfile::tempdir().unwrap();
    let names = ["a\x1b[31m\u{ffff}b".to_owned(), "层".repeat(40) + "1", "层".repeat(40) + "2"];
    let keys = names.map(|name| [format!("{name}.weight"), format!("{name}.activations")]);
    let (shape, values) = ([64, 8], gaussian(0, 512));
    let tensors: Vec<_> = keys.iter().flatten().map(|key| (&key[..], &shape[..], &values[..])).collect();
    save_tensors(&folder.path().join("layers"), &tensors);
    succeeds(&mut watersic(folder.path(), "analyze layers --plot plots"));

    let files = std::fs::read_dir(folder.path().join("plots")).unwrap();
    let figures: Vec<_> = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert_eq!(figures.len(), 3 * 3 + 2);
    assert!(figures.iter().all(|figure| !figure.contains(['\x1b', '\u{ffff}'])));
}
