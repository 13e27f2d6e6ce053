//! Estimates how long a schedule takes, in an SM's cycles. It only ranks schedules, so round figures serve for every
//! GPU from sm_80 on.

use super::abi::*;
use super::layout::Part;
use super::schedule::{MOST_PARTS, Schedule, cooperates};

/// What an SM reads from DRAM in a cycle while all of them read, and when others leave it the bandwidth.
const SHARED_DRAM_BYTES: f32 = 11.5;
const LONE_DRAM_BYTES: f32 = 32.0;
/// What it moves to or from L2 in a cycle.
const L2_BYTES: f32 = 32.0;
/// A trip to L2 and back, with the instructions around it.
const TRIP: f32 = 600.0;
/// For one step of one tile: decoding it, and multiplying it by one token.
const DECODE_CYCLES: f32 = 55.0;
const TENSOR_CYCLES: f32 = 2.2;
/// For one step of one token, what gathering takes from the other warps, and the least that it takes alone.
const GATHER_CYCLES: f32 = 3.0;
const LONE_GATHER_CYCLES: f32 = 15.0;

/// The costs of some layers, for one variant and size of set.
pub(super) struct Model {
    steps: [u32; MOST_PARTS],
    /// A step of a whole set.
    step_cycles: [f32; MOST_PARTS],
    parts: usize,
    multiprocessors: f32,
    slices: f32,
    /// The patches of an item, if its blocks add up its sums together, and otherwise one.
    most_helpers: f32,
    /// An item's sums.
    sum_bytes: f32,
    /// What DRAM takes for every layer's codes.
    dram_cycles: f32,
}

impl Model {
    pub fn new(parts: &[Part], schedule: &Schedule, multiprocessors: usize, tokens: usize) -> Self {
        let (variant, set) = (schedule.variant, (1 << schedule.set_shift) as f32);
        let (block_tokens, tokens) = (variant.0 as f32, tokens.clamp(1, variant.0 as usize));
        let step_cycles = |Part { layer, .. }: &Part| {
            // A step of one wide group multiplies half as much, and decodes more slowly for its size.
            let fill = (layer.in_features as f32 / (layer.step_count * WS_STEP_COLUMNS) as f32).clamp(0.5, 1.0);
            let (decoding, multiplying) = (DECODE_CYCLES * (1.0 + fill) / 2.0, TENSOR_CYCLES * block_tokens * fill);
            let computing = set * (decoding.max(multiplying) + decoding.min(multiplying) / 3.0);
            let code_bytes = set * layer.tile_bytes as f32 / layer.step_count as f32;
            if variant.gathers() {
                let gathering = LONE_GATHER_CYCLES * block_tokens;
                (computing + GATHER_CYCLES * block_tokens).max(gathering).max(code_bytes / LONE_DRAM_BYTES)
            } else {
                computing.max((code_bytes + block_tokens * (2 * WS_STEP_COLUMNS) as f32) / L2_BYTES)
            }
        };
        let code_bytes: f32 = parts.iter().map(|part| part.layer.tiles as f32 * part.layer.tile_bytes as f32).sum();
        Self {
            steps: std::array::from_fn(|index| parts.get(index).map_or(0, |part| part.layer.step_count)),
            step_cycles: std::array::from_fn(|index| parts.get(index).map_or(0.0, step_cycles)),
            parts: parts.len(),
            multiprocessors: multiprocessors as f32,
            slices: variant.slices(schedule.set_shift) as f32,
            most_helpers: if cooperates(tokens) {
                set * tokens.div_ceil(if variant.0 == 8 { 2 } else { 8 }) as f32
            } else {
                1.0
            },
            sum_bytes: set * (tokens * WS_TILE as usize * size_of::<f32>()) as f32,
            dram_cycles: code_bytes / (multiprocessors as f32 * SHARED_DRAM_BYTES),
        }
    }

    pub fn parts(&self) -> usize {
        self.parts
    }

    pub fn steps(&self, part: usize) -> u32 {
        self.steps[part]
    }

    /// What one block takes for the steps of a whole item.
    pub fn item_cycles(&self, part: usize) -> f32 {
        self.steps[part] as f32 * self.step_cycles[part]
    }

    pub fn cycles(&self, schedule: &Schedule) -> f32 {
        let waves = (schedule.blocks() as f32 / self.multiprocessors).ceil();
        let of_part = |part: usize| {
            let (working, ending) = self.block_cycles(schedule, part);
            let (computing, reading) = (waves * (working + ending) - ending, 2.0 * TRIP + self.dram_cycles);
            // Neither hides the other entirely.
            computing.max(reading) + computing.min(reading) / 4.0 + ending
        };
        (0..self.parts).map(of_part).fold(0.0, f32::max)
    }

    /// What a further job costs a block: the end of the one before, and refilling its rings behind everyone else's.
    pub fn job_cycles(&self) -> f32 {
        self.adding_cycles() + 6.0 * TRIP
    }

    /// Each slice's sums go into shared memory and out again, and their total to L2.
    fn adding_cycles(&self) -> f32 {
        TRIP + self.sum_bytes * (self.slices + 1.0) / (2.0 * L2_BYTES)
    }

    /// What a block of this layer takes until its last product, and what it takes after that.
    fn block_cycles(&self, schedule: &Schedule, part: usize) -> (f32, f32) {
        // In stream-K, the units that have no steps count the further jobs.
        let items = schedule.share as f32 / schedule.working_units(part) as f32;
        // The slices take whole steps.
        let steps = items * self.steps[part] as f32 + self.slices / 2.0;

        let sharers = schedule.sharers(part) as f32;
        // In stream-K, the blocks that go on to another job do not help.
        let helpers = if schedule.share == 1 { sharers } else { (sharers - 2.0).max(1.0) };
        let read_bytes = self.sum_bytes * sharers / helpers.min(self.most_helpers);
        let joining = (2.5 + (sharers / 7.0).ceil()) * TRIP + read_bytes / L2_BYTES;

        let ending = self.adding_cycles() + if sharers > 1.0 { joining } else { 0.0 };
        (5.0 * TRIP + steps * self.step_cycles[part], ending)
    }
}
