//! This crate against llama.cpp, a plain read and faer, in one run. `make bench-peers` builds the peers and runs it.
//!
//! Arguments choose sections: decode, narrow, batch, experts, avx2, generate, loading, encoding, growth, small.

mod ggml;
mod matmul;
mod offline;
mod scale;

use std::env;
use std::path::Path;
use std::process::Command;

use watersic::bench::median;
use watersic::cpu::{self, Kernel};

use self::ggml::Ggml;

/// Llama-3-8B: gate and up; down; q and o.
const SHAPES: [(usize, usize); 3] = [(14336, 4096), (4096, 14336), (4096, 4096)];

fn main() {
    let Ok(peers) = env::var("WATERSIC_PEERS") else {
        return println!("skipped the comparison with llama.cpp: run `make bench-peers`");
    };
    let chosen: Vec<String> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let wanted = |section: &str| chosen.is_empty() || chosen.iter().any(|word| word == section);
    let [native, avx2] = ["native", "avx2"].map(|build| Ggml::load(&Path::new(&peers).join(build).join("libpeer.so")));
    println!("{} threads\n", cpu::threads());

    matmul::header();
    if wanted("decode") {
        SHAPES.into_iter().for_each(|shape| matmul::compare(native, Kernel::best(), shape, 4, &[1]));
    }
    if wanted("narrow") {
        [3, 2].into_iter().for_each(|bits| matmul::compare(native, Kernel::best(), SHAPES[0], bits, &[1]));
    }
    if wanted("batch") {
        SHAPES[..2].iter().for_each(|&shape| matmul::compare(native, Kernel::best(), shape, 4, &[4, 16, 256]));
    }
    if wanted("experts") {
        matmul::compare_experts(native, Kernel::best(), &[1, 512]);
    }
    if wanted("avx2") && Kernel::available().contains(&Kernel::Avx2) {
        matmul::compare(avx2, Kernel::Avx2, SHAPES[0], 4, &[1, 16]);
        matmul::compare_experts(avx2, Kernel::Avx2, &[512]);
    }
    let sections: [(&str, &dyn Fn()); 5] = [
        ("generate", &|| generate(native)),
        ("loading", &offline::loading),
        ("encoding", &offline::encoding),
        ("growth", &scale::growth),
        ("small", &scale::small),
    ];
    for (_, run) in sections.into_iter().filter(|(section, _)| wanted(section)) {
        println!();
        run();
    }
}

/// Greedy decoding on both sides, for the same number of tokens after a prompt of the same length.
fn generate(llama: Ggml) {
    let [source, quantized] = ["WATERSIC_GGUF", "WATERSIC_MODEL"].map(|name| env::var(name).expect(name));
    let round = |_| {
        let output = Command::new(env!("CARGO_BIN_EXE_watersic"))
            .args(["generate", &quantized, "--prompt", "Write a long story about a lighthouse."])
            .args(["--max-tokens", "128", "--temperature", "0", "--json"])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let [prompt, tokens] = ["prompt_token_ids", "token_ids"].map(|key| report[key].as_array().unwrap().len());
        (report["tokens_per_second"].as_f64().unwrap(), llama.generate(&source, prompt, tokens, cpu::threads()))
    };
    let rounds: Vec<(f64, f64)> = (0..5).map(round).collect();
    let figures = [|r: &(f64, f64)| r.0, |r: &(f64, f64)| r.1, |r: &(f64, f64)| r.0 / r.1];
    let [ours, theirs, ratio] = figures.map(|of| median(rounds.iter().map(of).collect()));
    println!("Generating with SmolLM2-135M: {ours:.0} tokens/s against llama.cpp's {theirs:.0}, {ratio:.2} times");
}
