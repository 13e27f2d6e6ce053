//! Loops over vectors, compiled for each instruction set. Sums keep one order, so all sets give the same bits.

use multiversion::multiversion;

const LANES: usize = 16;

pub fn add(sums: &mut [f32], terms: &[f32]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

pub fn subtract(values: &mut [f32], terms: &[f32]) {
    values.iter_mut().zip(terms).for_each(|(value, term)| *value -= term);
}

/// Folds pairs of values in independent lanes, which is what lets the loop vectorise, and then merges the lanes.
#[inline(always)]
fn reduce(a: &[f32], b: &[f32], start: f32, term: impl Fn(f32, f32) -> f32, merge: impl Fn(f32, f32) -> f32) -> f32 {
    let ((a_runs, a_rest), (b_runs, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [start; LANES];
    for (a, b) in a_runs.iter().zip(b_runs) {
        // Without a barrier the compiler vectorises across iterations, with gathers.
        std::hint::black_box(());
        for lane in 0..LANES {
            lanes[lane] = merge(lanes[lane], term(a[lane], b[lane]));
        }
    }
    a_rest.iter().zip(b_rest).fold(merge_lanes(&lanes, &merge), |total, (&a, &b)| merge(total, term(a, b)))
}

/// Out of line, so that the shape of this tree does not narrow the vectors of the loop before it.
#[inline(never)]
fn merge_lanes(lanes: &[f32; LANES], merge: impl Fn(f32, f32) -> f32) -> f32 {
    let four: [f32; 4] =
        std::array::from_fn(|i| merge(merge(lanes[i], lanes[i + 8]), merge(lanes[i + 4], lanes[i + 12])));
    merge(merge(four[0], four[2]), merge(four[1], four[3]))
}

#[inline(always)]
fn inline_dot(a: &[f32], b: &[f32]) -> f32 {
    reduce(a, b, 0.0, |a, b| a * b, |a, b| a + b)
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    inline_dot(a, b)
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn sum(values: &[f32]) -> f32 {
    reduce(values, values, 0.0, |a, _| a, |a, b| a + b)
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn max(values: &[f32]) -> f32 {
    reduce(values, values, f32::NEG_INFINITY, |a, _| a, |a, b| if a > b { a } else { b })
}

/// The first place of the largest value.
pub fn argmax(values: &[f32]) -> usize {
    let largest = max(values);
    values.iter().position(|&value| value == largest).unwrap_or(0)
}

/// `e^x` within 3e-7, without the library call that would keep a loop scalar. It is zero below `e^-60`, which
/// keeps slow subnormal numbers out of later products, and stops growing at `e^80`.
#[inline(always)]
fn exp(x: f32) -> f32 {
    // Adding 1.5·2^23 rounds to an integer in the low mantissa bits.
    const ROUNDER: f32 = 12_582_912.0;
    const LN_2_HIGH: f32 = 355.0 / 512.0;
    const LN_2_LOW: f32 = (std::f64::consts::LN_2 - 355.0 / 512.0) as f32;
    let limited = x.clamp(-61.0, 80.0);
    let shifted = limited * std::f32::consts::LOG2_E + ROUNDER;
    let r = limited - (shifted - ROUNDER) * LN_2_HIGH - (shifted - ROUNDER) * LN_2_LOW;
    let tail = 1.0 / 6.0 + r * (1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0)));
    let power = f32::from_bits(shifted.to_bits().wrapping_add(127) << 23);
    if x < -60.0 { 0.0 } else { (1.0 + r * (1.0 + r * (0.5 + r * tail))) * power }
}

/// Replaces `values` by the softmax of `scale · values`, and returns the log of the sum that it divided by.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn softmax(values: &mut [f32], scale: f32) -> f32 {
    let largest = max(values);
    for value in values.iter_mut() {
        *value = exp((*value - largest) * scale);
    }
    let total = sum(values);
    let factor = total.recip();
    for value in values.iter_mut() {
        *value *= factor;
    }
    largest * scale + total.ln()
}

/// `silu(gate) · up`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn swiglu(gates: &[f32], ups: &[f32], outputs: &mut [f32]) {
    for ((output, &gate), &up) in outputs.iter_mut().zip(gates).zip(ups) {
        *output = gate / (1.0 + exp(-gate)) * up;
    }
}

/// Replaces the inputs of [`swiglu`] by their gradients.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn swiglu_backward(gates: &mut [f32], ups: &mut [f32], gradients: &[f32]) {
    for ((gate, up), &gradient) in gates.iter_mut().zip(ups).zip(gradients) {
        let sigmoid = 1.0 / (1.0 + exp(-*gate));
        (*gate, *up) = (gradient * *up * sigmoid * (1.0 + *gate * (1.0 - sigmoid)), gradient * *gate * sigmoid);
    }
}

/// The product of `query` with the start of every `stride` values of `keys`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn strided_dots(query: &[f32], keys: &[f32], stride: usize, scores: &mut [f32]) {
    for (score, key) in scores.iter_mut().zip(keys.chunks(stride)) {
        *score = inline_dot(query, &key[..query.len()]);
    }
}

/// The sum of the start of every `stride` values of `values`, each times its weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn strided_mix(weights: &[f32], values: &[f32], stride: usize, output: &mut [f32]) {
    const RUN: usize = 4 * LANES;
    let (runs, rest) = output.as_chunks_mut::<RUN>();
    for (index, run) in runs.iter_mut().enumerate() {
        let mut sums = [0.0; RUN];
        for (weight, row) in weights.iter().zip(values.chunks(stride)) {
            sums.iter_mut().zip(&row[index * RUN..][..RUN]).for_each(|(sum, value)| *sum += weight * value);
        }
        *run = sums;
    }
    if !rest.is_empty() {
        rest.fill(0.0);
        for (weight, row) in weights.iter().zip(values.chunks(stride)) {
            rest.iter_mut().zip(&row[runs.len() * RUN..]).for_each(|(sum, value)| *sum += weight * value);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn widen_bf16(source: &[[u8; 2]], target: &mut [f32]) {
    for (value, &bytes) in target.iter_mut().zip(source) {
        *value = f32::from_bits(u32::from(u16::from_le_bytes(bytes)) << 16);
    }
}

/// `half` makes a call for every eight values, which costs more than multiplying by them.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn widen_f16(source: &[[u8; 2]], target: &mut [f32]) {
    const BIAS: u32 = (127 - 15) << 23;
    const LEAST_NORMAL: u32 = BIAS + (1 << 23);
    for (value, &bytes) in target.iter_mut().zip(source) {
        let bits = u32::from(u16::from_le_bytes(bytes));
        let moved = (bits & 0x7fff) << 13;
        let subnormal = (f32::from_bits(moved + LEAST_NORMAL) - f32::from_bits(LEAST_NORMAL)).to_bits();
        let normal = moved + if moved >= 31 << 23 { 2 * BIAS } else { BIAS };
        *value = f32::from_bits((bits & 0x8000) << 16 | if moved < 1 << 23 { subnormal } else { normal });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_f16_is_widened_exactly() {
        let (stored, mut values) = ((0..=u16::MAX).map(u16::to_le_bytes).collect::<Vec<_>>(), vec![0.0; 1 << 16]);
        widen_f16(&stored, &mut values);
        for (bytes, value) in stored.into_iter().zip(values) {
            let expected = half::f16::from_le_bytes(bytes).to_f32();
            assert!(value.to_bits() == expected.to_bits() || value.is_nan() && expected.is_nan(), "{expected}");
        }
    }

    #[test]
    fn exp_is_accurate_over_its_range() {
        for x in (-60_000..80_000).map(|step| step as f32 / 1000.0) {
            assert!((f64::from(exp(x)) / f64::from(x).exp() - 1.0).abs() < 3e-7, "{x}");
        }
        assert!(exp(f32::NEG_INFINITY) == 0.0 && exp(f32::NAN).is_nan());
    }

    #[test]
    fn strided_loops_cover_every_head_size() {
        for size in [2, 16, 62, 64, 80, 128] {
            let rows: Vec<f32> = (0..3 * (size + 5)).map(|i| (i % 7) as f32).collect();
            let (mut scores, mut mixed) = ([0.0; 3], vec![f32::NAN; size]);
            strided_dots(&rows[..size], &rows[5..], size + 5, &mut scores);
            strided_mix(&[1.0, 2.0, 3.0], &rows[5..], size + 5, &mut mixed);
            let at = |row: usize, i: usize| rows[5 + row * (size + 5) + i];
            assert_eq!(scores, [0, 1, 2].map(|row| (0..size).map(|i| rows[i] * at(row, i)).sum::<f32>()));
            assert!((0..size).all(|i| mixed[i] == at(0, i) + 2.0 * at(1, i) + 3.0 * at(2, i)));
        }
    }
}
