//! The signed Hadamard rotation over the 64 outputs of a tile.

use std::ops::{Add, Sub};

use super::TILE;

/// Bit `r` is set where output `r` of every tile is negated: the first 64 fraction bits of pi.
const SIGNS: u64 = 0x243F_6A88_85A3_08D3;

/// The factor of output `row` (counted from any tile boundary) that, with [`hadamard`], makes the rotation
/// orthogonal: plus or minus one eighth.
pub(crate) fn signed_norm(row: usize) -> f64 {
    if SIGNS >> (row % TILE) & 1 == 1 { -0.125 } else { 0.125 }
}

/// Multiplies by the unnormalised Sylvester matrix, whose entry (r, s) is `(-1)^popcount(r & s)`.
#[inline(always)]
pub(crate) fn hadamard<T: Copy + Add<Output = T> + Sub<Output = T>>(values: &mut [T; TILE]) {
    // With constant distances, the passes compile to whole vectors.
    butterflies::<T, 1>(values);
    butterflies::<T, 2>(values);
    butterflies::<T, 4>(values);
    butterflies::<T, 8>(values);
    butterflies::<T, 16>(values);
    butterflies::<T, 32>(values);
}

#[inline(always)]
fn butterflies<T: Copy + Add<Output = T> + Sub<Output = T>, const DISTANCE: usize>(values: &mut [T; TILE]) {
    for run in values.chunks_exact_mut(2 * DISTANCE) {
        let (lows, highs) = run.split_at_mut(DISTANCE);
        for (low, high) in lows.iter_mut().zip(highs) {
            (*low, *high) = (*low + *high, *low - *high);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hadamard_is_the_sylvester_matrix() {
        for s in 0..TILE {
            let mut column = std::array::from_fn(|r| i32::from(r == s));
            hadamard(&mut column);
            assert_eq!(column, std::array::from_fn(|r| if (r & s).count_ones() % 2 == 0 { 1 } else { -1 }));
        }
    }
}
