//! Chooses among the cuts of [`schedule`](super::schedule), by the cost model.

use super::abi::*;
use super::cost::Model;
use super::layout::Part;
use super::schedule::{MOST_PARTS, MOST_SHARING_BLOCKS, Schedule, Variant};

/// Keeps the units of an item, times its steps, below 2^31.
const MOST_ITEM_UNITS: u32 = 4096;
/// The units in a share of stream-K. Rounding then costs under 1%.
const STREAM_UNITS: f32 = 200.0;
/// Past this many items for each SM, whole items in waves fill the GPU well enough, and share more in L2.
const MOST_STREAM_WAVES: usize = 8;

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
        Self { variant, set_shift, token_blocks, items, item_units: [1; MOST_PARTS], starting_units: 0, share: 1 }
    }

    /// One more block for each item of the layer whose blocks have most to do, if the SMs can hold them all.
    fn split_further(mut self, model: &Model, room: usize) -> Option<Self> {
        let load = |index: &usize| model.item_cycles(*index) / self.item_units[*index] as f32;
        let busiest = (0..model.parts()).max_by(|a, b| load(a).total_cmp(&load(b)))?;
        self.item_units[busiest] += 1;
        (self.units() <= room && self.item_units[busiest] <= model.steps(busiest).min(WS_MAX_SHARERS)).then_some(self)
    }

    fn streamed(mut self, model: &Model, room: usize) -> Option<Self> {
        if self.units() > MOST_STREAM_WAVES * room {
            return None;
        }
        let starting = model.job_cycles();
        let total: f32 =
            (0..model.parts()).map(|index| self.items[index] as f32 * (starting + model.item_cycles(index))).sum();
        let unit = total / (room as f32 * STREAM_UNITS);
        self.starting_units = ((starting / unit) as u32).min(MOST_ITEM_UNITS);
        for index in 0..model.parts() {
            let working = ((model.item_cycles(index) / unit) as u32).clamp(1, MOST_ITEM_UNITS);
            self.item_units[index] = self.starting_units + working;
        }
        self.share = self.units().div_ceil(room) as u32;
        (0..model.parts()).all(|index| self.sharers(index) <= WS_MAX_SHARERS).then_some(self)
    }
}
