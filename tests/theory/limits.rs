//! The formulas over eigenvalues.

use std::f64::consts::{E, PI, TAU};

use rand::Rng;
use watersic::encode::{Options, encode, measure};
use watersic::theory::{Problem, Scheme, Spectrum};

use crate::common::*;
use crate::dense::*;

fn spectrum(variances: &[f64]) -> Spectrum {
    Spectrum::new(variances).unwrap()
}

#[test]
fn waterfilling_follows_its_parametric_form_at_every_level() {
    let variances = [40.0, 0.0, 7.0, 0.01, 7.0, 1.0];
    for level in [1e-4_f64, 0.01, 0.3, 7.0, 20.0, 39.0] {
        let distortion = variances.iter().map(|&v| level.min(v)).sum::<f64>() / 6.0;
        let rate = variances.iter().map(|v| 0.5 * (v / level).max(1.0).log2()).sum::<f64>() / 6.0;
        assert_near(spectrum(&variances).waterfilling(rate) / distortion, 1.0, 1e-12);
        assert_near(spectrum(&variances).waterfilling_rate(distortion), rate, 1e-12);
        // The high-rate form is exact until a component goes under water, and too low after that.
        let ratio = spectrum(&variances).high_rate(rate) / distortion;
        assert!(if level <= 0.01 { (ratio - 1.0).abs() < 1e-12 } else { ratio < 0.999 }, "{ratio} at {level}");
    }
    assert_near(spectrum(&variances).waterfilling(0.0), spectrum(&variances).isotropic(0.0), 1e-12);
    assert_eq!(spectrum(&variances).waterfilling_rate(100.0), 0.0);
}

#[test]
fn the_limit_is_the_one_that_the_encoder_reports() {
    let (mut weights, covariance) = (gaussian(1, 256 * 48), covariance(48));
    weights.iter_mut().enumerate().for_each(|(at, weight)| *weight *= 1.0 + (at % 48) as f32);
    let report =
        measure(&weights, &covariance, &encode(&weights, &covariance, &Options::new(2.0)).unwrap().layer).unwrap();
    let limit = Spectrum::of_layer(&weights, &covariance).unwrap().waterfilling(report.bits_per_weight);
    assert_near(limit / report.limit, 1.0, 1e-12);
}

#[test]
fn the_random_codebook_stays_within_0_11_bit_of_waterfilling() {
    let known = spectrum(&[3.0, 0.0, 15.0]);
    assert_near(known.random_codebook(1.0), (3.0 / 4.0 + 15.0 / 16.0) / 3.0, 1e-12);

    let (mut rng, mut worst) = (rng(1), 0.0_f64);
    let mut spectra = vec![Spectrum::of_covariance(&covariance(64)).unwrap(), known];
    for _ in 0..300 {
        let (groups, decades): (usize, f64) = (rng.random_range(1..6), rng.random_range(0.1..6.0));
        let group = |_| vec![10_f64.powf(decades * rng.random::<f64>()); rng.random_range(1..20)];
        spectra.push(spectrum(&(0..groups).flat_map(group).collect::<Vec<_>>()));
    }
    for spectrum in &spectra {
        for rate in (1..=60).map(|tenths| f64::from(tenths) / 10.0) {
            let gap = rate - spectrum.waterfilling_rate(spectrum.random_codebook(rate));
            assert!((-1e-9..0.11).contains(&gap), "{gap} at {rate} for {spectrum:?}");
            worst = worst.max(gap);
        }
        assert_near(bits(spectrum.random_codebook(16.0), spectrum.high_rate(16.0)), 0.0, 1e-3);
    }
    println!("the random codebook's worst gap: {worst:.3}");
    assert!(worst > 0.09, "{worst}");
}

#[test]
fn the_rate_gain_is_am_gm_at_high_rate_and_finite_when_singular() {
    let full = spectrum(&[16.0, 4.0, 1.0]);
    assert_near(full.am_gm_gain(), 0.5 * (7.0_f64 / 4.0).log2(), 1e-12);
    assert_near(full.rate_gain(3.0), full.am_gm_gain(), 1e-12);
    assert!(full.rate_gain(0.5) < full.am_gm_gain() - 0.05);

    // Half the channels need no bits.
    let half = spectrum(&[1.0, 0.0]);
    assert_eq!(half.am_gm_gain(), f64::INFINITY);
    assert_near(half.rate_gain(6.0), 3.0, 1e-12);

    let none = spectrum(&[0.0, 0.0]);
    let values = [none.waterfilling(2.0), none.high_rate(2.0), none.random_codebook(2.0), none.zador(1.0)];
    assert_eq!((values, none.am_gm_gain(), none.rate_gain(2.0)), ([0.0; 4], 0.0, 0.0));
    assert_mentions(Spectrum::new(&[1.0, -2.0]).unwrap_err(), &["variance 1", "-2"]);
    assert_mentions(Spectrum::new(&[]).unwrap_err(), &["at least one"]);
}

#[test]
fn zadors_bound_is_the_second_moment_of_a_ball() {
    assert_near(spectrum(&[1.0]).zador(1.0), 1.0 / 12.0, 1e-12);
    assert_near(spectrum(&[4.0, 1.0]).zador(3.0), 9.0 * 2.0 / (4.0 * PI), 1e-12);
    assert_near(spectrum(&[1.0; 16384]).zador(1.0) * TAU * E, 1.0, 1e-3);

    let (weights, covariance) = (gaussian(1, 64), covariance(64));
    let watersic = Problem::new(&weights, &covariance).unwrap().predicted_distortion(&Scheme::watersic(), 0.1).unwrap();
    assert!((0.2..0.254).contains(&bits(watersic, Spectrum::of_covariance(&covariance).unwrap().zador(0.1))));
}

#[test]
fn shrinkage_matches_a_dithered_quantizer() {
    let (step, mut rng) = (3.0, rng(2));
    let pairs: Vec<(f64, f64)> = (widen(&gaussian(1, 200_000)).into_iter())
        .map(|weight| {
            let dither = rng.random_range(-0.5..0.5);
            (weight, step * ((weight / step + dither).round() - dither))
        })
        .collect();
    for shrinkage in [0.3, 1.0 / 1.75, 1.0] {
        let errors: Vec<f64> = pairs.iter().map(|(weight, restored)| weight - shrinkage * restored).collect();
        assert_near(mean_square(&errors), spectrum(&[1.0]).dithered(step * step / 12.0, shrinkage), 0.01);
    }
}

#[test]
fn the_random_basis_diagonal_is_the_ratio_of_symmetric_polynomials() {
    // For 1, 2, 3, 0 the polynomials are 6, 11, 6, 0.
    let expected = [6.0 / 4.0, 2.0 / 3.0 * 11.0 / 6.0, 3.0 / 2.0 * 6.0 / 11.0, 0.0];
    assert!(relative_error(&spectrum(&[1.0, 2.0, 3.0, 0.0]).random_basis_diagonal(), &expected) < 1e-14);

    let (k, covariance) = (256, covariance(256));
    let predicted = Spectrum::of_covariance(&covariance).unwrap().random_basis_diagonal();
    let miss = |problem: Problem| {
        let misses: Vec<f64> = problem.cholesky_diagonal().iter().zip(&predicted).map(|(a, b)| (a / b).ln()).collect();
        mean_square(&misses).sqrt()
    };
    let weights = vec![0.0; k];
    assert!(miss(Problem::rotated(&weights, &covariance, 1).unwrap()) < 0.2);
    assert!(miss(Problem::new(&weights, &covariance).unwrap()) > 0.5);
}

#[test]
fn the_random_basis_diagonal_is_stable_for_large_k() {
    for (k, scale) in [(4096, 1e30), (14336, 1e-30)] {
        let variances: Vec<f64> = (0..k).map(|i| scale * 1e12_f64.powf(f64::from(i) / f64::from(k))).collect();
        let diagonal = spectrum(&variances).random_basis_diagonal();
        let mean = |values: &[f64], map: fn(f64) -> f64| values.iter().map(|&v| map(v)).sum::<f64>() / f64::from(k);
        assert_near(diagonal[0] / mean(&variances, |v| v), 1.0, 1e-10);
        assert_near(diagonal[k as usize - 1] * mean(&variances, f64::recip), 1.0, 1e-10);
        assert_near(mean(&diagonal, f64::ln), mean(&variances, f64::ln), 1e-9);
        assert!(diagonal.is_sorted_by(|a, b| a > b));
    }
}
