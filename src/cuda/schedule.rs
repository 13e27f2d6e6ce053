//! Shares a launch's work out among the SMs. `kernels/schedule.cuh` is the other half of this file.
//!
//! An item is a set of tiles of one layer, by a block of tokens. The items lie on a line, each as long as its layer's
//! `item_units`, and every block takes an equal stretch of it. That covers three ways to cut the work:
//!
//! | Cut | `item_units` | `share` | Suits |
//! |---|---|---|---|
//! | Whole items | 1 | 1 | Long prompts, in waves of blocks |
//! | Each item among a few blocks | Their number | 1 | Small layers, where a second job would cost more than it evens out |
//! | Stream-K | In proportion to cost | About 64 | Large layers: every SM gets the same |

use super::abi::*;
use super::cost::Model;
use super::layout::Part;
use crate::Codebook;

pub(super) const VARIANTS: [Variant; 4] = [Variant(8), Variant(16), Variant(32), Variant(64)];
pub(super) const MOST_PARTS: usize = WS_MAX_PARTS as usize;
/// The most blocks that share items. Each has a counter.
pub(super) const MOST_SHARING_BLOCKS: usize = 1024;
/// Keeps the units of an item, times its steps, below 2^31.
const MOST_ITEM_UNITS: u32 = 4096;
/// The units in a share of stream-K. Rounding then costs under 2%.
const STREAM_UNITS: f32 = 64.0;
/// Past this many items for each SM, whole items in waves fill the GPU well enough, and share more in L2.
const MOST_STREAM_WAVES: usize = 8;

/// A matmul kernel, named by the tokens that one block multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Variant(pub u32);

impl Variant {
    pub fn index(self) -> usize {
        (self.0 / VARIANTS[0].0).ilog2() as usize
    }

    pub fn name(self, codebook: Codebook) -> String {
        format!("ws_matmul_{codebook}_{}", self.0)
    }

    /// Whether it gathers its own activations, with no prologue.
    pub fn gathers(self) -> bool {
        self.0 <= WS_FEW_TOKENS
    }

    pub fn warps(self) -> u32 {
        if self.gathers() { WS_FEW_WARPS } else { WS_MANY_WARPS }
    }

    pub fn threads(self) -> u32 {
        32 * self.warps()
    }

    /// The smallest variant that holds the tokens. If none does, a smaller block may leave less padding.
    fn candidates(tokens: usize) -> &'static [Self] {
        match VARIANTS.iter().position(|variant| tokens <= variant.0 as usize) {
            Some(index) => &VARIANTS[index..=index],
            None => &VARIANTS[VARIANTS.len() - 2..],
        }
    }

    /// With fewer tiles in a set there are more slices, and after a prologue each keeps a ring of activations.
    fn set_shifts(self) -> std::ops::RangeInclusive<u32> {
        let ring = WS_RING_SLOTS * self.0 * WS_STEP_COLUMNS;
        let least = if self.gathers() { 1 } else { self.warps() * ring / WS_MANY_ACTIVATIONS };
        least.ilog2()..=WS_MAX_SET.ilog2()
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
    pub share: u32,
}

impl Schedule {
    /// The schedule that the model expects to end first. `parts` has from one to [`MOST_PARTS`] layers.
    pub fn best(parts: &[Part], multiprocessors: usize, tokens: usize) -> Self {
        let room = multiprocessors.clamp(1, MOST_SHARING_BLOCKS);
        let variants = Variant::candidates(tokens);
        let mut best = (f32::INFINITY, Self::whole(parts, variants[0], WS_MAX_SET.ilog2(), tokens));
        for &variant in variants {
            for set_shift in variant.set_shifts() {
                let whole = Self::whole(parts, variant, set_shift, tokens);
                let model = Model::new(parts, &whole, room, tokens);
                let split = std::iter::successors(Some(whole), |schedule| schedule.split_further(&model, room));
                for schedule in split.chain(whole.streamed(&model, room)) {
                    let cycles = model.cycles(&schedule);
                    if cycles < best.0 {
                        best = (cycles, schedule);
                    }
                }
            }
        }
        best.1
    }

    fn whole(parts: &[Part], variant: Variant, set_shift: u32, tokens: usize) -> Self {
        let token_blocks = tokens.div_ceil(variant.0 as usize).max(1);
        let sets = |index: usize| parts.get(index).map_or(0, |part| part.layer.tiles.div_ceil(1 << set_shift));
        let items = std::array::from_fn(|index| sets(index) as usize * token_blocks);
        Self { variant, set_shift, token_blocks, items, item_units: [1; MOST_PARTS], share: 1 }
    }

    /// One more block for each item of the layer whose blocks have most to do, if the SMs can hold them all.
    fn split_further(mut self, model: &Model, room: usize) -> Option<Self> {
        let load = |index: &usize| model.item_cycles(*index) / self.item_units[*index] as f32;
        let busiest = (0..model.parts()).max_by(|a, b| load(a).total_cmp(&load(b)))?;
        self.item_units[busiest] += 1;
        (self.units() <= room && self.item_units[busiest] <= model.steps(busiest)).then_some(self)
    }

    fn streamed(mut self, model: &Model, room: usize) -> Option<Self> {
        if self.units() > MOST_STREAM_WAVES * room {
            return None;
        }
        let total: f32 = (0..model.parts()).map(|index| self.items[index] as f32 * model.item_cycles(index)).sum();
        let unit = total / (room as f32 * STREAM_UNITS);
        for index in 0..model.parts() {
            self.item_units[index] = ((model.item_cycles(index) / unit) as u32).clamp(1, MOST_ITEM_UNITS);
        }
        self.share = self.units().div_ceil(room) as u32;
        Some(self)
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

    /// Whether any item is shared, so that blocks need counters and room for partial sums.
    pub fn shares_items(&self) -> bool {
        (0..MOST_PARTS).any(|index| self.items[index] > 0 && self.sharers(index) > 1)
    }
}
