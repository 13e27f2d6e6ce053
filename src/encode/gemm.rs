//! Threaded matrix products whose bits do not depend on the number of threads.

use faer::linalg::matmul::matmul;
use faer::traits::ComplexField;
use faer::{Accum, MatMut, MatRef, Par};
use rayon::prelude::*;

/// Rows of the result per task. The split depends on the shape alone.
const TASK_ROWS: usize = 512;
/// Multiplications below which waking another thread costs more than it saves.
const SERIAL_WORK: usize = 1 << 20;

/// `sum += left · right`.
pub(crate) fn add_product<T: ComplexField>(sum: MatMut<'_, T>, left: MatRef<'_, T>, right: MatRef<'_, T>) {
    let one = || faer::traits::math_utils::one::<T>();
    let rows = sum.nrows();
    if rows * right.nrows() * right.ncols() < SERIAL_WORK {
        return matmul(sum, Accum::Add, left, right, one(), Par::Seq);
    }
    let chunk = rows.div_ceil(rows.div_ceil(TASK_ROWS).next_multiple_of(2)).next_multiple_of(16);
    sum.par_row_chunks_mut(chunk)
        .zip(left.par_row_chunks(chunk))
        .for_each(|(sum, left)| matmul(sum, Accum::Add, left, right, one(), Par::Seq));
}

/// Row-major tokens of `width` values, as the columns of a matrix.
#[cfg(feature = "model")]
pub(crate) fn columns(tokens: &[f32], width: usize) -> MatRef<'_, f32> {
    MatRef::from_column_major_slice(tokens, width, tokens.len() / width)
}

#[cfg(feature = "model")]
pub(crate) fn columns_mut(tokens: &mut [f32], width: usize) -> MatMut<'_, f32> {
    let count = tokens.len() / width;
    MatMut::from_column_major_slice_mut(tokens, width, count)
}
