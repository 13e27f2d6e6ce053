//! Products with a dense matrix that stays in its stored type, and usually in its mapped file.

use std::cell::RefCell;
use std::ops::Range;

use bytes::Bytes;
use faer::linalg::matmul::matmul;
use faer::{Accum, Par};

use super::{ops, parallel};
use crate::encode::gemm;
use crate::format::Tensor;
use crate::{FloatType, Result};

/// Rows that are widened to f32 at a time. The split depends on the shape alone, and so do the results.
const PANEL: usize = 192;
/// Up to this many tokens, reading the weights costs more than multiplying by them.
const FEW_TOKENS: usize = 2;

thread_local! {
    static WIDENED: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
pub struct Dense {
    /// Aligned for `kind`.
    data: Bytes,
    kind: FloatType,
    pub rows: usize,
    pub columns: usize,
}

impl Dense {
    pub fn new(tensor: &Tensor) -> Result<Self> {
        let (rows, columns) = tensor.matrix_shape()?;
        match tensor.float_type().filter(|kind| tensor.data.as_ptr().addr().is_multiple_of(kind.size())) {
            Some(kind) => Ok(Self { data: tensor.data.clone(), kind, rows, columns }),
            None => Ok(Self::from_values(tensor.to_f32()?, columns)),
        }
    }

    pub fn from_values(values: Vec<f32>, columns: usize) -> Self {
        struct Values(Vec<f32>);
        impl AsRef<[u8]> for Values {
            fn as_ref(&self) -> &[u8] {
                bytemuck::cast_slice(&self.0)
            }
        }
        Self { rows: values.len() / columns, columns, kind: FloatType::F32, data: Bytes::from_owner(Values(values)) }
    }

    /// Lends `rows` in f32.
    pub fn with_rows<R>(&self, rows: Range<usize>, reader: impl FnOnce(&[f32]) -> R) -> R {
        let (count, row_bytes) = (rows.len() * self.columns, self.columns * self.kind.size());
        let stored = &self.data[rows.start * row_bytes..rows.end * row_bytes];
        if self.kind == FloatType::F32 {
            return reader(bytemuck::cast_slice(stored));
        }
        WIDENED.with_borrow_mut(|buffer| {
            buffer.resize(count.max(buffer.len()), 0.0);
            match self.kind {
                FloatType::BF16 => ops::widen_bf16(stored.as_chunks().0, &mut buffer[..count]),
                _ => ops::widen_f16(stored.as_chunks().0, &mut buffer[..count]),
            }
            reader(&buffer[..count])
        })
    }

    fn panels(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.rows).step_by(PANEL).map(|first| first..self.rows.min(first + PANEL))
    }

    /// `y = x · Wᵀ`.
    pub fn multiply(&self, x: &[f32], y: &mut [f32]) {
        let mut rest = Some(gemm::columns_mut(y, self.rows));
        let parts = self.panels().filter_map(|rows| {
            let (part, below) = rest.take()?.split_at_row_mut(rows.len());
            rest = Some(below);
            Some((rows, part))
        });
        parallel::map(parts, |(rows, mut y)| {
            if y.ncols() > FEW_TOKENS {
                return self.with_rows(rows, |weights| {
                    let weights = gemm::columns(weights, self.columns).transpose();
                    matmul(y, Accum::Replace, weights, gemm::columns(x, self.columns), 1.0, Par::Seq);
                });
            }
            for (index, row) in rows.enumerate() {
                self.with_rows(row..row + 1, |weights| {
                    x.chunks(self.columns).enumerate().for_each(|(token, x)| y[(index, token)] = ops::dot(weights, x));
                });
            }
        });
    }
}
