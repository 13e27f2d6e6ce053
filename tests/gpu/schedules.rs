//! Groups of layers, and every way of cutting the work.

use std::collections::BTreeSet;

use watersic::cuda::Workspace;
use watersic::{Batch, Codebook, PackedLayer};

use crate::common::*;
use crate::kernels::TOLERANCE;
use crate::rig::Rig;
use crate::simulator;

/// The layers' products side by side.
fn joined_product(layers: &[PackedLayer], x: &[f32], bias: &[f32]) -> Vec<f64> {
    let products: Vec<_> = layers.iter().map(|layer| exact_product(layer, x, None)).collect();
    let row = |token: usize| {
        let outputs =
            layers.iter().zip(&products).flat_map(move |(layer, y)| y.chunks(layer.out_features()).nth(token));
        outputs.flatten().zip(bias).map(|(value, &bias)| value + f64::from(bias))
    };
    (0..x.len() / layers[0].in_features()).flat_map(row).collect()
}

/// Checks calls on the first tokens of `x` that share one workspace, and gives their plans.
#[track_caller]
fn check(ordinal: usize, layers: &[PackedLayer], x: &[f32], token_counts: &[usize]) -> Vec<String> {
    let rig = Rig::borrowing(ordinal, &Vec::from_iter(layers));
    let (stream, n, k) = (&rig.stream, rig.layer.out_features(), rig.layer.in_features());
    let bias: Vec<f32> = gaussian(1, n).into_iter().map(|value| 1e-3 * value).collect();
    let expected = joined_product(layers, x, &bias);
    let mut workspace = Workspace::new(stream, rig.layer.workspace_bytes(x.len() / k).unwrap()).unwrap();
    let (x, bias) = (stream.clone_htod(x).unwrap(), stream.clone_htod(&bias).unwrap());
    let run = |&tokens: &usize| {
        let (mut y, plan) = (rig.unwritten::<f32>(tokens * n), rig.layer.plan(tokens).unwrap().to_string());
        rig.layer.matmul_in(stream, Batch::new(tokens), &x, Some(&bias.as_view()), &mut y, &mut workspace).unwrap();
        assert_tokens_close(&rig.download(&y), &expected[..tokens * n], n, TOLERANCE, &format!("{plan}, M = {tokens}"));
        plan
    };
    token_counts.iter().map(run).collect()
}

pub fn a_group_is_its_layers_side_by_side() {
    for codebook in CODEBOOKS {
        let layer = |seed, n, widths: &[u8]| random_layer(seed, codebook, n, 700, widths);
        let sliced = layer(3, 200, &[6, 7]).slice_outputs(33..150).unwrap();
        let layers = [layer(2, 301, &EVERY_WIDTH), sliced, layer(4, 1, &[2, 3]), layer(5, 64, &[0])];
        check(0, &layers, &gaussian(6, 70 * 700), &[1, 16, 3, 17, 70, 1]);
    }
}

pub fn long_and_mixed_groups_take_several_passes() {
    let codebook = |index: u64| if index == 1 { Codebook::Int } else { Codebook::Trellis };
    let layers: Vec<_> = (0..12).map(|index| random_layer(index, codebook(index), 70, 200, &EVERY_WIDTH)).collect();
    let plans = check(0, &layers, &gaussian(7, 20 * 200), &[2, 20]);
    assert_eq!(plans[0].matches("ws_matmul").count(), 4, "{plans:?}");

    let rig = Rig::owning(0, &Vec::from_iter(&layers));
    let mut dense = rig.unwritten::<f32>(12 * 70 * 200);
    rig.layer.dequantize(&rig.stream, &mut dense).unwrap();
    let expected: Vec<f64> = layers.iter().flat_map(|layer| spec::decode(layer.as_bytes())).collect();
    assert_tokens_close(&rig.download(&dense), &expected, 200, 1e-6, "dense rows");
}

/// Rings wrap around, jobs take several chunks, and blocks go from one layer into the next.
pub fn every_cut_with_every_variant() {
    let mut seen = BTreeSet::new();
    for (ordinal, outputs, k) in [(2, &[70][..], 9000), (3, &[600, 400], 2500), (4, &[1500], 2000), (5, &[64], 6000)] {
        let layer = |(seed, &n)| random_layer(seed, CODEBOOKS[ordinal / 2 % CODEBOOKS.len()], n, k, &EVERY_WIDTH);
        let layers: Vec<_> = (0..).zip(outputs).map(layer).collect();
        // Each token grows or shrinks along K, so that later chunks change its scale or must not.
        let slope = |index: usize| (index % k * 24 / k) as i32 * if (index / k).is_multiple_of(2) { 1 } else { -1 };
        let x: Vec<f32> = gaussian(8, 50 * k).iter().enumerate().map(|(i, x)| x * 2_f32.powi(slope(i))).collect();
        for plan in check(simulator::device(ordinal), &layers, &x, &[1, 7, 13, 20, 50]) {
            let variant = plan.split(" on ").next().unwrap().rsplit('_').next().unwrap();
            seen.insert(format!("{variant} {}", plan.split_once("tiles ").unwrap().1));
        }
    }
    assert!(seen.len() == 12 || !simulator::is_present(), "{seen:?}");
}

/// Tensor cores truncate, so sums that grow far past the result lose it. Activations of one sign invite that, and
/// most of all where one warp takes a long stretch of K, as it does on a GPU of one SM.
pub fn truncation_does_not_build_up() {
    for codebook in CODEBOOKS {
        for (n, k, tokens) in [(64, 4096, 2), (64, 14336, 17), (256, 53248, 2)] {
            let layer = random_layer(25, codebook, n, k, &[4]);
            let mut x: Vec<f32> = gaussian(26, tokens * k).into_iter().map(f32::abs).collect();
            let first_row = spec::decode(layer.slice_outputs(0..1).unwrap().as_bytes());
            x.iter_mut().zip(first_row).for_each(|(value, weight)| *value = value.copysign(weight as f32));
            check(simulator::device(2), &[layer], &x, &[tokens]);
        }
    }
}
