//! Measured distances from the limit on Gaussian weights. `--nocapture` prints the figures of `docs/paper.md`.

use watersic::encode::Covariance;
use watersic::theory::{Point, Problem, Quantized, Scheme, Shaping, Spectrum};

use crate::common::*;
use crate::dense::*;

const N: usize = 8192;
const K: usize = 64;

fn layer() -> (Vec<f32>, Covariance, Spectrum) {
    let (weights, covariance) = (gaussian(1, N * K), covariance(K));
    let spectrum = Spectrum::of_layer(&weights, &covariance).unwrap();
    (weights, covariance, spectrum)
}

/// A point, once it is confirmed from the bytes alone.
fn measured(problem: &Problem, scheme: &Scheme, shaping: Shaping, rate: f64) -> Point {
    let (quantized, point) = problem.quantize_at(scheme, shaping, rate).unwrap();
    let bytes = quantized.to_bytes(shaping);
    let restored = Quantized::from_bytes(&bytes).unwrap().dequantize().unwrap();
    assert_eq!(point.rate, 8.0 * bytes.len() as f64 / (N * K) as f64);
    assert_near(point.rate, rate, 0.02);
    assert_near(problem.distortion(&restored).unwrap() / point.distortion, 1.0, 1e-9);
    point
}

fn gap(spectrum: &Spectrum, point: Point) -> f64 {
    bits(point.distortion, spectrum.waterfilling(point.rate))
}

#[test]
fn entropy_coded_watersic_is_a_quarter_bit_from_the_limit_in_any_basis() {
    let (weights, covariance, spectrum) = layer();
    let (plain, rotated) =
        (Problem::new(&weights, &covariance).unwrap(), Problem::rotated(&weights, &covariance, 7).unwrap());
    for rate in [5.0, 6.0, 8.0] {
        let points = [&plain, &rotated].map(|problem| measured(problem, &Scheme::watersic(), Shaping::Entropy, rate));
        let gaps = points.map(|point| gap(&spectrum, point));
        println!("WaterSIC at {rate} bits: {:.3}, and {:.3} after a rotation", gaps[0], gaps[1]);
        gaps.iter().for_each(|&gap| assert_near(gap, 0.254, 0.015));
        assert_near(gaps[0], gaps[1], 0.005);
        assert_near(bits(points[0].distortion, spectrum.lattice(1.0 / 12.0, points[0].rate)), 0.0, 0.015);
    }
}

#[test]
fn the_excess_of_gptq_is_the_am_gm_gain_and_a_rotation_shrinks_it() {
    let (weights, covariance, spectrum) = layer();
    let [plain, rotated] =
        [Problem::new(&weights, &covariance), Problem::rotated(&weights, &covariance, 7)].map(|problem| {
            let problem = problem.unwrap();
            let [gptq, watersic] = [Scheme::gptq(), Scheme::watersic()]
                .map(|scheme| gap(&spectrum, measured(&problem, &scheme, Shaping::Entropy, 6.0)));
            let predicted = Spectrum::new(problem.cholesky_diagonal()).unwrap().am_gm_gain();
            println!("GPTQ's excess: {:.3}, predicted {predicted:.3}", gptq - watersic);
            assert_near(gptq - watersic, predicted, 0.01);
            predicted
        });
    assert!(plain > 0.2 && rotated < 0.7 * plain, "{plain} {rotated}");
    let from_eigenvalues = Spectrum::of_covariance(&covariance).unwrap().random_basis_diagonal();
    assert_near(rotated, Spectrum::new(&from_eigenvalues).unwrap().am_gm_gain(), 0.03);
}

#[test]
fn the_predicted_distortions_are_met() {
    let (weights, covariance, spectrum) = layer();
    let problem = Problem::new(&weights, &covariance).unwrap();
    for scheme in [Scheme::watersic(), Scheme::gptq(), Scheme::round_to_nearest()] {
        let point = measured(&problem, &scheme, Shaping::Entropy, 6.0);
        let predicted = problem.predicted_distortion(&scheme, problem.predicted_step(point.rate)).unwrap();
        assert_near(bits(point.distortion, predicted), 0.0, 0.015);
    }
    // Rounding to nearest ignores the covariance, so it is a quarter bit from the isotropic distortion.
    let point = measured(&problem, &Scheme::round_to_nearest(), Shaping::Entropy, 6.0);
    assert_near(bits(point.distortion, spectrum.isotropic(point.rate)), 0.254, 0.015);
}

#[test]
fn the_entropy_coded_trellis_is_within_0_13_bit_of_the_limit() {
    let (weights, correlated, _) = layer();
    // At low rate SIC itself falls short on correlated inputs, whatever rounds each channel.
    for (inputs, covariance, most) in [
        ("white", Covariance::new(K).unwrap(), [0.13, 0.1, 0.1, 0.1, 0.1, 0.1]),
        ("correlated", correlated, [0.27, 0.16, 0.13, 0.1, 0.1, 0.1]),
    ] {
        let problem = Problem::new(&weights, &covariance).unwrap();
        let spectrum = Spectrum::of_layer(&weights, &covariance).unwrap();
        for (rate, most) in (1..).map(f64::from).zip(most) {
            let gap = gap(&spectrum, measured(&problem, &Scheme::trellis(), Shaping::Entropy, rate));
            let oblivious = bits(spectrum.random_codebook(rate), spectrum.waterfilling(rate));
            println!("trellis on {inputs} inputs at {rate} bits: {gap:.3} (a random codebook: {oblivious:.3})");
            assert!((0.04..most).contains(&gap), "{gap} at {rate}");
        }
    }
}

#[test]
fn coset_shaping_lies_between_entropy_coding_and_the_rectangle() {
    let (weights, covariance, spectrum) = layer();
    let problem = Problem::new(&weights, &covariance).unwrap();
    let [entropy, coset, rectangle] = [Shaping::Entropy, Shaping::Coset, Shaping::Rectangular]
        .map(|shaping| gap(&spectrum, measured(&problem, &Scheme::watersic(), shaping, 6.0)));
    println!("WaterSIC at 6 bits: entropy {entropy:.3}, coset {coset:.3}, rectangle {rectangle:.3}");
    assert!(entropy < coset && coset < rectangle - 0.2, "{entropy} {coset} {rectangle}");
}
