//! What a code of a given width stands for.

use std::fmt;
use std::str::FromStr;

use super::TILE;
use crate::error::error;

/// The set of values that a column's packed integers select from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Codebook {
    /// Uniform levels: the cheapest to decode.
    Int,
    /// Trellis-coded minifloat levels: less error at the same size.
    #[default]
    Trellis,
    /// Levels that depend on a window of nine codes: the least error, and the dearest to encode and decode.
    Window,
}

/// The path bits that make the dither of `window`, as offsets from its position: the magnitude's from the lowest, and
/// then the sign. They lie as those fields of an f16 do, so that a GPU gets the dither with one shift and one mask.
pub(crate) const DITHER_TAPS: [isize; 4] = [-3, -2, -1, 3];
/// The dither, by the number that those bits form.
pub(crate) const DITHERS: [i32; 16] = [1, 3, 5, 7, 10, 14, 20, 28, -1, -3, -5, -7, -10, -14, -20, -28];
pub(crate) const MAX_DITHER: i32 = 28;

impl Codebook {
    /// Every codebook, at the place of its number in a record.
    pub(crate) const ALL: [Self; 3] = [Self::Int, Self::Trellis, Self::Window];

    /// Its place in [`Codebook::ALL`].
    pub(crate) const fn number(self) -> u8 {
        self as u8
    }

    /// The name used on the command line and in `config.json`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Trellis => "trellis",
            Self::Window => "window",
        }
    }

    /// The derived bit at position `t` is the XOR of the path bits at `t` plus each of these, modulo 64. Three taps are
    /// one logic instruction.
    ///
    /// The trellis has Ungerboeck's 32-state code (45, 10 in octal): the largest of his codes for amplitude modulation
    /// with three. Those of `window`, with [`DITHER_TAPS`], are the best of all that span nine positions.
    pub(crate) const fn taps(self) -> [isize; 3] {
        match self {
            Self::Window => [4, 2, -4],
            _ => [3, 1, -2],
        }
    }

    /// What a weight's sorted level and its dither are multiplied by before they are added.
    ///
    /// The dither gets half the spread of the levels. Their sum is then close to a Gaussian, with fine steps far into
    /// its tails, which is where the trellis alone loses most.
    pub(crate) const fn gains(self, width: usize) -> (i32, i32) {
        match self {
            Self::Window => (1 << 4_usize.saturating_sub(width), 1 << width.saturating_sub(4)),
            _ => (1, 0),
        }
    }

    /// How many sorted levels a column of `width` (1 to 8) bits has.
    pub(crate) const fn level_count(self, width: usize) -> i32 {
        match self {
            Self::Int => 1 << width,
            Self::Trellis | Self::Window => 2 << width,
        }
    }

    /// The sorted level at `index`, in ascending order.
    #[inline(always)]
    pub(crate) const fn level(self, width: usize, index: i32) -> i32 {
        let odd = 2 * index + 1 - self.level_count(width);
        let (first, second) = self.knees(width);
        let magnitude = odd.abs();
        let stretched = magnitude + excess(magnitude, first) + 2 * excess(magnitude, second);
        if odd < 0 { -stretched } else { stretched }
    }

    /// The largest level that a weight can have.
    pub(crate) const fn max_level(self, width: usize) -> i32 {
        let (gain, dither_gain) = self.gains(width);
        gain * self.level(width, self.level_count(width) - 1) + dither_gain * MAX_DITHER
    }

    /// Levels are the odd integers, stretched by two past the first knee and by four past the second.
    /// For the trellis that is a mid-rise minifloat with two exponent bits.
    pub(crate) const fn knees(self, width: usize) -> (i32, i32) {
        let count = self.level_count(width);
        match self {
            Self::Trellis | Self::Window if width > 1 => (count / 2, count / 4 * 3),
            _ => (count, count),
        }
    }

    /// The 64 levels that one column's bit planes hold for one tile.
    // Inlined, and without `array::map`, so that it vectorises with its caller's instruction set.
    #[inline(always)]
    pub(crate) fn decode(self, planes: &[u64]) -> [i32; TILE] {
        let (width, [path, rest @ ..]) = (planes.len(), planes) else { return [0; TILE] };
        let mut levels = match self {
            Self::Int => numbers(planes.iter().copied()),
            _ => numbers([*path, self.derived_plane(*path)].into_iter().chain(rest.iter().copied())),
        };
        for level in &mut levels {
            *level = self.level(width, *level);
        }
        if self == Self::Window {
            let (gain, dither_gain) = self.gains(width);
            for (level, dither) in levels.iter_mut().zip(dither_numbers(*path)) {
                *level = gain * *level + dither_gain * DITHERS[dither as usize];
            }
        }
        levels
    }

    /// The index bit that is not stored, for all 64 positions of a tile.
    pub(crate) fn derived_plane(self, path: u64) -> u64 {
        self.taps().into_iter().fold(0, |plane, tap| plane ^ tapped(path, tap))
    }
}

const fn excess(value: i32, knee: i32) -> i32 {
    if value > knee { value - knee } else { 0 }
}

/// Each position's place in [`DITHERS`].
pub(crate) fn dither_numbers(path: u64) -> [i32; TILE] {
    numbers(DITHER_TAPS.into_iter().map(|tap| tapped(path, tap)))
}

/// The plane whose bit `t` is the path's bit `t + tap`.
fn tapped(path: u64, tap: isize) -> u64 {
    path.rotate_right(tap.rem_euclid(TILE as isize) as u32)
}

/// The number at each position that has these planes for its bits, from the lowest.
#[inline(always)]
fn numbers(planes: impl Iterator<Item = u64>) -> [i32; TILE] {
    let mut numbers = [[0_u16; 16]; TILE / 16];
    for (bit, plane) in planes.enumerate() {
        // In words of 16 positions, so that it vectorises without shifts by a variable.
        for (numbers, first) in numbers.iter_mut().zip((0..TILE).step_by(16)) {
            for (t, number) in numbers.iter_mut().enumerate() {
                *number |= if (plane >> first) as u16 & 1 << t == 0 { 0 } else { 1 << bit };
            }
        }
    }
    let mut wide = [0; TILE];
    for (wide, &number) in wide.iter_mut().zip(numbers.as_flattened()) {
        *wide = number.into();
    }
    wide
}

impl fmt::Display for Codebook {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Codebook {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        Self::ALL
            .into_iter()
            .find(|codebook| codebook.name() == name)
            .ok_or_else(|| error!(InvalidInput, "there is no codebook `{name}`: use `trellis`, `int` or `window`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positive_levels(codebook: Codebook, width: usize) -> Vec<i32> {
        (0..codebook.level_count(width)).map(|index| codebook.level(width, index)).filter(|&level| level > 0).collect()
    }

    #[test]
    fn levels_are_those_of_the_specification() {
        assert_eq!(positive_levels(Codebook::Int, 3), [1, 3, 5, 7]);
        assert_eq!(positive_levels(Codebook::Trellis, 1), [1, 3]);
        assert_eq!(positive_levels(Codebook::Trellis, 2), [1, 3, 6, 12]);
        assert_eq!(positive_levels(Codebook::Trellis, 4), [1, 3, 5, 7, 9, 11, 13, 15, 18, 22, 26, 30, 36, 44, 52, 60]);
        assert_eq!(Codebook::Trellis.max_level(8), 1020);
        assert_eq!(DITHERS[..8], positive_levels(Codebook::Trellis, 3));
        assert_eq!([1, 4, 8].map(|width| Codebook::Window.max_level(width)), [52, 88, 1468]);
    }
}
