//! Coset shaping with the lattice `2m·E8`, a sublattice of the integers with `(2m)^8` cosets.
//!
//! The paper's decoder takes the coset's member of least `Σ α_i²·z_i²`. A block here is eight outputs of one channel,
//! which share their `α_i`, so that member is what the nearest lattice point leaves, and E8's is quick to find.

use super::coder::Coder;

const DIMENSION: usize = 8;
type Block = [i64; DIMENSION];

/// The least `m` that has every block strictly inside the lattice's Voronoi cell, or zero if all codes are zero.
pub(super) fn least_scale(codes: &[i32]) -> u32 {
    // The cell is `⟨z, r⟩ ≤ 4m` for the 240 shortest vectors `r` of 2·E8: those with ±2 in two places, and those
    // with ±1 everywhere and an even number of minus signs.
    let reach = |codes: &[i32]| {
        let mut magnitudes = padded(codes).map(i64::abs);
        magnitudes.sort_unstable();
        let odd_signs = codes.iter().filter(|&&code| code < 0).count() as i64 % 2;
        (2 * (magnitudes[6] + magnitudes[7])).max(magnitudes.iter().sum::<i64>() - 2 * odd_signs * magnitudes[0])
    };
    codes.chunks(DIMENSION).map(reach).max().filter(|&reach| reach > 0).map_or(0, |reach| (reach / 4 + 1) as u32)
}

/// Codes each block as the digits of its coset, in `log2(2m)` bits per code.
pub(super) fn code<C: Coder>(coder: &mut C, scale: u32, codes: &mut [i32]) {
    if scale == 0 {
        return;
    }
    let radices = [4, 2, 2, 2, 2, 2, 2, 1].map(|radix| radix * scale);
    for codes in codes.chunks_mut(DIMENSION) {
        let mut digits = reduce(padded(codes), scale.into());
        digits.iter_mut().zip(radices).for_each(|(digit, radix)| *digit = coder.below(*digit as u32, radix).into());
        codes.iter_mut().zip(least_member(digits, scale.into())).for_each(|(code, value)| *code = value as i32);
    }
}

fn padded(codes: &[i32]) -> Block {
    std::array::from_fn(|i| codes.get(i).map_or(0, |&code| code.into()))
}

/// The coset's member in the box of a triangular basis: `m` times `(1, …, 1)`, `2·(e_i - e_(i-1))` and `4·e_0`.
fn reduce(block: Block, m: i64) -> Block {
    let shift = block[7].div_euclid(m) * m;
    let mut digits = block.map(|value| value - shift);
    for i in (1..7).rev() {
        let carry = digits[i].div_euclid(2 * m) * 2 * m;
        digits[i] -= carry;
        digits[i - 1] += carry;
    }
    digits[0] = digits[0].rem_euclid(4 * m);
    digits
}

/// The coset's member of least energy. E8 is D8, the integer points of even sum, together with D8 + (½, …, ½).
fn least_member(member: Block, m: i64) -> Block {
    let [whole, half] = [0, m].map(|offset| {
        let multiples = member.map(|value| (value - offset + m).div_euclid(2 * m));
        let mut rest: Block = std::array::from_fn(|i| member[i] - offset - 2 * m * multiples[i]);
        // An odd sum is mended where rounding the other way costs least.
        if multiples.iter().sum::<i64>() % 2 != 0
            && let Some(worst) = rest.iter_mut().max_by_key(|value| value.abs())
        {
            *worst -= if *worst < 0 { -2 * m } else { 2 * m };
        }
        rest
    });
    let energy = |block: &Block| block.iter().map(|value| value * value).sum::<i64>();
    if energy(&half) < energy(&whole) { half } else { whole }
}
