//! Singular covariances, odd layers and bad input.

use watersic::encode::Covariance;
use watersic::theory::{Analysis, Curve, Figures, Problem, Scheme, Shaping};

use crate::common::*;
use crate::dense::*;

const N: usize = 512;
const K: usize = 64;

/// An analysis whose numbers are all finite, and whose figures can be drawn.
fn analyze(weights: &[f32], covariance: &Covariance) -> Analysis {
    let analysis = Analysis::new("layer", weights, covariance).unwrap();
    assert!(!serde_json::to_string(&analysis).unwrap().contains("null"), "{analysis:?}");
    let folder = tempfile::tempdir().unwrap();
    let figures = Figures::create(&folder).unwrap();
    figures.draw_layer(&analysis).unwrap();
    figures.draw_overview(std::slice::from_ref(&analysis)).unwrap();
    analysis
}

fn with_each_token(change: impl Fn(&mut [f32])) -> Covariance {
    let mut x = correlated(2, 8 * K, K);
    x.chunks_mut(K).for_each(change);
    covariance_of(&x, K)
}

fn gap_at_four_bits(analysis: &Analysis, curve: Curve) -> f64 {
    analysis.gap(analysis.curve(curve)[3]).unwrap()
}

#[test]
fn singular_covariances_reach_every_rate_near_the_limit() {
    let weights = gaussian(1, N * K);
    let centred = |token: &mut [f32]| {
        let mean = token.iter().sum::<f32>() / K as f32;
        token.iter_mut().for_each(|value| *value -= mean);
    };
    for (case, covariance) in [
        ("a layer norm", with_each_token(centred)),
        ("duplicates", with_each_token(|token| token.copy_within(..4, 20))),
        ("silent channels", with_each_token(|token| token[5..9].fill(0.0))),
    ] {
        let analysis = analyze(&weights, &covariance);
        assert!(analysis.is_singular(), "{case}");
        for &curve in Curve::ALL {
            let mut points = analysis.curve(curve).iter().zip(Analysis::RATES);
            assert!(
                points.all(|(point, rate)| (point.rate - rate).abs() < 0.05),
                "{case}: {:?}",
                analysis.curve(curve)
            );
        }
        let gaps = [Curve::WaterSicEntropy, Curve::TrellisEntropy].map(|curve| gap_at_four_bits(&analysis, curve));
        assert!((0.2..0.42).contains(&gaps[0]) && (0.05..0.26).contains(&gaps[1]), "{case}: {gaps:?}");

        // The damping steers the codes, and is no part of the reported distortion.
        let problem = Problem::new(&weights, &covariance).unwrap();
        let (quantized, point) = problem.quantize_at(&Scheme::watersic(), Shaping::Entropy, 2.0).unwrap();
        assert_near(problem.distortion(&quantized.dequantize().unwrap()).unwrap() / point.distortion, 1.0, 1e-9);
    }
    assert!(!analyze(&weights, &covariance(K)).is_singular());
}

#[test]
fn degenerate_layers_give_finite_results() {
    let weights = gaussian(1, N * K);
    let few_tokens = analyze(&weights, &covariance_of(&correlated(2, 8, K), K));
    assert_mentions(&few_tokens.warnings()[0], &["only 8"]);
    assert!(few_tokens.relative_error(few_tokens.curve(Curve::WaterSicEntropy)[3]) < 0.01);

    let zeros = analyze(&vec![0.0; N * K], &covariance(K));
    assert!(Curve::ALL.iter().flat_map(|&curve| zeros.curve(curve)).all(|point| point.distortion == 0.0));

    let mut sparse = weights.clone();
    sparse.chunks_mut(K).for_each(|row| row[..3].copy_from_slice(&[0.0, 1e-30, 0.0]));
    analyze(&sparse, &with_each_token(|token| token[7] *= 1e-15));
    for (n, k) in [(1, 1), (1, 65), (63, 1)] {
        analyze(&weights[..n * k], &covariance(k));
    }
}

#[test]
fn the_gap_does_not_depend_on_the_scale() {
    let weights = gaussian(1, N * K);
    let clean = analyze(&weights, &covariance(K));
    for (weight_scale, input_scale) in [(1e-6, 1e-6), (1e4, 1e6)] {
        let scaled: Vec<f32> = weights.iter().map(|weight| weight * weight_scale).collect();
        let analysis = analyze(&scaled, &with_each_token(|token| token.iter_mut().for_each(|x| *x *= input_scale)));
        for &curve in Curve::ALL {
            assert_near(gap_at_four_bits(&analysis, curve), gap_at_four_bits(&clean, curve), 0.02);
        }
    }
}

#[test]
fn bad_input_is_named() {
    let (mut weights, covariance) = (gaussian(1, 8 * 4), covariance(4));
    let problem = Problem::new(&weights, &covariance).unwrap();
    assert_mentions(problem.quantize(&Scheme::gptq(), f64::NAN).unwrap_err(), &["step", "NaN"]);
    for scheme in [Scheme::gptq(), Scheme::trellis()] {
        assert_mentions(problem.quantize(&scheme, 1e-12).unwrap_err(), &["channel 3", "within"]);
    }
    assert_mentions(problem.quantize(&Scheme::sic(vec![1.0; 3]), 1.0).unwrap_err(), &["3 spacings", "4 channels"]);
    assert_mentions(problem.quantize(&Scheme::sic(vec![1.0, 0.0, 1.0, 1.0]), 1.0).unwrap_err(), &["channel 1"]);
    assert_mentions(problem.quantize_at(&Scheme::gptq(), Shaping::Coset, -1.0).unwrap_err(), &["rate", "-1"]);
    assert_mentions(problem.distortion(&weights[1..]).unwrap_err(), &["31", "8 x 4"]);
    assert_mentions(Problem::new(&weights[1..], &covariance).unwrap_err(), &["31 weights", "K = 4"]);

    let indefinite = Covariance::from_matrix(2, &[1.0, 3.0, 3.0, 1.0]).unwrap();
    assert_mentions(Problem::new(&weights, &indefinite).unwrap_err(), &["positive semidefinite", "channel 1"]);
    weights[6] = f32::INFINITY;
    assert_mentions(Analysis::new("up", &weights, &covariance).unwrap_err(), &["`up`", "row 1, column 2"]);
}
