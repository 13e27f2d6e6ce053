//! Shares a launch's work out among the SMs. `kernels/schedule.cuh` is the other half of this file.
//!
//! An item is a set of tiles of one layer, by a block of tokens. The items lie on a line, each as long as its layer's
//! `item_units`, and every block takes an equal stretch of it. That covers three ways to cut the work:
//!
//! | Cut | `item_units` | `share` | Suits |
//! |---|---|---|---|
//! | Whole items | 1 | 1 | Long prompts, in waves of blocks |
//! | Each item among a few blocks | Their number | 1 | Small layers, where a second job would cost more than it evens out |
//! | Stream-K | In proportion to cost | About 200 | Large layers: every SM gets the same |

use super::abi::*;

pub(super) const VARIANTS: [Variant; 4] = [Variant(8), Variant(16), Variant(32), Variant(64)];
pub(super) const MOST_PARTS: usize = WS_MAX_PARTS as usize;
/// The most blocks that share items. Each has a counter.
pub(super) const MOST_SHARING_BLOCKS: usize = 1024;

/// Whether the blocks of an item add its sums up together. For one or two tokens, agreeing on it would take longer.
pub(super) fn cooperates(tokens: usize) -> bool {
    tokens > 2
}

/// A matmul kernel, named by the tokens that one block multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Variant(pub u32);

impl Variant {
    /// Whether it gathers its own activations, with no prologue.
    pub fn gathers(self) -> bool {
        self.0 <= WS_FEW_TOKENS
    }

    fn warp_tiles(self) -> u32 {
        if self.gathers() { WS_FEW_WARP_TILES } else { 1 }
    }

    /// The slices of a block whose sets have two to this power of tiles.
    pub fn slices(self, set_shift: u32) -> u32 {
        (WS_WARPS * self.warp_tiles()) >> set_shift
    }

    pub fn threads(self) -> u32 {
        32 * (WS_WARPS + if self.gathers() { WS_GATHER_WARPS } else { 0 })
    }

    /// The smallest variant that holds the tokens. If none does, a smaller block may leave less padding.
    pub fn candidates(tokens: usize) -> &'static [Self] {
        match VARIANTS.iter().position(|variant| tokens <= variant.0 as usize) {
            Some(index) => &VARIANTS[index..=index],
            None => &VARIANTS[VARIANTS.len() - 2..],
        }
    }

    /// The steps whose activations shared memory holds together: a chunk, or one slot of the slices' rings.
    fn held_steps(self) -> u32 {
        let values = if self.gathers() { WS_CHUNK_VALUES } else { WS_MANY_ACTIVATIONS / WS_ACTIVATION_SLOTS };
        values / (self.0 * WS_STEP_COLUMNS)
    }

    /// With fewer tiles in a set there are more slices, and each needs one of those steps.
    pub fn set_shifts(self) -> std::ops::RangeInclusive<u32> {
        (self.slices(0) / self.held_steps()).max(self.warp_tiles()).ilog2()..=WS_MAX_SET.ilog2()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Schedule {
    pub variant: Variant,
    /// A set has two to this power of tiles.
    pub set_shift: u32,
    pub token_blocks: usize,
    /// For each layer.
    pub items: [usize; MOST_PARTS],
    pub item_units: [u32; MOST_PARTS],
    /// Those of an item's units that stand for starting a job on it, and have no steps.
    pub starting_units: u32,
    pub share: u32,
}

impl Schedule {
    pub fn working_units(&self, index: usize) -> u32 {
        self.item_units[index] - self.starting_units
    }

    /// The length of the line.
    pub fn units(&self) -> usize {
        self.items.iter().zip(self.item_units).map(|(items, units)| items * units as usize).sum()
    }

    pub fn blocks(&self) -> u32 {
        self.units().div_ceil(self.share as usize) as u32
    }

    /// The most blocks that one item of this layer can meet.
    pub fn sharers(&self, index: usize) -> u32 {
        (self.item_units[index] + self.share - 2) / self.share + 1
    }

    /// The steps of tiles that an SM takes on average, over those of the busiest. `work` has each layer's tiles and
    /// steps.
    pub fn balance(&self, work: &[[u32; 2]; MOST_PARTS], multiprocessors: usize) -> f64 {
        let total: f64 = work.iter().map(|&[tiles, steps]| f64::from(tiles) * f64::from(steps)).sum();
        let of_block = |index: usize| {
            // A share that is longer than an item starts at least that many jobs.
            let working = self.share - self.share / self.item_units[index] * self.starting_units;
            f64::from(work[index][1] << self.set_shift) * f64::from(working) / f64::from(self.working_units(index))
        };
        let busiest_block = (0..MOST_PARTS).filter(|&index| self.items[index] > 0).map(of_block).fold(0.0, f64::max);
        let waves = (self.blocks() as usize).div_ceil(multiprocessors);
        total * self.token_blocks as f64 / (busiest_block * (waves * multiprocessors) as f64)
    }

    /// Whether any item is shared, so that blocks need counters and room for partial sums.
    pub fn shares_items(&self) -> bool {
        (0..MOST_PARTS).any(|index| self.items[index] > 0 && self.sharers(index) > 1)
    }
}
