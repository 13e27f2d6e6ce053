//! A blocked Cholesky factorisation on faer's kernels, split into tasks by the shape alone.
//!
//! faer's own threaded routine splits by the thread count, which could change the last bits and so the codes.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{LltError, cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::ComplexField;
use faer::traits::math_utils::from_f64;
use faer::{Accum, MatMut, Par};
use rayon::prelude::*;

use crate::error::ensure;

const BLOCK: usize = 256;

/// The least damping, relative to a channel's own energy: the rounding error of an f32 covariance.
pub(crate) const LEAST_DAMPING: f64 = 1e-7;
/// A covariance that more than this cannot repair was not made indefinite by rounding.
const MOST_DAMPING: f64 = 0.5;

/// The relative damping to try next, after a factorisation with `tried` has failed at `channel`.
pub(crate) fn more_damping(tried: f64, channel: usize) -> crate::Result<f64> {
    ensure!(
        tried < MOST_DAMPING,
        InvalidInput,
        "the covariance is far from positive semidefinite at channel {channel}"
    );
    Ok((16.0 * tried).clamp(LEAST_DAMPING, MOST_DAMPING))
}

/// Overwrites the lower triangle of `matrix` with `L`, where `L Lᵀ` is the matrix, or returns the first pivot
/// that is not positive. The strict upper triangle is scratch.
pub(crate) fn factor<T: ComplexField>(mut matrix: MatMut<'_, T>) -> Result<(), usize> {
    let size = matrix.nrows();
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<T>(BLOCK, Par::Seq, Default::default()));
    for start in (0..size).step_by(BLOCK) {
        let width = BLOCK.min(size - start);
        let (mut diagonal, _, mut below, rest) =
            matrix.rb_mut().submatrix_mut(start, start, size - start, size - start).split_at_mut(width, width);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(diagonal.rb_mut(), Default::default(), Par::Seq, stack, Default::default())
            .map_err(|LltError::NonPositivePivot { index }| start + index)?;
        below
            .rb_mut()
            .par_row_chunks_mut(BLOCK)
            .for_each(|rows| solve_lower_triangular_in_place(diagonal.rb(), rows.transpose_mut(), Par::Seq));
        let below = below.rb();
        rest.par_col_chunks_mut(BLOCK).enumerate().with_max_len(1).for_each(|(panel, columns)| {
            let (first, width) = (panel * BLOCK, columns.ncols());
            let (left, right) = (below.get(first.., ..), below.subrows(first, width).transpose());
            matmul(columns.get_mut(first.., ..), Accum::Add, left, right, from_f64(-1.0), Par::Seq);
        });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use faer::{Mat, Side};

    use super::*;

    #[test]
    fn matches_faer_across_block_boundaries() {
        for size in [1, 2, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 5] {
            let mut matrix = Mat::from_fn(size, size, |i, j| 0.9_f64.powi(i.abs_diff(j) as i32));
            let expected = matrix.llt(Side::Lower).unwrap().L().to_owned();
            factor(matrix.as_mut()).unwrap();
            assert!((0..size).all(|i| (0..=i).all(|j| (matrix[(i, j)] - expected[(i, j)]).abs() < 1e-12)));
        }
    }

    #[test]
    fn names_the_pivot_that_fails() {
        let mut matrix = Mat::<f64>::identity(300, 300);
        matrix[(290, 290)] = -1.0;
        assert_eq!(factor(matrix.as_mut()), Err(290));
    }
}
