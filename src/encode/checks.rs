//! What the encoder asks of the matrices that it is given.

use crate::Result;
use crate::error::{ensure, error};

/// N, given K.
pub(crate) fn count_rows(weights: &[f32], k: usize) -> Result<usize> {
    ensure!(
        !weights.is_empty() && weights.len().is_multiple_of(k),
        InvalidInput,
        "{} weights are not whole rows of K = {k}, the size of the covariance",
        weights.len()
    );
    Ok(weights.len() / k)
}

/// Names the first NaN or infinity in a row-major matrix.
pub(crate) fn ensure_finite<T: Copy + Into<f64>>(what: &str, values: &[T], columns: usize) -> Result<()> {
    for (row, values) in values.chunks(columns).enumerate() {
        if let Some(column) = first_not_finite(values) {
            let value: f64 = values[column].into();
            return Err(error!(InvalidInput, "{value} in the {what} at row {row}, column {column}"));
        }
    }
    Ok(())
}

pub(super) fn first_not_finite<T: Copy + Into<f64>>(values: &[T]) -> Option<usize> {
    let finite = |value: &T| (*value).into().is_finite();
    // The fold has no early exit, so it vectorises; the search runs only where it will find something.
    let all = values.iter().fold(true, |all, value| all & finite(value));
    if all { None } else { values.iter().position(|value| !finite(value)) }
}
