//! Textbook linear algebra on row-major matrices, so that the checks share nothing with the crate.

use watersic::encode::Covariance;

use crate::common::*;

pub fn covariance_of(x: &[f32], k: usize) -> Covariance {
    let mut covariance = Covariance::new(k).unwrap();
    covariance.add(x).unwrap();
    covariance
}

/// Correlated channels of unequal scale.
pub fn covariance(k: usize) -> Covariance {
    covariance_of(&correlated(2, 8 * k, k), k)
}

pub fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

/// The upper triangular `U` with `UᵀU = matrix`.
pub fn cholesky(matrix: &[f64], k: usize) -> Vec<f64> {
    let mut u = vec![0.0; k * k];
    for i in 0..k {
        for j in i..k {
            let rest = matrix[i * k + j] - (0..i).map(|r| u[r * k + i] * u[r * k + j]).sum::<f64>();
            u[i * k + j] = if i == j { rest.sqrt() } else { rest / u[i * k + i] };
        }
    }
    u
}

/// Gauss-Jordan elimination, for matrices that need no pivoting.
pub fn inverse(matrix: &[f64], k: usize) -> Vec<f64> {
    let mut a = matrix.to_vec();
    for i in 0..k {
        let pivot = std::mem::replace(&mut a[i * k + i], 1.0);
        (0..k).for_each(|j| a[i * k + j] /= pivot);
        for r in (0..k).filter(|&r| r != i) {
            let factor = std::mem::take(&mut a[r * k + i]);
            (0..k).for_each(|j| a[r * k + j] -= factor * a[i * k + j]);
        }
    }
    a
}

/// `matrix · v` for each row `v` of `vectors`.
pub fn apply(matrix: &[f64], vectors: &[f64], k: usize) -> Vec<f64> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    vectors.chunks(k).flat_map(|vector| matrix.chunks(k).map(move |row| dot(row, vector))).collect()
}

pub fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

pub fn mean_square(values: &[f64]) -> f64 {
    values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64
}

/// The bits between two distortions.
pub fn bits(distortion: f64, reference: f64) -> f64 {
    0.5 * (distortion / reference).log2()
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "{actual} is not within {tolerance} of {expected}");
}
