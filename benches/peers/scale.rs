//! A call's cost at sizes far from the usual ones, and the threads' cost between calls.

use std::time::Duration;

use watersic::Codebook;
use watersic::bench::{CpuRotation, median, typical_layer};
use watersic::cpu;

const ROUNDS: usize = 5;

fn rotation(n: usize, k: usize) -> CpuRotation {
    CpuRotation::new(&[&typical_layer(n, k, 4.0, Codebook::Trellis).unwrap()], None, 600 << 20).unwrap()
}

fn mean_call(rotation: &mut CpuRotation, tokens: usize, calls: usize) -> f64 {
    (0..calls).map(|_| rotation.call(tokens, Default::default()).unwrap()).sum::<f64>() / calls as f64
}

/// Ten usual calls take turns with one of ten times the size.
pub fn growth() {
    let (n, k) = crate::SHAPES[0];
    for (name, tokens, large_n, large_tokens) in [("N", 1, 10 * n, 1), ("M", 256, n, 2560)] {
        let (mut usual, mut large) = (rotation(n, k), rotation(large_n, k));
        let before = resident_bytes() + (4 * (tokens * (n + k) + large_tokens * (large_n + k))) as f64;
        let ratios = (0..ROUNDS).map(|_| mean_call(&mut large, large_tokens, 1) / mean_call(&mut usual, tokens, 10));
        let (time, scratch) = (median(ratios.collect()), (resident_bytes() - before).max(0.0) / 1e6);
        let size = large.resident_bytes() as f64 / usual.resident_bytes() as f64;
        println!(
            "Ten times {name}: {time:.1} times the time, {size:.1} times the layer's memory, {scratch:.1} MB more scratch"
        );
    }
}

pub fn small() {
    let (mut rotation, threads) = (rotation(576, 576), cpu::threads());
    let mut time = |threads| {
        cpu::set_threads(threads);
        1e6 * mean_call(&mut rotation, 1, 2000)
    };
    let (alone, shared): (Vec<f64>, Vec<f64>) = (0..3 * ROUNDS).map(|_| (time(1), time(threads))).unzip();
    println!("576 x 576, M = 1: {:.1} µs on one thread, {:.1} µs on {threads}", median(alone), median(shared));

    let before = processor_seconds();
    std::thread::sleep(Duration::from_secs(1));
    println!("The second after the last call: {:.2} ms of CPU time", 1e3 * (processor_seconds() - before));
}

fn processor_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live structure.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
    time.tv_sec as f64 + 1e-9 * time.tv_nsec as f64
}

fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    1024.0 * line.split_whitespace().next().unwrap().parse::<f64>().unwrap()
}
