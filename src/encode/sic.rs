//! Successive interference cancellation: the one loop behind the encoder and the paper's schemes.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::ComplexField;
use faer::{MatMut, MatRef};

use super::gemm::add_product;

/// Visits the columns of `state` (outputs by channels, with contiguous columns) from the last to the first.
///
/// `step(i, column)` gets column `i` with all feedback added, and overwrites it with the signal to feed back.
/// Each earlier column `j` then gains that signal times `feedback[(i, j)]`; only the strict lower triangle of
/// `feedback` is read. Halving the columns recursively turns almost all of the work into large matrix products.
pub(crate) fn sweep<T: ComplexField>(
    state: MatMut<'_, T>,
    feedback: MatRef<'_, T>,
    step: &mut dyn FnMut(usize, &mut [T]),
) {
    sweep_from(0, state, feedback, step);
}

fn sweep_from<T: ComplexField>(
    first: usize,
    state: MatMut<'_, T>,
    feedback: MatRef<'_, T>,
    step: &mut dyn FnMut(usize, &mut [T]),
) {
    let count = state.ncols();
    if count == 0 {
        return;
    }
    if count == 1 {
        let column = state.col_mut(0).try_as_col_major_mut().expect("callers pass column-major matrices");
        return step(first, column.as_slice_mut());
    }
    let half = count.next_power_of_two() / 2;
    let (mut earlier, mut later) = state.split_at_col_mut(half);
    sweep_from(first + half, later.rb_mut(), feedback, step);
    add_product(earlier.rb_mut(), later.rb(), feedback.submatrix(first + half, first, count - half, half));
    sweep_from(first, earlier, feedback, step);
}
