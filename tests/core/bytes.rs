//! Activations of 8 bits, on every kernel that this CPU can run.

use watersic::cpu::{CpuLayer, Kernel};
use watersic::{ActivationBits, Batch, Codebook, PackedLayer};

use crate::common::*;

const TOLERANCE: f64 = 2e-2;

fn product(layer: &CpuLayer, x: &[f32], bits: ActivationBits) -> Vec<f32> {
    let tokens = x.len() / layer.in_features();
    let mut y = vec![f32::NAN; tokens * layer.out_features()];
    layer.matmul_batch(Batch::new(tokens).activations(bits), x, None, &mut y).unwrap();
    y
}

/// Checks calls with each of these numbers of tokens, taken from the start of `x`.
#[track_caller]
fn check(layer: &PackedLayer, x: &[f32], token_counts: &[usize]) {
    let (n, k, expected) = (layer.out_features(), layer.in_features(), exact_product(layer, x, None));
    for kernel in Kernel::available() {
        let cpu = CpuLayer::with_kernel(layer, kernel).unwrap();
        for &m in token_counts {
            let y = product(&cpu, &x[..m * k], ActivationBits::Eight);
            assert_tokens_close(&y, &expected[..m * n], n, TOLERANCE, &format!("{kernel} on {layer:?}, M = {m}"));
        }
    }
}

/// A layer of one width with equal alphas, whose record `change` may edit from its first plane on.
fn even_layer(codebook: Codebook, width: u8, k: usize, change: impl Fn(&mut [u8])) -> PackedLayer {
    let mut record = spec::random_record(0, codebook, 64, k, &[width]);
    record.truncate(record.len() - 4);
    record[24..24 + 2 * k].chunks_mut(2).for_each(|column| column.copy_from_slice(&[0, width << 3]));
    change(&mut record[24 + 2 * k + 64..]);
    PackedLayer::from_bytes(spec::seal(record)).unwrap()
}

#[test]
fn every_width_and_every_tail_of_tokens_and_channels() {
    for codebook in CODEBOOKS {
        let counts: Vec<usize> = (0..=14).chain([130]).collect();
        check(&random_layer(1, codebook, 100, 700, &EVERY_WIDTH), &gaussian(2, 130 * 700), &counts);
        for k in (96..=160).step_by(3) {
            check(&random_layer(3, codebook, 64, k, &[k as u8 % 4 + 1]), &gaussian(4, 9 * k), &[1, 2, 9]);
        }
    }
}

#[test]
fn only_narrow_columns_are_rounded_and_only_on_request() {
    for kernel in Kernel::available() {
        for (width, is_rounded) in [(4, ![Kernel::Portable, Kernel::Reference].contains(&kernel)), (5, false)] {
            let layer = CpuLayer::with_kernel(&random_layer(5, Codebook::Trellis, 64, 256, &[width]), kernel).unwrap();
            let x = gaussian(6, 7 * 256);
            let [eight, sixteen] =
                [ActivationBits::Eight, ActivationBits::default()].map(|bits| product(&layer, &x, bits));
            assert_eq!(relative_error(&eight, &sixteen) > 1e-3, is_rounded, "{kernel}, width {width}");
        }
    }
}

#[test]
fn the_largest_codes_with_activations_of_one_sign_do_not_overflow() {
    for (codebook, width) in CODEBOOKS.into_iter().flat_map(|codebook| (1..=4).map(move |width| (codebook, width))) {
        // This path has the largest dither and the last subset at every seventh position.
        let path = (0..64).map(|t| [1, 0, 0, 0, 1, 1, 1][t % 7] << t).sum::<u64>().to_le_bytes();
        let layer = even_layer(codebook, width, 256, |planes| {
            planes.fill(0xff);
            planes.chunks_mut(8 * usize::from(width)).for_each(|column| column[..8].copy_from_slice(&path));
        });
        [1.0, -1.0].iter().for_each(|&value| check(&layer, &[value; 7 * 256], &[1, 2, 7]));
    }
}

#[test]
fn loud_channels_do_not_drown_the_others() {
    for codebook in CODEBOOKS {
        // Channels 0 and 1 have the same weights, so what they are given with opposite signs cancels.
        let layer = even_layer(codebook, 4, 256, |planes| planes.copy_within(..32, 32));
        let mut x = gaussian(7, 9 * 256);
        [0, 3, 8].into_iter().for_each(|token| x[token * 256..][..2].copy_from_slice(&[300.0, -300.0]));
        check(&layer, &x, &[1, 2, 4, 9]);
    }
}

#[test]
fn channels_of_twenty_to_fifty_sigma_cost_no_accuracy() {
    let layer = even_layer(Codebook::Trellis, 4, 256, |_| ());
    for loudness in [10.0, 20.0, 35.0, 50.0] {
        let mut x = gaussian(7, 4 * 256);
        x.iter_mut().step_by(128).for_each(|value| *value = loudness);
        let y = product(&CpuLayer::new(&layer).unwrap(), &x, ActivationBits::Eight);
        assert!(relative_error(&y, &exact_product(&layer, &x, None)) < 0.012, "{loudness}");
    }
}

#[test]
fn extreme_tokens_leave_the_others_alone() {
    let (layer, mut x) = (random_layer(8, Codebook::Trellis, 64, 256, &[3, 4]), gaussian(9, 7 * 256));
    for (token, scale) in x.chunks_mut(256).zip([1e25, 1e-25, 0.0]) {
        token.iter_mut().for_each(|value| *value *= scale);
    }
    check(&layer, &x, &[1, 2, 7]);

    let cpu = CpuLayer::new(&layer).unwrap();
    let clean = product(&cpu, &x, ActivationBits::Eight);
    for bad in [f32::NAN, f32::INFINITY] {
        x[200] = bad;
        let y = product(&cpu, &x, ActivationBits::Eight);
        assert!(y[..64].iter().all(|value| !value.is_finite()));
        assert_eq!(y[64..], clean[64..]);
    }
}
