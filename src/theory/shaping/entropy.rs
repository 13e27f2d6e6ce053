//! Entropy coding of a channel's codes.
//!
//! A table for each channel would cost more than it saves when N is a few hundred. Instead a channel names its
//! class, which is its mean magnitude to a quarter octave. Each class has a table that starts near a Gaussian and
//! learns from every channel coded with it.

use std::collections::BTreeMap;

use super::coder::{Adaptive, Coder, Table, Token, table};
use crate::Codebook;
use crate::format::TILE;

const CLASSES_PER_OCTAVE: f64 = 4.0;
/// The class of a mean magnitude of one. Class zero is for a channel of zeros.
const UNIT_CLASS: f64 = 48.0;
/// How many codes the prior's Gaussian part, and its heavier Laplacian part, are worth.
const GAUSSIAN_CODES: f64 = 200.0;
const LAPLACIAN_CODES: f64 = 50.0;

const TAPS: [isize; 3] = Codebook::Trellis.taps();
/// The positions around a tile's seam whose parities are the trellis's state there, as offsets from the tile's start.
const STATE: std::ops::Range<isize> = TAPS[2]..TAPS[0];
const STATE_BITS: usize = (STATE.end - STATE.start) as usize;

pub(super) fn class_of(codes: &[i32]) -> usize {
    let magnitude = codes.iter().map(|code| u64::from(code.unsigned_abs())).sum::<u64>() as f64 / codes.len() as f64;
    if magnitude == 0.0 { 0 } else { (UNIT_CLASS + CLASSES_PER_OCTAVE * magnitude.log2()).round().max(1.0) as usize }
}

pub(super) struct Classes {
    trellis: bool,
    seen: BTreeMap<usize, Class>,
}

enum Class {
    /// The counts of the magnitudes' tokens.
    Scalar(Vec<f64>),
    /// The counts of the halved magnitudes' tokens for even and for odd levels, and of the states at the seams.
    Trellis([Vec<f64>; 2], Adaptive),
}

impl Classes {
    pub fn new(trellis: bool) -> Self {
        Self { trellis, seen: BTreeMap::new() }
    }

    pub fn code(&mut self, coder: &mut impl Coder, class: usize, codes: &mut [i32]) {
        if class == 0 {
            return;
        }
        let class = self.seen.entry(class).or_insert_with(|| match self.trellis {
            true => {
                Class::Trellis([0, 1].map(|odd| prior(class, 2, odd)), Adaptive { counts: vec![2.0; 1 << STATE_BITS] })
            }
            false => Class::Scalar(prior(class, 1, 0)),
        });
        match class {
            Class::Scalar(counts) => {
                let table = table(counts);
                for code in codes {
                    let magnitude = code_magnitude(coder, code.unsigned_abs(), &table, counts);
                    *code = code_sign(coder, *code, magnitude);
                }
            }
            Class::Trellis(counts, states) => code_trellis(coder, counts, states, codes),
        }
    }
}

/// Token counts for the magnitudes `stride·m + offset`. The decoder must find the same bits, so this uses libm.
fn prior(class: usize, stride: u32, offset: u32) -> Vec<f64> {
    let mean = libm::exp2((class as f64 - UNIT_CLASS) / CLASSES_PER_OCTAVE);
    let (least, decay) = (f64::from(offset), libm::asinh(mean.recip()));
    let counts = |total: f64, nats: &dyn Fn(f64) -> f64| {
        let masses = (0..Token::COUNT).map(Token).map(|token| {
            let width = f64::from(1 << token.low_bits());
            let level = f64::from(stride) * (f64::from(token.first()) + (width - 1.0) / 2.0) + least;
            width * libm::exp(nats(least) - nats(level)) * if level == 0.0 { 1.0 } else { 2.0 }
        });
        let masses: Vec<f64> = masses.collect();
        let scale = total / masses.iter().sum::<f64>();
        masses.into_iter().map(move |mass| scale * mass)
    };
    let gaussian = counts(GAUSSIAN_CODES, &|level| level * level / (std::f64::consts::PI * mean * mean));
    gaussian.zip(counts(LAPLACIAN_CODES, &|level| decay * level)).map(|(a, b)| a + b).collect()
}

#[inline]
fn code_magnitude(coder: &mut impl Coder, magnitude: u32, table: &Table, counts: &mut [f64]) -> u32 {
    let token = Token(coder.symbol(Token::of(magnitude).0, table));
    counts[token.0] += 1.0;
    token.first() | coder.bits(magnitude.into(), token.low_bits()) as u32
}

#[inline]
fn code_sign(coder: &mut impl Coder, code: i32, magnitude: u32) -> i32 {
    if magnitude != 0 && coder.digit(u32::from(code < 0), 2) == 1 { -(magnitude as i32) } else { magnitude as i32 }
}

/// A tile starts with its state. A level's parity then follows from the levels before it, and its second bit steers
/// the path. The path must return to its first state, so the last levels' second bits are known as well.
fn code_trellis(coder: &mut impl Coder, counts: &mut [Vec<f64>; 2], states: &mut Adaptive, codes: &mut [i32]) {
    let tables = [table(&counts[0]), table(&counts[1])];
    let closing_tables = [0, 1].map(|bit| {
        let share = |token: Token| if token.low_bits() > 0 { 0.5 } else { f64::from(token.first() & 1 == bit) };
        table(&counts[0].iter().enumerate().map(|(token, count)| count * share(Token(token))).collect::<Vec<_>>())
    });
    let at = |t: usize, offset: isize| t.wrapping_add_signed(offset) % TILE;

    let (tiles, rest) = codes.as_chunks_mut::<TILE>();
    for tile in tiles {
        let state = (0..).zip(STATE).map(|(bit, offset)| (tile[at(0, offset)] as usize & 1) << bit).sum();
        let (state, mut parities) = (states.symbol(coder, state), [0; TILE]);
        (0..).zip(STATE).for_each(|(bit, offset)| parities[at(0, offset)] = state as u32 >> bit & 1);
        for (t, code) in tile.iter_mut().enumerate() {
            let (odd, half) = (parities[t], code.unsigned_abs() >> 1);
            let behind = parities[at(t, TAPS[1])] ^ parities[at(t, TAPS[2])];
            if t < TILE - STATE_BITS {
                let half = code_magnitude(coder, half, &tables[odd as usize], &mut counts[odd as usize]);
                *code = code_sign(coder, *code, 2 * half + odd);
                parities[at(t, TAPS[0])] = (*code >> 1 & 1) as u32 ^ behind;
                continue;
            }
            let second_bit = parities[at(t, TAPS[0])] ^ behind;
            if odd == 1 {
                // Of an odd level and its negative, one is in each odd subset.
                let half = code_magnitude(coder, half, &tables[1], &mut counts[1]);
                *code = (2 * half + 1) as i32 * if half & 1 == second_bit { 1 } else { -1 };
            } else {
                let token = Token(coder.symbol(Token::of(half).0, &closing_tables[second_bit as usize]));
                let middle = coder.bits((half >> 1).into(), token.low_bits().saturating_sub(1)) as u32;
                *code = code_sign(coder, *code, 2 * (token.first() | middle << 1 | second_bit));
            }
        }
    }
    for code in rest {
        let half = code_magnitude(coder, code.unsigned_abs() >> 1, &tables[0], &mut counts[0]);
        *code = code_sign(coder, *code, 2 * half);
    }
}
