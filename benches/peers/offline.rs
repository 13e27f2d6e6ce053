//! Loading and encoding.

use std::time::Instant;

use faer::{Mat, Par, Side};
use watersic::Codebook;
use watersic::bench::{gaussian, median, typical_layer};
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
