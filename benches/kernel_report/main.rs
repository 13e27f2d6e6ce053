//! Holds the GPU kernels to their budgets, from ptxas, the SASS and the simulator's counters. `make kernel-report`
//! runs it. None of these figures is a measurement on a GPU.

mod counters;
mod sass;
mod schedule;
#[allow(dead_code)]
#[path = "../../tests/gpu/simulator.rs"]
mod simulator;

use std::process::ExitCode;

use watersic::Codebook;

use self::sass::{Loops, NARROW_WIDTHS};

const ARCHS: [u32; 3] = [80, 90, 120];
const CODEBOOKS: [Codebook; 3] = [Codebook::Int, Codebook::Trellis, Codebook::Window];

/// Prints each figure beside its budget, and remembers the misses.
#[derive(Default)]
struct Budgets {
    missed: usize,
}

impl Budgets {
    fn at_most(&mut self, what: &str, value: f64, most: f64) {
        self.record(what, value, &format!("at most {most}"), value <= most);
    }

    fn at_least(&mut self, what: &str, value: f64, least: f64) {
        self.record(what, value, &format!("at least {least}"), value >= least);
    }

    fn record(&mut self, what: &str, value: f64, budget: &str, met: bool) {
        println!("  {what:66} {value:8.3}  {budget:14} {}", if met { "ok" } else { "MISSED" });
        self.missed += usize::from(!met);
    }
}

fn main() -> ExitCode {
    let mut budgets = Budgets::default();
    let (loops, block) = (ARCHS.map(Loops::read), schedule::block());
    for (index, (arch, loops)) in ARCHS.into_iter().zip(&loops).enumerate() {
        println!("\nsm_{arch}\n  Instructions per weight in a step, M up to 8, at widths 1 to {NARROW_WIDTHS}:");
        for codebook in CODEBOOKS {
            let row: String =
                (1..=NARROW_WIDTHS).map(|width| format!("{:6.2}", loops.get(codebook, width).instructions)).collect();
            println!("    {codebook:8}{row}");
        }
        // An A100's integer pipe has 2.8 instructions for each 4-bit weight that its memory delivers.
        for (codebook, most) in CODEBOOKS.into_iter().zip([0.8, 1.5, 2.2]) {
            let what = format!("integer-pipe instructions per weight, {codebook}, 4 bits");
            budgets.at_most(&what, loops.get(codebook, 4).integer_instructions, most);
        }
        let (kernels, bytes) = sass::spilled_bytes(arch);
        budgets.at_most(&format!("bytes of spills and local memory, over {kernels} kernels"), bytes as f64, 0.0);
        counters::check(index, arch, &mut budgets);
        schedule::check(index, &block, &mut budgets);
    }
    println!("\n{} budgets missed", budgets.missed);
    if budgets.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
