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
}

/// The trellis's derived bit at position `t` is the XOR of the path bits at `t` plus each of these, modulo 64.
///
/// This is Ungerboeck's 32-state code (45, 10 in octal): the largest of his codes for amplitude modulation that,
/// like the 8-state one, needs only three taps and so one three-input logic instruction.
pub(crate) const TAPS: [isize; 3] = [3, 1, -2];

impl Codebook {
    /// The name used on the command line and in `config.json`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Trellis => "trellis",
        }
    }

    /// How many sorted levels a column of `width` (1 to 8) bits has.
    pub(crate) const fn level_count(self, width: usize) -> i32 {
        match self {
            Self::Int => 1 << width,
            Self::Trellis => 2 << width,
        }
    }

    /// The level at `index` in ascending order.
    pub(crate) const fn level(self, width: usize, index: i32) -> i32 {
        let odd = 2 * index + 1 - self.level_count(width);
        let (first, second) = self.knees(width);
        let magnitude = odd.abs();
        let stretched = magnitude + excess(magnitude, first) + 2 * excess(magnitude, second);
        stretched * odd.signum()
    }

    /// The largest level.
    pub(crate) const fn max_level(self, width: usize) -> i32 {
        self.level(width, self.level_count(width) - 1)
    }

    /// Levels are the odd integers, stretched by two past the first knee and by four past the second.
    /// For the trellis that is a mid-rise minifloat with two exponent bits.
    pub(crate) const fn knees(self, width: usize) -> (i32, i32) {
        let count = self.level_count(width);
        match self {
            Self::Trellis if width > 1 => (count / 2, count / 4 * 3),
            _ => (count, count),
        }
    }

    /// The 64 levels that one column's bit planes hold for one tile.
    pub(crate) fn decode(self, planes: &[u64]) -> [i32; TILE] {
        let width = planes.len();
        let mut indices = [0; TILE];
        let mut add = |plane: u64, bit: usize| {
            for (t, index) in indices.iter_mut().enumerate() {
                *index |= ((plane >> t & 1) as i32) << bit;
            }
        };
        match (self, planes) {
            (_, []) => return [0; TILE],
            (Self::Int, _) => planes.iter().enumerate().for_each(|(bit, &plane)| add(plane, bit)),
            (Self::Trellis, &[path, ref rest @ ..]) => {
                add(path, 0);
                add(derived_plane(path), 1);
                rest.iter().enumerate().for_each(|(bit, &plane)| add(plane, bit + 2));
            }
        }
        indices.map(|index| self.level(width, index))
    }
}

const fn excess(value: i32, knee: i32) -> i32 {
    if value > knee { value - knee } else { 0 }
}

/// The index bit that the trellis does not store, for all 64 positions of a tile.
pub(crate) fn derived_plane(path: u64) -> u64 {
    TAPS.iter().fold(0, |plane, tap| plane ^ path.rotate_right(tap.rem_euclid(TILE as isize) as u32))
}

impl fmt::Display for Codebook {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Codebook {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        [Self::Int, Self::Trellis]
            .into_iter()
            .find(|codebook| codebook.name() == name)
            .ok_or_else(|| error!(InvalidInput, "there is no codebook `{name}`: use `trellis` or `int`"))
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
    }
}
