//! Loading, encoding, and how a call's cost grows.

use std::time::Instant;

use faer::{Mat, Par, Side};
use watersic::Codebook;
use watersic::bench::{CpuRotation, gaussian, median, typical_layer};
use watersic::cpu::{self, CpuLayer};
use watersic::encode::{Covariance, Options, encode};
use watersic::format::{FileWriter, PackedFile};

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    let result = std::hint::black_box(work());
    let elapsed = started.elapsed().as_secs_f64();
    drop(result);
    elapsed
}

/// From a file in the page cache to layers that are ready to multiply, checksums included.
pub fn loading() {
    let (layer, file) =
        (typical_layer(14336, 4096, 4.0, Codebook::Trellis).unwrap(), tempfile::NamedTempFile::new().unwrap());
    let (copies, mut writer) = (36, FileWriter::new());
    (0..copies).for_each(|copy| writer.add_layer(&copy.to_string(), &layer).unwrap());
    writer.save_packed(&file).unwrap();
    let load = || {
        let file = PackedFile::open(&file).unwrap();
        file.layer_names().map(|name| CpuLayer::new(&file.layer(name).unwrap()).unwrap()).collect::<Vec<_>>()
    };
    let time = median((0..3).map(|_| seconds(load)).collect());
    println!("Loading and repacking: {:.2} GB/s", (copies * layer.as_bytes().len()) as f64 / time / 1e9);
}

pub fn encoding() {
    const SIZE: usize = 4096;
    let weights = gaussian(SIZE * SIZE).unwrap();
    let entry =
        |i: usize, j: usize| 0.8_f64.powi(i.abs_diff(j).min(100) as i32) * (1 + i % 7) as f64 * (1 + j % 7) as f64;
    let matrix: Vec<f64> = (0..SIZE * SIZE).map(|index| entry(index / SIZE, index % SIZE)).collect();
    let covariance = Covariance::from_matrix(SIZE, &matrix).unwrap();
    let (wide, narrow) = (Mat::from_fn(SIZE, SIZE, entry), Mat::from_fn(SIZE, SIZE, |i, j| weights[i * SIZE + j]));
    faer::set_global_parallelism(Par::rayon(cpu::threads()));
    let round = |_| {
        let yardstick = seconds(|| wide.llt(Side::Lower).unwrap()) + seconds(|| &narrow * &narrow);
        (seconds(|| encode(&weights, &covariance, &Options::new(4.0)).unwrap()), yardstick)
    };
    let rounds: Vec<(f64, f64)> = (0..3).map(round).collect();
    let [time, ratio] =
        [|r: &(f64, f64)| r.0, |r: &(f64, f64)| r.0 / r.1].map(|of| median(rounds.iter().map(of).collect()));
    println!("Encoding 4096 x 4096: {time:.2} s, {ratio:.2} times faer's f64 Cholesky plus an f32 matmul");
}

pub fn growth() {
    println!(
        "| N x K | M | ms | ns per weight and token | Layer, MB | Growth of the process during calls, MB |\n|{}",
        "---|".repeat(6)
    );
    for (n, k, tokens) in [(576, 576, 1), (14336, 4096, 1), (143_360, 4096, 1), (14336, 4096, 256), (14336, 4096, 2560)]
    {
        let layer = typical_layer(n, k, 4.0, Codebook::Trellis).unwrap();
        let mut rotation = CpuRotation::new(&layer, None, 300 << 20).unwrap();
        let before = resident_bytes() + (4 * tokens * (n + k)) as f64;
        let calls = (2_000_000_000 / (n * k * tokens)).max(3);
        let time = median((0..calls).map(|_| rotation.call(tokens).unwrap()).collect());
        let size = CpuLayer::new(&layer).unwrap().resident_bytes() as f64 / 1e6;
        let (each, growth) = (1e9 * time / (n * k * tokens) as f64, (resident_bytes() - before).max(0.0) / 1e6);
        println!("| {n} x {k} | {tokens} | {:.4} | {each:.4} | {size:.2} | {growth:.1} |", 1e3 * time);
    }
}

fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    1024.0 * line.split_whitespace().next().unwrap().parse::<f64>().unwrap()
}
