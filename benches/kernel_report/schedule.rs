//! The launches of one Llama-3-8B decoder block, and how evenly they load the SMs. Nothing is launched.

use watersic::Codebook;
use watersic::bench::{DECODER_BLOCK, typical_group};
use watersic::cuda::{self, CudaLayer, Layout};

use crate::Budgets;

pub fn block() -> [Layout; 4] {
    DECODER_BLOCK.map(|(outputs, k)| {
        let layers = typical_group(outputs, k, 4.0, Codebook::Trellis).unwrap();
        Layout::of(&Vec::from_iter(&layers)).unwrap()
    })
}

pub fn check(ordinal: usize, block: &[Layout], budgets: &mut Budgets) {
    let context = cuda::context(ordinal).unwrap();
    context.bind_to_thread().unwrap();
    // SAFETY: the context outlives the layers, and they run no work, so their memory is never read.
    let borrow = |layout: &Layout| unsafe { CudaLayer::borrowing(layout, 1 << 12, layout.bytes()) }.unwrap();
    let layers: Vec<_> = block.iter().map(borrow).collect();
    for (tokens, most_launches) in [(1, 4.0), (16, 4.0), (64, 8.0)] {
        let plans: Vec<_> = layers.iter().map(|layer| layer.plan(tokens).unwrap()).collect();
        let launches: usize = plans.iter().map(|plan| plan.launches()).sum();
        // A layer's time goes with its bytes over its balance.
        let busiest: f64 = plans.iter().zip(block).map(|(plan, layout)| layout.bytes() as f64 / plan.balance()).sum();
        let mean: f64 = block.iter().map(|layout| layout.bytes() as f64).sum();
        println!("  a decoder block, M = {tokens}");
        budgets.at_most("  launches", launches as f64, most_launches);
        budgets.at_least("  mean work of an SM over that of the busiest, percent", 100.0 * mean / busiest, 85.0);
    }
}
