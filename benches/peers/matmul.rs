//! Both codebooks, ggml and a plain read, taking turns on the same threads.

use std::time::Duration;

use watersic::Codebook;
use watersic::bench::{CpuRotation, ReadBuffer, WORKING_SET, median, typical_layer};
use watersic::cpu::{self, Kernel};

use crate::ggml::Ggml;

const ROUNDS: usize = 15;
/// Lets one side's threads fall asleep before the other side starts.
const PAUSE: Duration = Duration::from_millis(25);

/// Seconds per byte for the read, and per call for the others.
struct Round {
    read: f64,
    theirs: Vec<f64>,
    ours: [f64; 2],
}

pub fn header() {
    println!(
        "| N x K | Bits | M | Kernels | ggml, ms | `trellis`, ms | Speed-up | Of read | `int`, ms | Speed-up | Of read | Read, GB/s |"
    );
    println!("|{}", "---|".repeat(12));
}

/// Prints a row for each number of tokens. Ratios are medians of the ratios within a round.
pub fn compare(ggml: Ggml, kernel: Kernel, (n, k): (usize, usize), bits: i32, token_counts: &[usize]) {
    let mut theirs = ggml.matrices(bits, (n, k), WORKING_SET, cpu::threads());
    let layers = [Codebook::Trellis, Codebook::Int].map(|codebook| typical_layer(n, k, bits.into(), codebook).unwrap());
    let mut ours = layers.each_ref().map(|layer| CpuRotation::new(&[layer], Some(kernel), WORKING_SET).unwrap());
    let (buffer, packed_bytes) = (ReadBuffer::new(WORKING_SET).unwrap(), layers[0].as_bytes().len());
    for &tokens in token_counts {
        // Many tokens are bound by arithmetic, so fewer calls will do. The other turns empty the caches.
        let calls = (WORKING_SET / packed_bytes * 4 / tokens.max(4)).clamp(2, 1000);
        theirs.iter_mut().for_each(|matrices| matrices.plan(tokens, calls));
        let turn = |time: &mut dyn FnMut() -> f64| {
            std::thread::sleep(PAUSE);
            time()
        };
        let mut round = || {
            let read = turn(&mut || buffer.pass()) / buffer.bytes() as f64;
            let theirs: Vec<f64> = theirs.iter().map(|matrices| turn(&mut || matrices.run())).collect();
            let pass = |rotation: &mut CpuRotation| (0..calls).map(|_| rotation.call(tokens).unwrap()).sum::<f64>();
            Round { read, theirs, ours: ours.each_mut().map(|rotation| turn(&mut || pass(rotation)) / calls as f64) }
        };
        round();
        let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
        let typical = |figure: &dyn Fn(&Round) -> f64| median(rounds.iter().map(figure).collect());
        let times = (0..theirs.len()).map(|index| (index, typical(&|round| round.theirs[index])));
        let (best, best_time) = times.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
        print!("| {n} x {k} | {bits} | {tokens} | {kernel}, {} | {:.2} |", theirs[best].buffer, 1e3 * best_time);
        for index in 0..2 {
            let (time, speedup) =
                (typical(&|round| round.ours[index]), typical(&|round| round.theirs[best] / round.ours[index]));
            let share = typical(&|round| round.read * packed_bytes as f64 / round.ours[index]);
            print!(" {:.2} | {speedup:.2} | {:.0}% |", 1e3 * time, 100.0 * share);
        }
        println!(" {:.1} |", typical(&|round| 1e-9 / round.read));
    }
}
