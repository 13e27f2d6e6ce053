//! The waterfilling limit of a covariance.
//!
//! It needs the eigenvalues, which take minutes at K = 14336. Above a certain size it is estimated instead. With a
//! shift δ near the water level, a Cholesky factor gives the sum of `log(λ + δ)` exactly. What remains is bounded and
//! depends only on the eigenvalues near or below δ, and a few Lanczos runs on `δ·(C + δ)⁻¹` find their density.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatRef, Par, Side};
use rayon::prelude::*;

use super::{cholesky, water};
use crate::Result;
use crate::error::error;

/// Up to this size the eigenvalues take about a second. Above it, the estimate is within 0.01 bit.
const EXACT_SIZE: usize = 2048;
const STEPS: usize = 24;
/// Independent sets of random vectors, and the vectors in each.
const TASKS: u64 = 2;
const PROBES: usize = 8;

/// The least mean distortion at `rate` for a source with this covariance. `achieved` is a distortion that a
/// practical quantizer reached, which says roughly where the water is.
pub(super) fn distortion(covariance: Mat<f64>, rate: f64, achieved: f64) -> Result<f64> {
    if covariance.nrows() > EXACT_SIZE
        && let Some(estimate) = estimate(covariance.as_ref(), rate, achieved / 2.0)
    {
        return Ok(estimate);
    }
    Ok(water::distortion(&eigenvalues(covariance)?, rate))
}

/// `None` if the shift turns out to be far from the water level, as it is for a very singular covariance.
fn estimate(covariance: MatRef<'_, f64>, rate: f64, shift: f64) -> Option<f64> {
    let size = covariance.nrows();
    // From here on the shift is the unit.
    let mut factor = Mat::from_fn(size, size, |i, j| covariance[(i, j)] / shift + f64::from(i == j));
    cholesky::factor(factor.as_mut()).ok()?;
    let mean_log = (0..size).map(|i| 2.0 * factor[(i, i)].log2()).sum::<f64>() / size as f64;
    let nodes: Vec<_> =
        (0..TASKS).into_par_iter().map(|task| quadrature(factor.as_ref(), task)).collect::<Option<_>>()?;
    let mean = |of: &dyn Fn(f64) -> f64| nodes.iter().flatten().map(|&(value, weight)| weight * of(value)).sum::<f64>();

    let rate_at =
        |level: f64| 0.5 * (mean_log + mean(&|value| (value.max(level) / (value + 1.0)).log2()) - level.log2());
    let (mut low, mut high) = (1.0 / 16.0, 4.0);
    if !(rate_at(low) > rate && rate_at(high) < rate) {
        return None;
    }
    for _ in 0..40 {
        let middle = f64::sqrt(low * high);
        *(if rate_at(middle) > rate { &mut low } else { &mut high }) = middle;
    }
    Some(shift * mean(&|value| value.min(low)))
}

/// Eigenvalues of the unshifted matrix with their weights: a Gauss rule for the spectrum that each probe sees.
fn quadrature(factor: MatRef<'_, f64>, task: u64) -> Option<Vec<(f64, f64)>> {
    let size = factor.nrows();
    let sign = |i: usize, probe: usize| random_sign((task << 40) + ((probe as u64) << 32) + i as u64);
    let mut current = Mat::from_fn(size, PROBES, |i, probe| sign(i, probe) / (size as f64).sqrt());
    let mut previous = Mat::<f64>::zeros(size, PROBES);
    let mut tridiagonals = vec![Mat::<f64>::zeros(STEPS + 1, STEPS + 1); PROBES];
    for step in 0..STEPS {
        let mut next = current.clone();
        solve_lower_triangular_in_place(factor, next.as_mut(), Par::Seq);
        solve_upper_triangular_in_place(factor.transpose(), next.as_mut(), Par::Seq);
        for (probe, tridiagonal) in tridiagonals.iter_mut().enumerate() {
            let (here, before) = (current.col(probe), previous.col(probe));
            let (diagonal, coupling) =
                (here.transpose() * next.col(probe), tridiagonal[(step, step.saturating_sub(1))]);
            let residual = next.col(probe) - diagonal * here - coupling * before;
            let norm = residual.norm_l2();
            (tridiagonal[(step, step)], tridiagonal[(step + 1, step)]) = (diagonal, norm);
            next.col_mut(probe).copy_from(residual / norm.max(f64::MIN_POSITIVE));
        }
        (previous, current) = (current, next);
    }
    let mut nodes = Vec::new();
    for tridiagonal in tridiagonals {
        let rule = tridiagonal.get(..STEPS, ..STEPS).self_adjoint_eigen(Side::Lower).ok()?;
        let weight = |node: usize| rule.U()[(0, node)].powi(2) / (TASKS as f64 * PROBES as f64);
        nodes.extend((0..STEPS).map(|node| (rule.S()[node].clamp(1e-18, 1.0).recip() - 1.0, weight(node))));
    }
    Some(nodes)
}

/// One or minus one, as a hash of `seed`.
pub(super) fn random_sign(seed: u64) -> f64 {
    let mixed = (seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    if (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 63 == 0 { 1.0 } else { -1.0 }
}

/// The eigenvalues of a symmetric matrix, ascending.
pub(crate) fn eigenvalues(matrix: Mat<f64>) -> Result<Vec<f64>> {
    eigenvalues_on(matrix, faer::get_global_parallelism())
}

/// The eigenvalues, from the smallest up. On several threads, their last bits depend on how many.
pub(super) fn eigenvalues_on(mut matrix: Mat<f64>, threads: Par) -> Result<Vec<f64>> {
    let unit = Some(matrix.norm_max()).filter(|&largest| largest > 0.0).unwrap_or(1.0);
    matrix *= faer::Scale(unit.recip());
    let (size, settings) = (matrix.nrows(), Default::default());
    let mut scratch = MemBuffer::new(self_adjoint_evd_scratch::<f64>(size, ComputeEigenvectors::No, threads, settings));
    let mut values = Diag::zeros(size);
    self_adjoint_evd(matrix.as_ref(), values.as_mut(), None, threads, MemStack::new(&mut scratch), settings)
        .map_err(|_| error!(InvalidInput, "the covariance's eigenvalues did not converge"))?;
    Ok(values.column_vector().iter().map(|value| value * unit).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_agrees_with_the_eigenvalues() {
        const SIZE: usize = 800;
        let smooth = |i: usize, j: usize| 0.97_f64.powi(i.abs_diff(j) as i32) * ((1 + i % 9) * (1 + j % 9)) as f64;
        let partly_duplicated = |i: usize, j: usize| smooth(i % 700, j % 700);
        let white = |i: usize, j: usize| f64::from(i == j);
        for entry in [&smooth as &dyn Fn(usize, usize) -> f64, &partly_duplicated, &white] {
            let covariance = Mat::from_fn(SIZE, SIZE, entry);
            let spectrum = eigenvalues(covariance.clone()).unwrap();
            for (rate, gap) in [(1.0, 0.6), (2.0, 0.3), (4.0, 1.0)] {
                let exact = water::distortion(&spectrum, rate);
                let estimated = estimate(covariance.as_ref(), rate, exact * 4_f64.powf(gap) / 2.0).unwrap();
                assert!((0.5 * (estimated / exact).log2()).abs() < 0.01, "{rate} bits: {estimated} against {exact}");
            }
            assert_eq!(estimate(covariance.as_ref(), 8.0, 1.0), None);
        }
    }
}
