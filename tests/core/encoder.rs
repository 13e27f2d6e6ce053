//! The encoder's quality, and the inputs that break other quantizers.

use watersic::ErrorKind;
use watersic::encode::{Covariance, Encoded, Options, Report, Warning, encode, ensure_room, measure};

use crate::common::*;

const N: usize = 512;
const K: usize = 256;

fn covariance_of(x: &[f32], k: usize) -> Covariance {
    let mut covariance = Covariance::new(k).unwrap();
    covariance.add(x).unwrap();
    covariance
}

fn clean() -> (Vec<f32>, Vec<f32>) {
    (gaussian(1, N * K), correlated(2, 4 * K, K))
}

fn run(weights: &[f32], covariance: &Covariance, options: &Options) -> (Encoded, Report) {
    let encoded = encode(weights, covariance, options).unwrap();
    assert!(encoded.layer.dequantize().unwrap().iter().all(|weight| weight.is_finite()));
    let report = measure(weights, covariance, &encoded.layer).unwrap();
    (encoded, report)
}

fn at_four_bits(weights: &[f32], x: &[f32]) -> Report {
    run(weights, &covariance_of(x, K), &Options::new(4.0)).1
}

fn column(matrix: &[f32], channel: usize) -> Vec<f32> {
    matrix.iter().skip(channel).step_by(K).copied().collect()
}

#[test]
fn every_rate_is_met_and_stays_near_the_limit() {
    let (weights, x) = clean();
    let covariance = covariance_of(&x, K);
    for (bits, gaps) in [
        (1.0, [0.77, 0.6, 0.6]),
        (2.0, [0.72, 0.46, 0.36]),
        (2.7, [0.77, 0.47, 0.34]),
        (4.0, [0.89, 0.47, 0.3]),
        (6.0, [1.1, 0.5, 0.35]),
        (8.0, [1.15, 0.55, 0.45]),
    ] {
        for (codebook, most) in CODEBOOKS.into_iter().zip(gaps) {
            let (encoded, report) = run(&weights, &covariance, &Options::new(bits).codebook(codebook));
            assert!((bits - 0.01..=bits).contains(&report.bits_per_weight), "{report:?}");
            assert!((0.1..most).contains(&report.gap.unwrap()), "{codebook} at {bits}: {report:?}");
            assert_eq!(encoded.warnings, []);
        }
    }
}

#[test]
fn the_report_agrees_with_the_error_on_the_activations() {
    let (weights, x) = (gaussian(1, 70 * 300), correlated(2, 400, 300));
    let (encoded, report) = run(&weights, &covariance_of(&x, 300), &Options::new(3.0));
    let dot = |row: &[f32], token: &[f32]| row.iter().zip(token).map(|(&w, &x)| f64::from(w * x)).sum::<f64>();
    let exact: Vec<f64> = x.chunks(300).flat_map(|token| weights.chunks(300).map(move |row| dot(row, token))).collect();
    let approximate = exact_product(&encoded.layer, &x, None);
    let squared: f64 = exact.iter().zip(&approximate).map(|(a, b)| (a - b).powi(2)).sum();
    assert!((report.distortion / (squared / (400.0 * 70.0 * 300.0)) - 1.0).abs() < 1e-4);
    assert!((report.relative_error / relative_error(&approximate, &exact) - 1.0).abs() < 1e-4);
}

#[test]
fn accumulators_stream_and_merge() {
    let x = correlated(3, 5000, 150);
    let whole = covariance_of(&x, 150).to_matrix().unwrap();
    let direct: f64 = x.chunks(150).map(|token| f64::from(token[3]) * f64::from(token[140]) / 5000.0).sum();
    assert!((whole[3 * 150 + 140] - direct).abs() < 1e-5);

    let first = covariance_of(&x[..150 * 1000], 150).to_matrix().unwrap();
    let mut merged = Covariance::from_matrix(150, &first).unwrap();
    assert_mentions(merged.add(&x).unwrap_err(), &["number of tokens"]);
    for absurd in [0, u64::MAX] {
        assert_mentions(merged.clone().with_tokens(absurd).unwrap_err(), &["tokens", &absurd.to_string()]);
    }
    merged = merged.with_tokens(1000).unwrap();
    merged.add(&x[150 * 1000..150 * 1001]).unwrap();
    merged.merge(&covariance_of(&x[150 * 1001..], 150)).unwrap();
    assert_eq!(merged.tokens(), Some(5000));
    assert!(relative_error(&merged.to_matrix().unwrap(), &whole) < 1e-6);
    assert_mentions(merged.merge(&Covariance::new(7).unwrap()).unwrap_err(), &["7", "150"]);
}

#[test]
fn a_weight_counts_as_repeats_of_its_token() {
    let x = gaussian(1, 3 * 5);
    let repeated = covariance_of(&[&x[..5], &x[..5], &x[..5], &x[10..]].concat(), 5).to_matrix().unwrap();
    for unit in [1e-30, 1.0, 1e30] {
        let [mut weighted, mut other] = [(); 2].map(|()| Covariance::new(5).unwrap());
        weighted.add_weighted(&x[..10], &[3.0 * unit, 0.0]).unwrap();
        other.add_weighted(&x[10..], &[unit]).unwrap();
        weighted.merge(&other).unwrap();
        assert!(relative_error(&weighted.to_matrix().unwrap(), &repeated) < 1e-6 && weighted.tokens() == Some(3));
        // Weights of 3 and 1 are worth 1.6 equal tokens.
        let kept = weighted.shrunk().unwrap().to_matrix().unwrap()[1] / repeated[1];
        assert!((kept - 1.6 / 6.6).abs() < 1e-5, "{kept}");
    }

    let mut covariance = Covariance::new(5).unwrap();
    assert_mentions(covariance.add_weighted(&x, &[1.0; 2]).unwrap_err(), &["2 weights", "3 tokens"]);
    assert_mentions(covariance.add_weighted(&x, &[1.0, -1.0, 1.0]).unwrap_err(), &["token 1", "-1"]);
    assert_eq!(covariance.tokens(), Some(0));
}

#[test]
fn singular_and_slightly_wrong_covariances_encode() {
    let (weights, mut x) = clean();
    let (encoded, report) = run(&weights, &covariance_of(&x[..8 * K], K), &Options::new(4.0).shrink(false));
    assert_mentions(&encoded.warnings[0], &["8 calibration tokens", "256"]);
    assert!(report.relative_error < 0.05 && relative_error(&encoded.layer.dequantize().unwrap(), &weights) < 0.3);

    x.chunks_mut(K).for_each(|token| token.copy_within(..K / 2, K / 2));
    assert!(run(&weights, &covariance_of(&x, K), &Options::new(4.0).shrink(false)).1.relative_error < 0.02);

    let mut rounded = covariance_of(&x, K).to_matrix().unwrap();
    rounded.iter_mut().zip(gaussian(4, K * K)).for_each(|(value, noise)| *value *= 1.0 + 1e-3 * f64::from(noise));
    let encoded = encode(&weights, &Covariance::from_matrix(K, &rounded).unwrap(), &Options::new(4.0)).unwrap();
    assert!(measure(&weights, &covariance_of(&x, K), &encoded.layer).unwrap().relative_error < 0.04);
}

#[test]
fn a_matrix_that_is_no_covariance_is_refused() {
    for matrix in [[1.0, 5.0, 5.0, 1.0], [1.0, 0.0, 0.0, -1.0]] {
        let error = encode(&gaussian(1, 512), &Covariance::from_matrix(2, &matrix).unwrap(), &Options::new(4.0));
        assert_mentions(error.unwrap_err(), &["positive semidefinite"]);
    }
}

#[test]
fn no_statistics_means_the_identity() {
    let weights = gaussian(1, N * K);
    let identity: Vec<f32> = (0..K * K).map(|index| f32::from(index % (K + 1) == 0)).collect();
    let expected = encode(&weights, &Covariance::from_matrix(K, &identity).unwrap(), &Options::new(4.0)).unwrap();
    for covariance in [Covariance::new(K).unwrap(), Covariance::from_matrix(K, &vec![0.0; K * K]).unwrap()] {
        let encoded = encode(&weights, &covariance, &Options::new(4.0)).unwrap();
        assert_eq!((&encoded.layer, &encoded.warnings[..]), (&expected.layer, &[Warning::NoStatistics][..]));
    }
}

#[test]
fn a_silent_channel_keeps_a_coarse_copy() {
    let (weights, mut x) = clean();
    x.chunks_mut(K).for_each(|token| token[17] = 0.0);
    for (codebook, bits) in CODEBOOKS.into_iter().flat_map(|codebook| [3.0, 4.5, 8.0].map(|bits| (codebook, bits))) {
        let restored =
            run(&weights, &covariance_of(&x, K), &Options::new(bits).codebook(codebook)).0.layer.dequantize();
        assert!(relative_error(&column(&restored.unwrap(), 17), &column(&weights, 17)) < 0.4);
    }
}

#[test]
fn outliers_leave_the_gap_near_that_of_a_clean_layer() {
    let (weights, x) = clean();
    let (mut loud, mut spiked) = (x.clone(), weights.clone());
    loud.chunks_mut(K).for_each(|token| token[5] *= 1000.0);
    spiked[100 * K + 9] = 100.0;
    let [clean, loud, spiked] = [(&weights, &x), (&weights, &loud), (&spiked, &x)].map(|(w, x)| at_four_bits(w, x));
    assert!(loud.gap.unwrap() < clean.gap.unwrap() + 0.03, "{loud:?} against {clean:?}");
    assert!(spiked.gap.unwrap() < clean.gap.unwrap() + 0.06, "{spiked:?} against {clean:?}");
}

#[test]
fn the_relative_error_does_not_depend_on_units() {
    let (weights, x) = clean();
    let expected = at_four_bits(&weights, &x).relative_error;
    let scaled = |values: &[f32], factor: f32| values.iter().map(|value| value * factor).collect::<Vec<_>>();
    for (weight_unit, x_unit) in [(1.0, 1e-6), (1.0, 1e6), (1e-6, 1.0), (1e4, 1.0), (1e-30, 1e30), (1e30, 1e-30)] {
        let error = at_four_bits(&scaled(&weights, weight_unit), &scaled(&x, x_unit)).relative_error;
        assert!((error / expected - 1.0).abs() < 0.01, "{weight_unit} and {x_unit}: {error} against {expected}");
    }
}

#[test]
fn zeros_and_tiny_values_are_harmless() {
    let (mut weights, x) = clean();
    let expected = at_four_bits(&weights, &x).relative_error;
    weights[5 * K..6 * K].fill(1e-30);
    weights[64 * K..128 * K].fill(0.0);
    weights[128 * K..192 * K].fill(1e-30);
    weights.chunks_mut(K).for_each(|row| (row[7], row[8]) = (0.0, 1e-30));
    weights[3 * K..4 * K].fill(0.0);
    let (encoded, report) = run(&weights, &covariance_of(&x, K), &Options::new(4.0));
    assert!(report.relative_error < 1.05 * expected, "{report:?} against {expected}");
    let restored = encoded.layer.dequantize().unwrap();
    assert!(restored[3 * K..4 * K].iter().chain(&column(&restored, 7)).all(|&weight| weight == 0.0));

    let (encoded, report) = run(&vec![0.0; N * K], &covariance_of(&x, K), &Options::new(4.0));
    assert!(encoded.layer.dequantize().unwrap().iter().all(|&weight| weight == 0.0) && report.gap.is_none());
}

#[test]
fn bad_values_and_sizes_are_named() {
    let (mut weights, mut x) = clean();
    let mut covariance = covariance_of(&x, K);
    assert_mentions(encode(&weights[1..], &covariance, &Options::new(4.0)).unwrap_err(), &["131071", "256"]);
    for bits in [0.5, 8.5, f64::NAN] {
        assert_mentions(encode(&weights, &covariance, &Options::new(bits)).unwrap_err(), &["from 1 to 8"]);
    }
    let options = Options::new(4.0).row_weights(vec![1.0; 3]);
    assert_mentions(encode(&weights, &covariance, &options).unwrap_err(), &["3 row weights", "512"]);
    weights[3 * K + 4] = f32::NAN;
    assert_mentions(encode(&weights, &covariance, &Options::new(4.0)).unwrap_err(), &["NaN", "row 3, column 4"]);
    weights[K] = f32::NEG_INFINITY;
    assert_mentions(encode(&weights, &covariance, &Options::new(4.0)).unwrap_err(), &["-inf", "row 1, column 0"]);
    assert_mentions(Covariance::from_matrix(1, &[f64::INFINITY]).unwrap_err(), &["inf", "row 0, column 0"]);
    x[2 * K + 1] = f32::INFINITY;
    assert_mentions(covariance.add(&x).unwrap_err(), &["inf", "row 1026 of all those added, column 1"]);
    assert_eq!(covariance.tokens(), Some(1024));
    assert_mentions(Covariance::from_matrix(2, &[1.0, 0.0, f64::NAN, 1.0]).unwrap_err(), &["row 1, column 0"]);
    assert_mentions(Covariance::from_matrix(3, &[1.0; 4]).unwrap_err(), &["4 values", "3 x 3"]);
}

#[test]
fn awkward_sizes_work() {
    let small = [1, 63, 65, 576];
    let shapes = small.iter().flat_map(|&n| small.map(|k| (n, k))).chain([(10944, 65)]);
    for (n, k) in shapes {
        let covariance = covariance_of(&correlated(5, 2 * k + 9, k), k);
        let (encoded, report) = run(&gaussian(6, n * k), &covariance, &Options::new(4.0));
        assert!(report.relative_error < 0.3, "{n} x {k}: {report:?}");
        let warned = matches!(encoded.warnings[..], [Warning::RateMissed { .. }]);
        assert_eq!(warned, (report.bits_per_weight - 4.0).abs() > 0.03, "{n} x {k}: {report:?}");
        assert!(!warned || n.min(k) == 1, "{n} x {k}: {report:?}");
    }
}

#[test]
fn a_long_odd_input_axis_works() {
    let weights = gaussian(7, 64 * 10944);
    let layer = encode(&weights, &Covariance::new(10944).unwrap(), &Options::new(4.25)).unwrap().layer;
    assert!(relative_error(&layer.dequantize().unwrap(), &weights) < 0.085);
}

#[test]
fn a_layer_too_large_for_memory_is_refused_with_the_amount() {
    for error in [ensure_room(4096, 1 << 20).unwrap_err(), Covariance::new(1 << 20).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::OutOfMemory);
        assert_mentions(error, &["needs", "GB"]);
    }
    assert_mentions(ensure_room(1 << 23, 64).unwrap_err(), &["limits"]);
}

#[test]
fn the_bytes_do_not_depend_on_the_threads() {
    let (weights, x) = (gaussian(8, 1100 * 600), correlated(9, 2500, 600));
    let [one, two, five] = [1, 2, 5].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| encode(&weights, &covariance_of(&x, 600), &Options::new(3.3)).unwrap().layer)
    });
    assert!(one == two && one == five);
}

#[test]
fn weighted_rows_get_less_error() {
    let (weights, x) = clean();
    let options = Options::new(4.0).row_weights((0..N).map(|row| if row % 2 == 0 { 16.0 } else { 1.0 }).collect());
    let restored = run(&weights, &covariance_of(&x, K), &options).0.layer.dequantize().unwrap();
    let rows = |matrix: &[f32], first| matrix.chunks(K).skip(first).step_by(2).flatten().copied().collect::<Vec<f32>>();
    let [heavy, light] = [0, 1].map(|first| relative_error(&rows(&restored, first), &rows(&weights, first)));
    assert!((1.8..2.2).contains(&(light / heavy)), "{heavy} against {light}");
}
