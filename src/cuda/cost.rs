//! Estimates how long a schedule takes, in an SM's cycles. It only ranks schedules, so round figures serve for every
//! GPU from sm_80 on.

use super::abi::*;
use super::layout::Part;
use super::schedule::{MOST_PARTS, Schedule};

/// What an SM reads from DRAM in a cycle, while all of them read.
const SHARED_DRAM_BYTES: f32 = 11.5;
/// What it can read when others leave it the bandwidth.
const LONE_DRAM_BYTES: f32 = 32.0;
/// What it moves to or from L2 in a cycle, alone and while all do.
const LONE_L2_BYTES: f32 = 64.0;
const SHARED_L2_BYTES: f32 = 32.0;
/// A trip to L2 and back.
const TRIP: f32 = 450.0;
/// What the tensor cores take for one step of one tile and one token.
const TENSOR_CYCLES: f32 = 2.0;
/// What decoding one step of one tile takes.
const DECODE_CYCLES: f32 = 60.0;
/// What gathering takes for one step of one token.
const GATHER_CYCLES: f32 = 3.0;

/// The costs of some layers, for one variant and size of set.
pub(super) struct Model {
    steps: [u32; MOST_PARTS],
    /// A step of a whole set.
    step_cycles: [f32; MOST_PARTS],
    parts: usize,
    multiprocessors: f32,
    slices: u32,
    /// The steps that are gathered at once, if the variant gathers.
    chunk_steps: Option<f32>,
    /// An item's sums.
    sum_bytes: f32,
    /// What DRAM takes for every layer's codes.
    dram_cycles: f32,
}

impl Model {
    pub fn new(parts: &[Part], schedule: &Schedule, multiprocessors: usize, tokens: usize) -> Self {
        let (variant, set) = (schedule.variant, (1 << schedule.set_shift) as f32);
        let (block_tokens, tokens) = (variant.0 as f32, tokens.clamp(1, variant.0 as usize));
        let step_cycles = |part: &Part| {
            let bytes = part.layer.tile_bytes as f32 / part.layer.step_count as f32;
            // A step of one wide group decodes more slowly for its size, and multiplies half as much.
            let fill =
                (part.layer.in_features as f32 / (part.layer.step_count * WS_STEP_COLUMNS) as f32).clamp(0.5, 1.0);
            let (decoding, multiplying) = (DECODE_CYCLES * (0.5 + fill / 2.0), TENSOR_CYCLES * block_tokens * fill);
            let computing = set * (decoding.max(multiplying) + decoding.min(multiplying) / 4.0);
            if variant.gathers() {
                computing.max(set * bytes / LONE_DRAM_BYTES) + GATHER_CYCLES * tokens as f32
            } else {
                computing.max((set * bytes + block_tokens * (2 * WS_STEP_COLUMNS) as f32) / SHARED_L2_BYTES)
            }
        };
        let code_bytes: f32 = parts.iter().map(|part| part.layer.tiles as f32 * part.layer.tile_bytes as f32).sum();
        let chunk_steps = WS_FEW_ACTIVATIONS as usize / (WS_STEP_COLUMNS as usize * tokens.next_power_of_two().max(4));
        Self {
            steps: std::array::from_fn(|index| parts.get(index).map_or(0, |part| part.layer.step_count)),
            step_cycles: std::array::from_fn(|index| parts.get(index).map_or(0.0, step_cycles)),
            parts: parts.len(),
            multiprocessors: multiprocessors as f32,
            slices: variant.warps() >> schedule.set_shift,
            chunk_steps: variant.gathers().then_some(chunk_steps as f32),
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
            (waves * (working + ending) - ending).max(2.0 * TRIP + self.dram_cycles) + ending
        };
        (0..self.parts).map(of_part).fold(0.0, f32::max)
    }

    /// What a block of this layer takes until its last product, and what it takes after that.
    fn block_cycles(&self, schedule: &Schedule, part: usize) -> (f32, f32) {
        let items = schedule.share as f32 / schedule.item_units[part] as f32;
        let jobs = if schedule.share == 1 { 1.0 } else { items.ceil() + 1.0 };
        let steps = items * self.steps[part] as f32;
        // The slices take whole steps.
        let slices = self.slices as f32;
        let rounded_steps = (steps / slices).ceil() * slices + (jobs - 1.0) * slices / 2.0;
        let chunks = self.chunk_steps.map_or(0.0, |chunk| (steps / chunk).ceil() + jobs - 1.0);
        let starting = (2.0 * jobs + 2.0 * chunks) * TRIP;

        // Each slice's sums go into shared memory and out again, at twice the rate of L2.
        let adding_slices = TRIP + slices * self.sum_bytes / LONE_L2_BYTES;
        let sharers = schedule.sharers(part) as f32;
        let leaving = if sharers > 1.0 { 2.0 * TRIP + self.sum_bytes / SHARED_L2_BYTES } else { 0.0 };
        let joining =
            if sharers > 1.0 { (sharers / 8.0).ceil() * TRIP + sharers * self.sum_bytes / LONE_L2_BYTES } else { 0.0 };

        let earlier_jobs = (jobs - 1.0) * adding_slices + (jobs - 1.0).min(1.0) * leaving;
        (starting + rounded_steps * self.step_cycles[part] + earlier_jobs, adding_slices + leaving + joining)
    }
}
