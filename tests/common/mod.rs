//! Test data and checks shared by the suites. Nothing here uses the crate's internals.
#![allow(dead_code)]

pub mod experts;
pub mod spec;

use std::path::Path;
use std::process::Command;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use watersic::format::{FileWriter, Tensor};
use watersic::{Codebook, PackedLayer};

pub const CODEBOOKS: [Codebook; 3] = [Codebook::Int, Codebook::Trellis, Codebook::Window];
pub const EVERY_WIDTH: [u8; 9] = [0, 1, 2, 3, 4, 5, 6, 7, 8];

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn gaussian(seed: u64, count: usize) -> Vec<f32> {
    rng(seed).sample_iter(rand_distr::StandardNormal).take(count).collect()
}

/// Activations [tokens, k] whose channels are correlated and of unequal scale.
pub fn correlated(seed: u64, tokens: usize, k: usize) -> Vec<f32> {
    let mut x = gaussian(seed, tokens * k);
    for row in x.chunks_mut(k) {
        for i in 1..k {
            row[i] = 0.7 * row[i - 1] + 0.7 * row[i];
        }
        row.iter_mut().enumerate().for_each(|(i, value)| *value *= 1.5_f32.powf((i * 7 % 11) as f32 / 3.0));
    }
    x
}

/// A layer of random codes whose channels draw their widths from `widths`.
pub fn random_layer(seed: u64, codebook: Codebook, n: usize, k: usize, widths: &[u8]) -> PackedLayer {
    PackedLayer::from_bytes(spec::random_record(seed, codebook, n, k, widths)).unwrap()
}

/// `x · Wᵀ + bias` in f64, from the dequantized weights.
pub fn exact_product(layer: &PackedLayer, x: &[f32], bias: Option<&[f32]>) -> Vec<f64> {
    let (weights, k) = (layer.dequantize().unwrap(), layer.in_features());
    let mut y = Vec::new();
    for token in x.chunks(k) {
        for (j, row) in weights.chunks(k).enumerate() {
            let dot: f64 = row.iter().zip(token).map(|(&w, &x)| f64::from(w) * f64::from(x)).sum();
            y.push(dot + bias.map_or(0.0, |bias| f64::from(bias[j])));
        }
    }
    y
}

pub fn relative_error<A: Copy + Into<f64>, B: Copy + Into<f64>>(actual: &[A], expected: &[B]) -> f64 {
    assert_eq!(actual.len(), expected.len());
    let error: f64 = actual.iter().zip(expected).map(|(&a, &e)| (a.into() - e.into()).powi(2)).sum();
    if error == 0.0 { 0.0 } else { (error / expected.iter().map(|&e| e.into().powi(2)).sum::<f64>()).sqrt() }
}

/// Checks every token of `n` outputs on its own.
#[track_caller]
pub fn assert_tokens_close<T: Copy + Into<f64>>(actual: &[T], expected: &[f64], n: usize, tolerance: f64, case: &str) {
    assert_eq!(actual.len(), expected.len(), "{case}");
    for (token, (actual, expected)) in actual.chunks(n).zip(expected.chunks(n)).enumerate() {
        let error = relative_error(actual, expected);
        assert!(error <= tolerance, "{case}: token {token} has a relative error of {error:e}");
    }
}

#[track_caller]
pub fn assert_mentions(message: impl ToString, words: &[&str]) {
    let message = message.to_string();
    words.iter().for_each(|word| assert!(message.contains(word), "`{word}` is not in: {message}"));
}

pub fn save_tensors(path: &Path, tensors: &[(&str, &[usize], &[f32])]) {
    let mut writer = FileWriter::new();
    for (name, shape, values) in tensors {
        writer.add_tensor(name, Tensor::new(shape, values).unwrap()).unwrap();
    }
    writer.save_plain(path).unwrap();
}

/// The `watersic` command, run in `folder` with the words of `line`. The GPU kit names its own in `WATERSIC_BIN`.
#[cfg(feature = "cli")]
pub fn watersic(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(std::env::var_os("WATERSIC_BIN").unwrap_or(env!("CARGO_BIN_EXE_watersic").into()));
    command.current_dir(folder).args(line.split_whitespace());
    command
}

/// Standard output and standard error of a command that must succeed.
#[track_caller]
pub fn succeeds(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed: {stdout}{stderr}");
    (stdout, stderr)
}

/// Standard error of a command that must fail cleanly.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{command:?} ended with {}: {stderr}", output.status);
    stderr
}

/// Whether this CPU's fastest kernel rounds activations to 8 bits when it may.
pub fn has_byte_kernel() -> bool {
    watersic::cpu::Kernel::best() != watersic::cpu::Kernel::Portable
}
