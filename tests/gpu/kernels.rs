//! What the kernels compute, against an f64 product.

use std::collections::BTreeSet;

use cudarc::driver::{DevicePtr, DevicePtrMut, DeviceRepr};
use watersic::cuda::DevicePointer;
use watersic::half::{bf16, f16};
use watersic::{Batch, Codebook, Element, FloatType, PackedLayer};

use crate::common::*;
use crate::rig::Rig;
use crate::simulator;

pub const TOLERANCE: f64 = 1e-3;
/// One for each variant.
const VARIANT_TOKENS: [usize; 4] = [1, 11, 32, 50];

/// Checks calls with each of these numbers of tokens, taken from the start of `x`.
#[track_caller]
fn check(layer: &PackedLayer, x: &[f32], token_counts: &[usize]) -> Rig {
    let (rig, expected) = (Rig::new(layer), exact_product(layer, x, None));
    let (n, k) = (layer.out_features(), layer.in_features());
    for &m in token_counts {
        let case = format!("{} for {layer:?}, M = {m}", rig.layer.plan(m).unwrap());
        assert_tokens_close(&rig.product::<f32, f32>(&x[..m * k], None), &expected[..m * n], n, TOLERANCE, &case);
    }
    rig
}

pub fn every_variant_at_every_width() {
    let (mut launched, mut alive) = (BTreeSet::new(), Vec::new());
    for codebook in CODEBOOKS {
        for width in 1..=8 {
            let rig = check(&random_layer(1, codebook, 130, 1100, &[width]), &gaussian(2, 50 * 1100), &VARIANT_TOKENS);
            launched.extend(VARIANT_TOKENS.map(|m| rig.layer.plan(m).unwrap().kernel()));
            alive.push(rig);
        }
    }
    assert_eq!(launched.len(), 4 * CODEBOOKS.len(), "{launched:?}");
}

pub fn mixed_widths_at_every_tail() {
    let (mut splits, mut alive) = (BTreeSet::new(), Vec::new());
    for codebook in CODEBOOKS {
        let counts = [1, 2, 3, 5, 7, 8, 9, 16, 17, 31, 33, 63, 64, 65, 129, 256];
        alive.push(check(&random_layer(3, codebook, 300, 576, &EVERY_WIDTH), &gaussian(4, 256 * 576), &counts));
        for (n, k) in [(63, 1), (65, 63), (64, 65), (257, 17), (576, 576), (10944, 20), (20, 10944)] {
            let rig = check(&random_layer(5, codebook, n, k, &EVERY_WIDTH[1..]), &gaussian(6, 9 * k), &[1, 9]);
            splits.insert(rig.layer.plan(1).unwrap().sharers());
        }
    }
    assert!(splits.contains(&1) && splits.last() > Some(&8), "{splits:?}");
}

pub fn every_type_with_bias() {
    fn run<T: Element + DeviceRepr + Into<f32> + Into<f64>>(round: fn(f32) -> T, rounding: f64) {
        let (layer, bias) = (random_layer(7, Codebook::Trellis, 200, 333, &EVERY_WIDTH), gaussian(8, 200));
        let x: Vec<T> = gaussian(9, 11 * 333).into_iter().map(round).collect();
        let expected = exact_product(&layer, &x.iter().map(|&value| value.into()).collect::<Vec<f32>>(), Some(&bias));
        let rig = Rig::new(&layer);
        assert_tokens_close(&rig.product::<T, f32>(&x, Some(&bias)), &expected, 200, TOLERANCE, "f32 output");
        assert_tokens_close(&rig.product::<T, T>(&x, Some(&bias)), &expected, 200, TOLERANCE + rounding, "same type");
    }
    run(|value| value, 0.0);
    run(f16::from_f32, 2_f64.powi(-11));
    run(bf16::from_f32, 2_f64.powi(-8));
}

pub fn slices_and_layers_without_codes() {
    let layer = random_layer(10, Codebook::Int, 700, 300, &EVERY_WIDTH);
    check(&layer.slice_outputs(100..400).unwrap().slice_inputs(7..250).unwrap(), &gaussian(11, 3 * 243), &[3]);
    let bias = gaussian(12, 70);
    assert_eq!(
        Rig::new(&random_layer(13, Codebook::Int, 70, 10, &[0])).product::<f32, f32>(&[1.0; 10], Some(&bias)),
        bias
    );
}

pub fn extreme_activations() {
    const K: usize = 14336;
    for codebook in CODEBOOKS {
        let mut x = gaussian(14, 17 * K);
        for (token, scale) in x.chunks_mut(K).zip([6e4, 1e-6, 1e30, 1e-25]) {
            token.iter_mut().for_each(|value| *value *= scale);
        }
        x[4 * K..5 * K].fill(6e4);
        x[5 * K + 77] = 3e4;
        x[6 * K..7 * K].iter_mut().for_each(|value| *value = value.abs());
        x[7 * K..8 * K].fill(0.0);
        check(&random_layer(15, codebook, 128, K, &EVERY_WIDTH[1..]), &x, &[8, 17]);
    }
}

pub fn partial_sums_past_the_range_of_f16() {
    for codebook in CODEBOOKS {
        let mut record = spec::random_record(16, codebook, 64, 2048, &[4]);
        record.truncate(record.len() - 4);
        record[20..24].copy_from_slice(&1e-6_f32.to_le_bytes());
        let layer = PackedLayer::from_bytes(spec::seal(record)).unwrap();
        let y = Rig::new(&layer).product::<f16, f16>(&[f16::from_f32(6e4); 2048], None);
        assert_tokens_close(&y, &exact_product(&layer, &[6e4; 2048], None), 64, TOLERANCE + 2_f64.powi(-11), "f16");
    }
}

pub fn a_nan_spoils_only_its_own_token() {
    for (codebook, tokens) in CODEBOOKS.into_iter().flat_map(|codebook| [3, 12, 20].map(|tokens| (codebook, tokens))) {
        let layer = random_layer(17, codebook, 96, 200, &EVERY_WIDTH);
        let uncoded = layer.channel_widths().iter().position(|&width| width == 0).unwrap();
        let (rig, clean) = (Rig::new(&layer), gaussian(18, tokens * 200));
        let expected = rig.product::<f32, f32>(&clean, None);
        for (channel, value) in [(0, f32::NAN), (199, f32::INFINITY), (uncoded, f32::NAN)] {
            let mut x = clean.clone();
            x[200 + channel] = value;
            let y = rig.product::<f32, f32>(&x, None);
            assert!(y[96..192].iter().all(|value| value.is_nan()));
            assert_eq!((&y[..96], &y[192..]), (&expected[..96], &expected[192..]));
        }
    }
}

/// Runs five tokens at these strides, starting one element into every buffer, and compares them with a plain call.
fn check_strides(x_stride: usize, y_stride: usize) {
    let rig = Rig::new(&random_layer(19, Codebook::Trellis, 70, 90, &EVERY_WIDTH));
    let (stream, tokens) = (&rig.stream, gaussian(20, 5 * 90).into_iter().map(f16::from_f32).collect::<Vec<_>>());
    let (mut x, mut y) = (rig.unwritten::<f16>(1 + 4 * x_stride + 90), rig.unwritten::<f16>(2 + 4 * y_stride + 70));
    let row = |token: usize, stride: usize, len: usize| 1 + token * stride..1 + token * stride + len;
    for (token, values) in tokens.chunks(90).enumerate() {
        stream.memcpy_htod(values, &mut x.slice_mut(row(token, x_stride, 90))).unwrap();
        stream.memcpy_htod(&[f16::PI; 71], &mut y.slice_mut(row(token, y_stride, 71))).unwrap();
    }
    let mut workspace = rig.unwritten::<u8>(1 + rig.layer.plan(5).unwrap().workspace_bytes());
    for count in [0, 5] {
        let batch = Batch::new(count).x_stride(x_stride).y_stride(y_stride);
        let (y, workspace) = (&mut y.slice_mut(1..), &mut workspace.slice_mut(1..));
        rig.layer.matmul_batch(stream, batch, &x.slice(1..), None, y, workspace).unwrap();
    }
    for (token, expected) in rig.product::<f16, f16>(&tokens, None).chunks(70).enumerate() {
        let actual = stream.clone_dtoh(&y.slice(row(token, y_stride, 71))).unwrap();
        stream.synchronize().unwrap();
        assert_eq!((&actual[..70], actual[70]), (expected, f16::PI));
    }
}

pub fn strided_and_unaligned_rows() {
    check_strides(101, 73);
}

pub fn rows_more_than_two_billion_elements_apart() {
    check_strides((1 << 29) + 3, 71);
    check_strides(90, (1 << 29) + 3);
}

pub fn identical_calls_give_identical_bits() {
    let (rig, x) = (Rig::new(&random_layer(21, Codebook::Int, 130, 4000, &[3, 4, 5])), gaussian(22, 3 * 4000));
    assert!(rig.layer.plan(3).unwrap().sharers() > 2);
    let expected = rig.product::<f32, f32>(&x, None);
    let (x, mut y, mut workspace) = (rig.stream.clone_htod(&x).unwrap(), rig.unwritten::<f32>(390), rig.workspace(3));
    for seed in 0..100 {
        simulator::shuffle(seed);
        rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut workspace).unwrap();
        assert_eq!(rig.download(&y), expected);
    }
}

pub fn dequantize_matches_the_reference() {
    fn run<T: Element + DeviceRepr + Into<f64>>(rig: &Rig, expected: &[f64], tolerance: f64) {
        let mut dense = rig.unwritten::<T>(expected.len());
        rig.layer.dequantize(&rig.stream, &mut dense).unwrap();
        assert_tokens_close(&rig.download(&dense), expected, rig.layer.in_features(), tolerance, "dense rows");
    }
    for codebook in CODEBOOKS {
        let whole = random_layer(23, codebook, 150, 700, &EVERY_WIDTH);
        // Two widths make it likely that both copies of a channel are in one group.
        let twins = random_layer(24, codebook, 64, 128, &[5, 5]);
        for layer in [whole.slice_outputs(70..140).unwrap().slice_inputs(3..132).unwrap(), whole, twins] {
            let (rig, expected) = (Rig::new(&layer), spec::decode(layer.as_bytes()));
            run::<f32>(&rig, &expected, 1e-6);
            run::<f16>(&rig, &expected, 2_f64.powi(-11));
            run::<bf16>(&rig, &expected, 2_f64.powi(-8));
        }
    }
}

pub fn a_lookup_gives_rows_and_zeros_for_other_ids() {
    for codebook in CODEBOOKS {
        let layer = random_layer(27, codebook, 300, 200, &EVERY_WIDTH).slice_outputs(10..290).unwrap();
        let (rig, weights) = (Rig::new(&layer), spec::decode(layer.as_bytes()));
        let ids = rig.stream.clone_htod(&[279_i64, 0, 53, 54, 54, 280, -1, 1 << 32]).unwrap();
        let mut rows = rig.unwritten::<f32>(8 * 200);
        let target = DevicePointer::new(rows.device_ptr_mut(&rig.stream).0, FloatType::F32);
        // SAFETY: both buffers hold eight rows, and outlive the download.
        unsafe { rig.layer.lookup_raw(rig.stream.cu_stream().cast(), ids.device_ptr(&rig.stream).0, 8, target) }
            .unwrap();
        let expected: Vec<f64> =
            [279, 0, 53, 54, 54].iter().flat_map(|id| &weights[id * 200..][..200]).copied().collect();
        let rows = rig.download(&rows);
        assert_tokens_close(&rows[..1000], &expected, 200, 1e-6, "rows");
        assert_eq!(rows[1000..], [0.0; 600]);
    }
}
