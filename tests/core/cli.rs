//! The commands on a file of layers, as a user runs them.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use watersic::format::{PackedFile, TensorFile};

use crate::common::*;

const N: usize = 192;
const K: usize = 128;

/// `in` has the layers `a`, with activations and a bias, and `b`, with an all-zero covariance. `x` has five tokens.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let (weights, activations) = (gaussian(1, N * K), correlated(2, 600, K));
    let tensors: [(&str, &[usize], &[f32]); 5] = [
        ("a.weight", &[N, K], &weights),
        ("a.activations", &[2, 300, K], &activations),
        ("a.bias", &[N], &weights[..N]),
        ("b.weight", &[N, K], &weights),
        ("b.covariance", &[K, K], &[0.0; K * K]),
    ];
    save_tensors(&folder.path().join("in"), &tensors);
    save_tensors(&folder.path().join("x"), &[("x", &[5, K], &activations[..5 * K])]);
    folder
}

fn listing(folder: &TempDir) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn quantize_inspect_dequantize_and_multiply() {
    let folder = folder();
    let run = |line: &str| succeeds(&mut watersic(folder.path(), line));
    let read = |file: &str, name: &str| {
        TensorFile::open(folder.path().join(file)).unwrap().tensor(name).unwrap().to_f32().unwrap()
    };
    let (report, warnings) = run("quantize in --bits 3.5 -o packed --json");
    let report: Value = serde_json::from_str(&report).unwrap();
    assert!((report["layers"][0]["bits_per_weight"].as_f64().unwrap() - 3.5).abs() < 0.02);
    assert!(report["layers"][0]["gap"].as_f64().unwrap() < 0.6);
    assert_mentions(warnings, &["warning: b:", "identity"]);
    run("quantize in --bits 3.5 -o again --threads 1 --no-measure");
    assert_eq!(fs::read(folder.path().join("again")).unwrap(), fs::read(folder.path().join("packed")).unwrap());
    assert_mentions(run("inspect packed").0, &["192 x 128", "trellis", "2 packed layers", "1 dense"]);

    let layer = PackedFile::open(folder.path().join("packed")).unwrap().layer("a").unwrap();
    run("dequantize packed -o dense");
    assert_eq!(read("dense", "a.weight"), layer.dequantize().unwrap());
    assert_mentions(run("matmul packed --layer a --input x -o y").0, &[watersic::cpu::Kernel::best().name()]);
    let expected = exact_product(&layer, &read("x", "x"), Some(&read("dense", "a.bias")));
    assert_tokens_close(&read("y", "y"), &expected, N, 1e-3, "matmul");
    run("matmul packed --layer a --input x -o y --activations 8");
    assert_tokens_close(&read("y", "y"), &expected, N, 2e-2, "8 bits");
    assert_eq!(relative_error(&read("y", "y"), &expected) > 1e-3, has_byte_kernel());
}

#[test]
fn bad_input_is_named_and_nothing_is_written() {
    let folder = folder();
    let fail = |line: &str| fails(&mut watersic(folder.path(), line));
    let bad = |tensors: &[(&str, &[usize], &[f32])]| {
        save_tensors(&folder.path().join("bad"), tensors);
        fail("quantize bad -o out")
    };
    let (good, nan) = ([1.0, 0.0, 0.0, 1.0], [1.0, 0.0, f32::NAN, 1.0]);
    assert_mentions(
        bad(&[("l.weight", &[2, 2], &nan), ("l.covariance", &[2, 2], &good)]),
        &["l.weight", "row 1, column 0"],
    );
    assert_mentions(bad(&[("l.weight", &[2, 2], &good), ("l.covariance", &[2, 2], &nan)]), &["l.covariance", "row 1"]);
    assert_mentions(
        bad(&[("l.weight", &[2, 2], &good), ("l.activations", &[2, 2], &nan)]),
        &["l.activations", "row 1"],
    );
    assert_mentions(bad(&[("l.weight", &[1, 4], &good), ("l.covariance", &[2, 2], &good)]), &["[2, 2]", "[4, 4]"]);
    assert_mentions(bad(&[("l.weight", &[2, 2], &good)]), &["no layer", "NAME.covariance"]);
    let wide = vec![1.0; 1 << 20];
    assert_mentions(
        bad(&[("l.weight", &[1, 1 << 20], &wide), ("l.activations", &[1, 1 << 20], &wide)]),
        &["needs", "GB"],
    );

    let before = fs::read(folder.path().join("in")).unwrap();
    assert_mentions(fail("quantize in -o ./in"), &["also an input"]);
    assert_eq!(fs::read(folder.path().join("in")).unwrap(), before);
    fs::write(folder.path().join("bad"), "someone's notes").unwrap();
    assert_mentions(fail("quantize in -o bad"), &["did not write it"]);
    assert_mentions(fail("quantize in -o ."), &["is a folder"]);
    assert_mentions(fail("quantize in --bits 9 -o out"), &["from 1 to 8"]);
    assert_mentions(fail("inspect in"), &["not a packed file"]);

    succeeds(&mut watersic(folder.path(), "quantize in --codebook int -o packed"));
    assert_mentions(fail("quantize packed -o out"), &["already quantized"]);
    assert_mentions(fail("matmul packed --layer c --input x -o out"), &["no layer `c`", "a, b"]);
    save_tensors(&folder.path().join("bad"), &[("x", &[2, 2], &good)]);
    assert_mentions(fail("matmul packed --layer a --input bad -o out"), &["[2, 2]", "128"]);
    assert_eq!(listing(&folder), ["bad", "in", "packed", "x"]);
}

#[cfg(unix)]
#[test]
fn a_write_that_runs_out_of_room_keeps_the_old_file() {
    let folder = folder();
    let old = fs::read(folder.path().join("x")).unwrap();
    fs::write(folder.path().join("out"), &old).unwrap();
    let script = "trap '' XFSZ; ulimit -f 4; exec \"$0\" quantize in -o out";
    let mut limited = Command::new("sh");
    limited.current_dir(&folder).args(["-c", script, env!("CARGO_BIN_EXE_watersic")]);
    assert_mentions(fails(&mut limited), &["out", "too large"]);
    assert_eq!(fs::read(folder.path().join("out")).unwrap(), old);
    assert_eq!(listing(&folder), ["in", "out", "x"]);
}

#[test]
fn bench_reports_what_it_was_asked_to_time() {
    let folder = tempfile::tempdir().unwrap();
    let line = "bench --shape 640x512 --bits 3 --tokens 2 --codebook int --threads 1 --working-set 2 --json";
    let report: Value = serde_json::from_str(&succeeds(&mut watersic(folder.path(), line)).0).unwrap();
    for (key, value) in
        serde_json::json!({"shape": [640, 512], "tokens": 2, "codebook": "int", "threads": 1}).as_object().unwrap()
    {
        assert_eq!(&report[key], value);
    }
    let [bits, seconds, speed] =
        ["bits_per_weight", "seconds", "gb_per_second"].map(|key| report[key].as_f64().unwrap());
    assert!((bits - 3.0).abs() < 0.03 && (speed * 1e9 * seconds / (640.0 * 512.0 * bits / 8.0) - 1.0).abs() < 1e-6);
    assert_mentions(fails(&mut watersic(folder.path(), "bench --shape 640")), &["14336x4096"]);
    assert_mentions(fails(&mut watersic(folder.path(), "bench --shape 0x5")), &["0 x 5"]);
}
