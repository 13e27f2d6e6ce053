//! Causal grouped-query attention with an optional sliding window.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::{ops, parallel};
use crate::encode::gemm;
use crate::model::checkpoint::architecture::Heads;

/// Queries whose scores are in memory at a time.
const QUERY_RUN: usize = 64;
/// The multiplications below which one token's attention stays on one thread.
const SERIAL_WORK: usize = 1 << 14;

/// The keys and values of one sequence so far.
#[derive(Clone, Default)]
pub struct Cache {
    pub keys: Vec<f32>,
    pub values: Vec<f32>,
}

#[derive(Clone, Copy)]
pub struct Attention {
    pub heads: Heads,
    /// How many tokens a query sees, its own included.
    pub window: usize,
}

impl Attention {
    fn scale(self) -> f32 {
        (self.heads.size as f32).sqrt().recip()
    }

    /// The positions that the queries at `positions` see between them.
    fn visible(self, positions: Range<usize>) -> Range<usize> {
        (positions.start + 1).saturating_sub(self.window)..positions.end
    }

    /// One head's channels of some tokens, with a column for each token.
    fn head(self, tokens: &[f32], width: usize, head: usize, span: Range<usize>) -> MatRef<'_, f32> {
        gemm::columns(tokens, width).submatrix(head * self.heads.size, span.start, self.heads.size, span.len())
    }

    fn head_mut(self, tokens: &mut [f32], width: usize, head: usize, span: Range<usize>) -> MatMut<'_, f32> {
        gemm::columns_mut(tokens, width).submatrix_mut(head * self.heads.size, span.start, self.heads.size, span.len())
    }

    /// Attends from the last tokens of `cache`, whose queries are given.
    pub fn forward(self, queries: &[f32], cache: &Cache, outputs: &mut [f32]) {
        let (query_width, key_width) = (self.heads.query_width(), self.heads.key_width());
        let count = queries.len() / query_width;
        let first = cache.keys.len() / key_width - count;
        if count == 1 {
            return self.forward_one(queries, cache, first, outputs);
        }
        let mut rest = Some(gemm::columns_mut(outputs, query_width));
        let heads = (0..self.heads.queries).filter_map(|head| {
            let (part, below) = rest.take()?.split_at_row_mut(self.heads.size);
            rest = Some(below);
            Some((head, part))
        });
        parallel::map(heads, |(head, mut outputs)| {
            let mut weights = Vec::new();
            for run in runs(count) {
                let (key_head, seen) = (self.heads.key_of(head), self.visible(first + run.start..first + run.end));
                let keys = self.head(&cache.keys, key_width, key_head, seen.clone());
                self.weigh(self.head(queries, query_width, head, run.clone()), keys, seen.clone(), &mut weights);
                let (weights, values) =
                    (gemm::columns(&weights, seen.len()), self.head(&cache.values, key_width, key_head, seen));
                matmul(
                    outputs.as_mut().subcols_mut(run.start, run.len()),
                    Accum::Replace,
                    values,
                    weights,
                    1.0,
                    Par::Seq,
                );
            }
        });
    }

    /// For each query, the weights of the `seen` positions, of which the queries' own are the last.
    fn weigh(self, queries: MatRef<'_, f32>, keys: MatRef<'_, f32>, seen: Range<usize>, weights: &mut Vec<f32>) {
        weights.resize(seen.len() * queries.ncols(), 0.0);
        matmul(gemm::columns_mut(weights, seen.len()), Accum::Replace, keys.transpose(), queries, 1.0, Par::Seq);
        for (weights, position) in weights.chunks_mut(seen.len()).zip(seen.end - queries.ncols()..) {
            let own = self.visible(position..position + 1);
            let (start, end) = (own.start - seen.start, own.end - seen.start);
            weights[..start].fill(0.0);
            ops::softmax(&mut weights[start..end], self.scale());
            weights[end..].fill(0.0);
        }
    }

    /// A matrix product would spend longer packing the keys than multiplying by them.
    fn forward_one(self, query: &[f32], cache: &Cache, position: usize, output: &mut [f32]) {
        let (size, width, seen) = (self.heads.size, self.heads.key_width(), self.visible(position..position + 1));
        let group = self.heads.queries / self.heads.keys * size;
        let attend = |(key_head, (queries, outputs)): (usize, (&[f32], &mut [f32]))| {
            let (start, mut weights) = (seen.start * width + key_head * size, vec![0.0; seen.len()]);
            for (query, output) in queries.chunks(size).zip(outputs.chunks_mut(size)) {
                ops::strided_dots(query, &cache.keys[start..], width, &mut weights);
                ops::softmax(&mut weights, self.scale());
                ops::strided_mix(&weights, &cache.values[start..], width, output);
            }
        };
        let groups = query.chunks(group).zip(output.chunks_mut(group)).enumerate();
        if seen.len() * query.len() < SERIAL_WORK {
            groups.for_each(attend)
        } else {
            drop(parallel::map(groups, attend))
        }
    }

    /// The gradients of a whole sequence's queries, keys and values, given that of its outputs.
    pub fn backward(self, queries: &[f32], cache: &Cache, gradients: &[f32]) -> [Vec<f32>; 3] {
        let (query_width, key_width) = (self.heads.query_width(), self.heads.key_width());
        let [mut by_query, mut by_key, mut by_value] =
            [queries, &cache.keys, &cache.values].map(|like| vec![0.0; like.len()]);
        let mut weights = Vec::new();
        for (head, run) in
            (0..self.heads.queries).flat_map(|head| runs(queries.len() / query_width).map(move |run| (head, run)))
        {
            let (key_head, seen) = (self.heads.key_of(head), self.visible(run.clone()));
            let [queries, gradients] = [queries, gradients].map(|all| self.head(all, query_width, head, run.clone()));
            let [keys, values] =
                [&cache.keys, &cache.values].map(|all| self.head(all, key_width, key_head, seen.clone()));
            self.weigh(queries, keys, seen.clone(), &mut weights);

            let mut by_score = Mat::<f32>::zeros(seen.len(), run.len());
            matmul(&mut by_score, Accum::Replace, values.transpose(), gradients, self.scale(), Par::Seq);
            for (query, weights) in weights.chunks(seen.len()).enumerate() {
                let column = by_score.col_as_slice_mut(query);
                let mean = ops::dot(column, weights);
                column.iter_mut().zip(weights).for_each(|(value, weight)| *value = weight * (*value - mean));
            }
            let weights = gemm::columns(&weights, seen.len()).transpose();
            matmul(
                self.head_mut(&mut by_value, key_width, key_head, seen.clone()),
                Accum::Add,
                gradients,
                weights,
                1.0,
                Par::Seq,
            );
            matmul(
                self.head_mut(&mut by_key, key_width, key_head, seen),
                Accum::Add,
                queries,
                by_score.transpose(),
                1.0,
                Par::Seq,
            );
            matmul(
                self.head_mut(&mut by_query, query_width, head, run),
                Accum::Replace,
                keys,
                &by_score,
                1.0,
                Par::Seq,
            );
        }
        [by_query, by_key, by_value]
    }
}

fn runs(count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).step_by(QUERY_RUN).map(move |start| start..count.min(start + QUERY_RUN))
}
