//! The least time that NVIDIA's published peaks allow, given the instruction counts. It is a prediction.

use crate::CODEBOOKS;
use crate::sass::Loops;

const TOKENS: [usize; 5] = [1, 16, 32, 64, 256];

struct Gpu<'a> {
    name: &'a str,
    bytes_per_second: f64,
    /// SMs times the boost clock.
    cycles_per_second: f64,
    /// Dense f16 with f32 sums.
    flops: f64,
    loops: &'a Loops,
}

/// Prints, as Markdown, the speed-up over the same bound for an f16 GEMM, and what sets it.
pub fn print(sm_80: &Loops, sm_90: &Loops) {
    let gpus = [
        Gpu {
            name: "A100 SXM 80 GB",
            bytes_per_second: 2039e9,
            cycles_per_second: 108.0 * 1.41e9,
            flops: 312e12,
            loops: sm_80,
        },
        Gpu {
            name: "H100 SXM",
            bytes_per_second: 3350e9,
            cycles_per_second: 132.0 * 1.98e9,
            flops: 989e12,
            loops: sm_90,
        },
        Gpu {
            name: "RTX 4090",
            bytes_per_second: 1008e9,
            cycles_per_second: 128.0 * 2.52e9,
            flops: 165e12,
            loops: sm_80,
        },
    ];
    println!("\nPredicted speed-up over f16, as int / trellis; bound by m(emory), d(ecoding) or t(ensor cores)\n");
    println!(
        "| GPU | Width |{}\n|---|---|{}",
        TOKENS.map(|m| format!(" M = {m} |")).concat(),
        "---|".repeat(TOKENS.len())
    );
    for gpu in gpus {
        for width in [2, 3, 4, 6, 8] {
            let cell = |tokens| CODEBOOKS.map(|codebook| gpu.speedup(codebook, width, tokens)).join(" / ");
            println!("| {} | {width} |{}", gpu.name, TOKENS.map(|tokens| format!(" {} |", cell(tokens))).concat());
        }
    }
}

impl Gpu<'_> {
    fn speedup(&self, codebook: watersic::Codebook, width: usize, tokens: usize) -> String {
        let block_tokens = tokens.next_power_of_two().clamp(8, 64);
        let (cost, passes) = (self.loops.get(codebook, block_tokens, width), tokens.div_ceil(block_tokens) as f64);
        // An SM issues 128 thread instructions a cycle, 64 of them on the integer pipe.
        let cycles = (cost.instructions / 128.0).max(cost.integer_instructions / 64.0);
        let bounds = [
            (width as f64 / 8.0 / self.bytes_per_second, 'm'),
            (passes * cycles / self.cycles_per_second, 'd'),
            (passes * 2.0 * block_tokens as f64 / self.flops, 't'),
        ];
        let (seconds, cause) = bounds.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        let dense = (2.0 / self.bytes_per_second).max(2.0 * tokens as f64 / self.flops);
        format!("{:.1}{cause}", dense / seconds)
    }
}
