//! Our codebooks, ggml and a plain read, taking turns on the same threads.

use std::time::Duration;

use watersic::bench::{CpuExpertRotation, CpuRotation, ReadBuffer, TypicalExperts, WORKING_SET, median, typical_layer};
use watersic::cpu::{self, Kernel};
use watersic::{ActivationBits, Codebook};

use crate::ggml::{Ggml, Matrices};

const CODEBOOKS: [Codebook; 3] = [Codebook::Trellis, Codebook::Int, Codebook::Window];
/// Our sides: a place in [`CODEBOOKS`], and the activations.
const SIDES: [(usize, ActivationBits); 4] = [
    (0, ActivationBits::Sixteen),
    (0, ActivationBits::Eight),
    (1, ActivationBits::Sixteen),
    (2, ActivationBits::Sixteen),
];
const ROUNDS: usize = 15;
/// Lets one side's threads fall asleep before the other side starts.
const PAUSE: Duration = Duration::from_millis(25);

/// Seconds per byte for the read, and per call for the others.
struct Round {
    read: f64,
    theirs: Vec<f64>,
    ours: [f64; SIDES.len()],
}

pub fn header() {
    println!("Each of our cells is the speed-up over ggml, and then the share of a plain read's bandwidth.\n");
    println!("| N x K | Bits | M | Kernels | ggml, ms | `trellis` | With 8 bits | `int` | `window` | Read, GB/s |");
    println!("|{}", "---|".repeat(10));
}

/// Prints a row for each number of tokens.
pub fn compare(ggml: Ggml, kernel: Kernel, (n, k): (usize, usize), bits: i32, token_counts: &[usize]) {
    let mut theirs = ggml.matrices(bits, (n, k), 0, WORKING_SET, cpu::threads());
    let layers = CODEBOOKS.map(|codebook| typical_layer(n, k, bits.into(), codebook).unwrap());
    let mut ours = layers.each_ref().map(|layer| CpuRotation::new(&[layer], Some(kernel), WORKING_SET).unwrap());
    let packed_bytes = layers[0].as_bytes().len();
    for &tokens in token_counts {
        // Many tokens are bound by arithmetic, so fewer calls will do. The other turns empty the caches.
        let calls = (WORKING_SET / packed_bytes * 4 / tokens.max(4)).clamp(2, 1000);
        theirs.iter_mut().for_each(|matrices| matrices.plan(tokens, calls));
        print!("| {n} x {k} | {bits} | {tokens} | {kernel}");
        race(&theirs, calls, packed_bytes, |codebook, bits| ours[codebook].call(tokens, bits).unwrap());
    }
}

/// Prints a row for each number of tokens in Qwen3-30B-A3B's layer of experts.
pub fn compare_experts(ggml: Ggml, kernel: Kernel, token_counts: &[usize]) {
    let ([chosen, experts], (n, k)) = ([8, 128], (768, 2048));
    let mut theirs = ggml.matrices(4, (n, k), experts, WORKING_SET, cpu::threads());
    let typical = CODEBOOKS.map(|codebook| TypicalExperts::new([chosen, experts], (n, k), 4.0, codebook).unwrap());
    let expert_bytes = typical[0].expert_bytes();
    let mut ours = typical.map(|typical| CpuExpertRotation::new(typical, kernel, WORKING_SET).unwrap());
    for &tokens in token_counts {
        let calls = (56 / tokens).max(1);
        theirs.iter_mut().for_each(|matrices| matrices.plan_experts(chosen, tokens, calls));
        print!("| {chosen} of {experts} experts, {n} x {k} | 4 | {tokens} | {kernel}");
        let packed_bytes = experts.min(chosen * tokens) * expert_bytes;
        race(&theirs, calls, packed_bytes, |codebook, bits| ours[codebook].call(tokens, bits).unwrap().0);
    }
}

/// Ends a row. `call` times one call for a side. Ratios are medians of the ratios within a round.
fn race(theirs: &[Matrices], calls: usize, packed_bytes: usize, mut call: impl FnMut(usize, ActivationBits) -> f64) {
    let buffer = ReadBuffer::new(WORKING_SET).unwrap();
    let turn = |time: &mut dyn FnMut() -> f64| {
        std::thread::sleep(PAUSE);
        time()
    };
    let mut round = || {
        let read = turn(&mut || buffer.pass()) / buffer.bytes() as f64;
        let theirs: Vec<f64> = theirs.iter().map(|matrices| turn(&mut || matrices.run())).collect();
        let ours =
            SIDES.map(|(codebook, bits)| turn(&mut || (0..calls).map(|_| call(codebook, bits)).sum()) / calls as f64);
        Round { read, theirs, ours }
    };
    round();
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();

    let typical = |figure: &dyn Fn(&Round) -> f64| median(rounds.iter().map(figure).collect());
    let times = (0..theirs.len()).map(|index| (index, typical(&|round| round.theirs[index])));
    let (best, best_time) = times.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    print!(", {} | {:.2} |", theirs[best].buffer, 1e3 * best_time);
    for index in 0..SIDES.len() {
        let speedup = typical(&|round| round.theirs[best] / round.ours[index]);
        let share = typical(&|round| round.read * packed_bytes as f64 / round.ours[index]);
        print!(" {speedup:.2}, {:.0}% |", 100.0 * share);
    }
    println!(" {:.1} |", typical(&|round| 1e-9 / round.read));
}
