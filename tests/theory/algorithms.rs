//! The three algorithms against literal transcriptions, and the two lemmas.

use rand::Rng;
use watersic::theory::{Constellation, GeneralSic, Problem, Scheme};

use crate::common::*;
use crate::dense::*;

const N: usize = 4096;
const K: usize = 37;
const ALPHA: f64 = 0.1;

fn round(_: usize, value: f64) -> f64 {
    Constellation::Integers.nearest(value)
}

fn uneven_spacing() -> Vec<f64> {
    (0..K).map(|i| 0.05 + 0.03 * (i % 5) as f64).collect()
}

/// Algorithm 2 for each row of `y`.
fn literal_sic(y: &[f64], u: &[f64], spacing: &[f64], nearest: impl Fn(f64) -> f64) -> Vec<f64> {
    let mut result = vec![0.0; y.len()];
    for (y, c) in y.to_vec().chunks_mut(K).zip(result.chunks_mut(K)) {
        for i in (0..K).rev() {
            c[i] = spacing[i] * nearest(y[i] / (spacing[i] * u[i * K + i]));
            (0..K).for_each(|r| y[r] -= c[i] * u[r * K + i]);
        }
    }
    result
}

/// Checks that the values fill `[-½, ½)` and stay inside it.
#[track_caller]
fn assert_fills_the_unit_cell(values: impl IntoIterator<Item = f64>) {
    let (low, high) = values.into_iter().fold((0.0_f64, 0.0_f64), |(low, high), v| (low.min(v), high.max(v)));
    assert!((-0.5 - 1e-9..-0.49).contains(&low) && (0.49..0.5 + 1e-9).contains(&high), "{low} to {high}");
}

#[test]
fn the_watersic_lemma_holds_in_all_five_parts() {
    let (weights, covariance) = (gaussian(1, N * K), covariance(K));
    let problem = Problem::new(&weights, &covariance).unwrap();
    let quantized = problem.quantize(&Scheme::watersic(), ALPHA).unwrap();
    let (z, steps, restored) = (quantized.codes(), quantized.steps(), quantized.dequantize().unwrap());
    let (w, u) = (widen(&weights), cholesky(&covariance.to_matrix().unwrap(), K));
    // α·|Σ|^(1/2n).
    let side = ALPHA * (0..K).map(|i| u[i * K + i].powf(1.0 / K as f64)).product::<f64>();

    // 1: the result is on a lattice of density α^-n.
    assert!((0..N * K).all(|at| restored[at] == steps[at % K] * f64::from(z[at])));
    assert_near(steps.iter().map(|step| step / ALPHA).product(), 1.0, 1e-10);

    // 2: the weighted error is in a cube.
    let weighted = apply(&u, &difference(&w, &restored), K);
    (0..K).for_each(|i| assert_fills_the_unit_cell(weighted[i..].iter().step_by(K).map(|error| error / side)));

    // 3: the distortion is that of a uniform error in the cube.
    assert_near(problem.distortion(&restored).unwrap() / mean_square(&weighted), 1.0, 1e-10);
    assert_near(mean_square(&weighted) / (side * side / 12.0), 1.0, 0.01);
    assert_near(problem.predicted_distortion(&Scheme::watersic(), ALPHA).unwrap(), side * side / 12.0, 1e-12);

    // 4: the weights' error is in the cube's image under U⁻¹, whose extent in each channel is a row's 1-norm.
    let u_inverse = inverse(&u, K);
    let errors = difference(&restored, &w);
    assert_fills_the_unit_cell(apply(&inverse(&u_inverse, K), &errors, K).iter().map(|error| error / side));
    let extents: Vec<f64> =
        u_inverse.chunks(K).map(|row| side / 2.0 * row.iter().map(|v| v.abs()).sum::<f64>()).collect();
    assert!(errors.iter().enumerate().all(|(at, error)| error.abs() <= extents[at % K] + 1e-12));

    // 5: the codes are A⁻¹·W plus the unit cube's image under a triangular matrix of determinant one.
    let scaled: Vec<f64> = (0..K * K).map(|at| u[at] * steps[at % K] / side).collect();
    let tilde = inverse(&scaled, K);
    assert!((0..K).all(|i| (0..i).all(|j| tilde[i * K + j] == 0.0)));
    assert_near((0..K).map(|i| tilde[i * K + i]).product(), 1.0, 1e-10);
    let offsets: Vec<f64> = (0..N * K).map(|at| f64::from(z[at]) - w[at] / steps[at % K]).collect();
    assert_fills_the_unit_cell(apply(&scaled, &offsets, K));
}

#[test]
fn sic_has_a_box_as_its_fundamental_cell() {
    // The lemma allows any triangular U, so one diagonal entry is negative.
    let (mut u, spacing) = (cholesky(&covariance(K).to_matrix().unwrap(), K), uneven_spacing());
    u[3 * K + 3] *= -1.0;
    let sides: Vec<f64> = (0..K).map(|i| (spacing[i] * u[i * K + i]).abs()).collect();
    let sic = GeneralSic::high_rate(&u, &spacing).unwrap();

    let y = widen(&gaussian(1, N * K));
    let c = sic.run(&y, round).unwrap();
    let errors = difference(&y, &apply(&u, &c, K));
    (0..K).for_each(|i| assert_fills_the_unit_cell(errors[i..].iter().step_by(K).map(|error| error / sides[i])));
    assert_near(mean_square(&errors) / (mean_square(&sides) / 12.0), 1.0, 0.02);

    // The box is what decodes to zero, and a lattice vector added to the input is added to the output.
    assert!(sic.run(&errors, round).unwrap().iter().all(|&c| c == 0.0));
    let mut rng = rng(3);
    let shift: Vec<f64> = (0..N * K).map(|at| spacing[at % K] * f64::from(rng.random_range(-50..50))).collect();
    let moved = sic.run(&difference(&y, &apply(&u, &shift, K)), round).unwrap();
    assert!(relative_error(&moved, &difference(&c, &shift)) < 1e-12);

    // The cell includes its lower face and not its upper one.
    let unit = GeneralSic::high_rate(&[1.0], &[1.0]).unwrap();
    assert_eq!(unit.run(&[-0.5, 0.5], round).unwrap(), [0.0, 1.0]);
}

#[test]
fn general_sic_is_algorithm_1() {
    let (f, y, spacing) = (widen(&gaussian(4, K * K)), widen(&gaussian(5, 200 * K)), uneven_spacing());
    let b: Vec<f64> = (gaussian(6, K * K).iter().enumerate())
        .map(|(at, &value)| if at % K > at / K { 0.2 * f64::from(value) } else { 0.0 })
        .collect();
    let nearest =
        |i: usize, value| [Constellation::Integers, Constellation::Fp8, Constellation::Int8][i % 3].nearest(value);
    let mut expected = vec![0.0; y.len()];
    for (y, w) in apply(&f, &y, K).chunks_mut(K).zip(expected.chunks_mut(K)) {
        for i in (0..K).rev() {
            w[i] = spacing[i] * nearest(i, y[i] / spacing[i]);
            (0..K).for_each(|r| y[r] -= w[i] * b[r * K + i]);
        }
        w.iter_mut().for_each(|w| *w *= 0.9);
    }
    let sic = GeneralSic::new(&f, &b, &spacing).unwrap().shrinkage(0.9);
    assert!(relative_error(&sic.run(&y, nearest).unwrap(), &expected) < 1e-12);
    assert!(sic.run(&[], nearest).unwrap().is_empty());

    assert_mentions(GeneralSic::new(&f, &f, &spacing).unwrap_err(), &["strictly upper", "row 0, column 0"]);
    assert_mentions(GeneralSic::new(&f[1..], &b, &spacing).unwrap_err(), &["feed-forward", "37 x 37"]);
    assert_mentions(GeneralSic::high_rate(&b, &spacing).unwrap_err(), &["singular", "row 0"]);
    assert_mentions(sic.run(&y[1..], nearest).unwrap_err(), &["K = 37"]);
    assert_mentions(sic.shrinkage(0.0).run(&y, nearest).unwrap_err(), &["shrinkage"]);
}

/// Every point of a finite constellation, from its definition.
fn points(constellation: Constellation) -> Vec<f64> {
    let e4m3 = |bits: i32| match (bits >> 3, f64::from(bits & 7) / 8.0) {
        (0, fraction) => fraction / 64.0,
        (exponent, fraction) => (1.0 + fraction) * 2_f64.powi(exponent - 7),
    };
    let magnitudes: Vec<f64> = match constellation {
        Constellation::Fp4 => vec![0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0],
        Constellation::Fp8 => (0..127).map(e4m3).collect(),
        _ => return (-128..128).map(f64::from).collect(),
    };
    magnitudes.iter().flat_map(|&magnitude| [magnitude, -magnitude]).collect()
}

#[test]
fn sic_is_algorithm_2_over_every_constellation() {
    let (weights, covariance, spacing) = (gaussian(1, 100 * K), covariance(K), uneven_spacing());
    let (problem, u) = (Problem::new(&weights, &covariance).unwrap(), cholesky(&covariance.to_matrix().unwrap(), K));
    let y = apply(&u, &widen(&weights), K);
    // The finer steps clip, and the coarsest reaches the subnormals.
    for constellation in [Constellation::Int8, Constellation::Fp8, Constellation::Fp4] {
        let points = points(constellation);
        let nearest =
            |value: f64| *points.iter().min_by(|a, b| (*a - value).abs().total_cmp(&(*b - value).abs())).unwrap();
        for step in [0.05, 3.0, 300.0] {
            let scheme = Scheme::sic(spacing.clone()).constellation(constellation);
            let restored = problem.quantize(&scheme, step).unwrap().dequantize().unwrap();
            let steps: Vec<f64> = spacing.iter().map(|spacing| step * spacing).collect();
            assert_eq!(restored, literal_sic(&y, &u, &steps, nearest), "{constellation:?} at {step}");
        }
    }
}

#[test]
fn watersic_is_algorithm_3() {
    let (weights, covariance) = (gaussian(1, N * K), covariance(K));
    let u = cholesky(&covariance.to_matrix().unwrap(), K);
    let root = (0..K).map(|i| u[i * K + i]).product::<f64>().powf(1.0 / K as f64);
    let spacing: Vec<f64> = (0..K).map(|i| ALPHA * root / u[i * K + i]).collect();
    let expected = literal_sic(&apply(&u, &widen(&weights), K), &u, &spacing, f64::round);
    let quantized = Problem::new(&weights, &covariance).unwrap().quantize(&Scheme::watersic(), ALPHA).unwrap();
    assert!(relative_error(&quantized.dequantize().unwrap(), &expected) < 1e-12);
}

#[test]
fn gptq_gives_the_codes_of_noise_feedback() {
    let (weights, covariance) = (gaussian(1, N * K), covariance(K));
    // GPTQ as first described: spread each rounding error by a row of the inverse Hessian, then eliminate that
    // channel from the inverse. It takes the channels from the last, as SIC does.
    let (mut h, mut w) = (inverse(&covariance.to_matrix().unwrap(), K), widen(&weights));
    let mut expected = vec![0; N * K];
    for i in (0..K).rev() {
        for (w, codes) in w.chunks_mut(K).zip(expected.chunks_mut(K)) {
            codes[i] = (w[i] / ALPHA).round() as i32;
            let error = (w[i] - ALPHA * f64::from(codes[i])) / h[i * K + i];
            (0..i).for_each(|j| w[j] -= error * h[i * K + j]);
        }
        for r in 0..i {
            (0..i).for_each(|j| h[r * K + j] -= h[r * K + i] * h[i * K + j] / h[i * K + i]);
        }
    }
    let problem = Problem::new(&weights, &covariance).unwrap();
    assert_eq!(problem.quantize(&Scheme::gptq(), ALPHA).unwrap().codes(), expected);

    let plain: Vec<i32> = weights.iter().map(|&weight| (f64::from(weight) / ALPHA).round() as i32).collect();
    assert_eq!(problem.quantize(&Scheme::round_to_nearest(), ALPHA).unwrap().codes(), plain);
    assert_ne!(plain, expected);
}
