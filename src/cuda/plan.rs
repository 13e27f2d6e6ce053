//! From layers, a device and a number of tokens to launches and their workspace. Nothing here touches a GPU.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::abi::*;
use super::catalog::Kernel;
use super::layout::Part;
use super::schedule::{MOST_PARTS, MOST_SHARING_BLOCKS, Schedule, VARIANTS, cooperates};
use crate::error::ensure;
use crate::{Codebook, Result};

/// The length of the zeros that [`RawCall::counters`](super::RawCall::counters) takes.
pub const COUNTER_BYTES: usize = MOST_SHARING_BLOCKS * size_of::<u32>();

const MOST_BLOCK_TOKENS: usize = VARIANTS[VARIANTS.len() - 1].0 as usize;
/// The limit of a grid's first dimension, and of what the kernels divide.
const MOST_BLOCKS: usize = i32::MAX as usize;
/// The prologue has a block for each token of whole blocks of them.
const MOST_TOKENS: usize = MOST_BLOCKS / MOST_BLOCK_TOKENS * MOST_BLOCK_TOKENS;
/// Parts of the workspace start on such a boundary, whatever address the caller's starts at.
pub(super) const WORKSPACE_ALIGNMENT: usize = 256;

/// How one matmul is launched: a pure function of the layers' shapes and widths, the device and the tokens.
///
/// Print it to see the geometry, which may change in any release.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub(super) passes: Arc<[Pass]>,
    multiprocessors: usize,
}

/// Neighbouring layers that are multiplied together. Passes follow each other, and use the same workspace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pass {
    pub codebook: Codebook,
    pub schedule: Schedule,
    pub prologue_threads: u32,
    parts: Range<usize>,
    /// Each layer's tiles and steps.
    work: [[u32; 2]; MOST_PARTS],
    tokens: usize,
    scratch: Scratch,
}

/// Where the parts of a workspace are, from its aligned start. The counters come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Scratch {
    largest: [usize; MOST_PARTS],
    activations: [usize; MOST_PARTS],
    partials: usize,
    /// With room to align the start.
    bytes: usize,
}

impl Scratch {
    /// With the prologue's output for `laid_out` tokens, and rooms of this size for `sharing` blocks.
    fn new(parts: &[Part], laid_out: usize, sharing: usize, room_bytes: usize) -> Self {
        let (mut scratch, mut end) = (Self::default(), 0);
        let mut take = |bytes: usize| {
            let start = end;
            end += bytes.next_multiple_of(WORKSPACE_ALIGNMENT);
            start
        };
        take(sharing * size_of::<u32>());
        for (index, part) in parts.iter().enumerate() {
            let columns = (part.layer.step_count * WS_STEP_COLUMNS) as usize;
            scratch.largest[index] = take(laid_out * size_of::<f32>());
            scratch.activations[index] = take(laid_out * columns * size_of::<u16>());
        }
        scratch.partials = take(2 * sharing * room_bytes);
        Self { bytes: end + WORKSPACE_ALIGNMENT, ..scratch }
    }
}

/// Enough for every call of up to `tokens`, which the plan for `tokens` alone need not be.
pub(super) fn workspace_bound(parts: &[Part], multiprocessors: usize, tokens: usize) -> Result<usize> {
    ensure_tokens(tokens)?;
    let laid_out = if tokens > WS_FEW_TOKENS as usize { tokens.next_multiple_of(MOST_BLOCK_TOKENS) } else { 0 };
    let room = room_bytes(tokens.clamp(1, MOST_BLOCK_TOKENS), WS_MAX_SET.ilog2());
    let bytes = |run: Range<usize>| Scratch::new(&parts[run], laid_out, multiprocessors.max(1), room).bytes;
    Ok(runs(parts).map(bytes).max().unwrap_or(0))
}

fn ensure_tokens(tokens: usize) -> Result<()> {
    ensure!(tokens <= MOST_TOKENS, InvalidInput, "{tokens} tokens is above the limit of {MOST_TOKENS} for one call");
    Ok(())
}

/// The layers that one kernel can take at a time.
fn runs(parts: &[Part]) -> impl Iterator<Item = Range<usize>> {
    let alike = parts.chunk_by(|a, b| a.codebook == b.codebook);
    alike.flat_map(|parts| parts.chunks(MOST_PARTS)).scan(0, |start, run| {
        *start += run.len();
        Some(*start - run.len()..*start)
    })
}

impl Plan {
    pub(super) fn new(parts: &[Part], multiprocessors: usize, tokens: usize) -> Result<Self> {
        ensure_tokens(tokens)?;
        let pass = |run: Range<usize>| {
            let own = &parts[run.clone()];
            let schedule = Schedule::best(own, multiprocessors, tokens);
            ensure!(
                schedule.units() <= MOST_BLOCKS,
                InvalidInput,
                "{tokens} tokens give too many outputs for one call"
            );

            let block_tokens = schedule.variant.0 as usize;
            let laid_out = if schedule.variant.gathers() { 0 } else { schedule.token_blocks * block_tokens };
            let room = room_bytes(tokens.min(block_tokens), schedule.set_shift);
            let scratch = Scratch::new(own, laid_out, sharing_blocks(&schedule) as usize, room);
            let prologue_threads = prologue_threads(own);
            let work = std::array::from_fn(|index| {
                own.get(index).map_or([0; 2], |part| [part.layer.tiles, part.layer.step_count])
            });
            Ok(Pass { codebook: own[0].codebook, schedule, prologue_threads, parts: run, work, tokens, scratch })
        };
        Ok(Self { passes: runs(parts).map(pass).collect::<Result<_>>()?, multiprocessors })
    }

    /// The name of the matmul kernel: the first, if a group takes several.
    pub fn kernel(&self) -> String {
        self.passes[0].kernel().to_string()
    }

    /// The most blocks that add to one output.
    #[doc(hidden)]
    pub fn sharers(&self) -> u32 {
        let of_pass = |pass: &Pass| (0..pass.parts.len()).map(|index| pass.schedule.sharers(index)).max();
        self.passes.iter().filter_map(of_pass).max().unwrap_or(0)
    }

    /// How many kernels the call launches.
    #[doc(hidden)]
    pub fn launches(&self) -> usize {
        self.kernels().count()
    }

    pub(crate) fn kernels(&self) -> impl Iterator<Item = Kernel> {
        let of_pass = |pass: &Pass| {
            (!pass.schedule.variant.gathers()).then_some(Kernel::Prologue).into_iter().chain([pass.kernel()])
        };
        self.passes.iter().flat_map(of_pass)
    }

    /// The mean work of the GPU's SMs, over that of the busiest.
    #[doc(hidden)]
    pub fn balance(&self) -> f64 {
        self.passes.iter().map(|pass| pass.schedule.balance(&pass.work, self.multiprocessors)).fold(1.0, f64::min)
    }

    /// The workspace that this one call needs.
    pub fn workspace_bytes(&self) -> usize {
        self.passes.iter().map(|pass| pass.scratch.bytes).max().unwrap_or(0)
    }
}

/// Just enough that a token takes one batch. More warps would only repeat the work of starting.
fn prologue_threads(parts: &[Part]) -> u32 {
    let pairs = parts.iter().map(|part| part.layer.step_count * WS_STEP_COLUMNS / 2).max().unwrap_or(0);
    pairs.div_ceil(WS_PROLOGUE_PAIRS).next_multiple_of(32).clamp(32, WS_MAX_PROLOGUE_THREADS)
}

/// What holds an item's partial sums.
fn room_bytes(tokens: usize, set_shift: u32) -> usize {
    (tokens.div_ceil(8) * WS_EIGHT_BYTES as usize) << set_shift
}

fn sharing_blocks(schedule: &Schedule) -> u32 {
    if schedule.shares_items() { schedule.blocks() } else { 0 }
}

impl Pass {
    pub fn kernel(&self) -> Kernel {
        Kernel::Matmul(self.codebook, self.schedule.variant)
    }

    /// Completes `call`, which has the caller's arguments, with the schedule and the workspace.
    pub fn arguments(&self, mut call: WsCall, parts: &[Part], workspace: u64) -> WsCall {
        let (schedule, scratch) = (&self.schedule, &self.scratch);
        let at = |offset: usize| workspace.next_multiple_of(WORKSPACE_ALIGNMENT as u64) + offset as u64;
        let mut first_output = parts[..self.parts.start].iter().map(|part| part.layer.out_features).sum();
        let mut first_unit = 0;
        call.parts = [WsPart { first_unit: u32::MAX, ..WsPart::default() }; MOST_PARTS];
        for (index, part) in parts[self.parts.clone()].iter().enumerate() {
            call.parts[index] = WsPart {
                layer: part.layer,
                activations: at(scratch.activations[index]),
                largest: at(scratch.largest[index]),
                mean_step_bytes: part.layer.tile_bytes / part.layer.step_count,
                first_output,
                first_unit,
                item_units: divisor(schedule.item_units[index]),
                working_units: divisor(schedule.working_units(index)),
            };
            first_output += part.layer.out_features;
            first_unit += schedule.items[index] as u32 * schedule.item_units[index];
        }
        WsCall {
            counters: at(0),
            partials: at(scratch.partials),
            tokens: self.tokens as u32,
            block_tokens: schedule.variant.0,
            set_shift: schedule.set_shift,
            counter_count: sharing_blocks(schedule),
            cooperates: u32::from(cooperates(self.tokens)),
            room_bytes: room_bytes(self.tokens.min(schedule.variant.0 as usize), schedule.set_shift) as u32,
            units: first_unit,
            share: divisor(schedule.share),
            token_blocks: divisor(schedule.token_blocks as u32),
            part_count: self.parts.len() as u32,
            ..call
        }
    }
}

/// Granlund and Montgomery's multiplier. A GPU has no integer division, and every block would start with several.
pub(super) fn divisor(value: u32) -> WsDivisor {
    let shift = 31 + value.next_power_of_two().ilog2();
    WsDivisor { value, multiplier: (1_u64 << shift).div_ceil(value.into()) as u32, shift }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |pass: &Pass| {
            let schedule = &pass.schedule;
            let prologue = if schedule.variant.gathers() { "" } else { "ws_prologue and " };
            let cut = match (schedule.share, schedule.shares_items()) {
                (1, false) => "whole",
                (1, true) => "split along K",
                _ => "in stream-K",
            };
            let (blocks, set) = (schedule.blocks(), 1 << schedule.set_shift);
            format!("{prologue}{} on {blocks} blocks, with sets of {set} tiles {cut}", pass.kernel())
        };
        formatter.write_str(&self.passes.iter().map(describe).collect::<Vec<_>>().join("; then "))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn part(codebook: Codebook, n: u32, steps: u32) -> Part {
        let (tiles, in_features, tile_bytes) = (n.div_ceil(WS_TILE), steps * WS_STEP_COLUMNS, steps * WS_SLOT_BYTES);
        let layer =
            WsLayer { tiles, out_features: n, in_features, step_count: steps, tile_bytes, ..WsLayer::default() };
        Part { codebook, layer }
    }

    fn divide(number: u32, by: WsDivisor) -> u32 {
        ((u64::from(number) * u64::from(by.multiplier)) >> by.shift) as u32
    }

    #[test]
    fn schedules_keep_their_limits_and_the_workspace_bound_holds() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for _ in 0..2000 {
            let (count, multiprocessors) = (rng.random_range(1..12), rng.random_range(1..300));
            let mut size = |bits: u32| rng.random_range(1..=1_u32 << bits).div_ceil(1 << rng.random_range(0..bits));
            let parts: Vec<_> = (0..count).map(|index| part(Codebook::ALL[index / 10], size(17), size(18))).collect();
            let tokens = size(12) as usize;
            let plan = Plan::new(&parts, multiprocessors, tokens).unwrap();
            assert_eq!(
                plan.passes.iter().flat_map(|pass| pass.parts.clone()).collect::<Vec<_>>(),
                Vec::from_iter(0..count)
            );
            for pass in plan.passes.iter() {
                let call = pass.arguments(WsCall::default(), &parts, 256);
                assert!(call.counter_count as usize <= multiprocessors, "{plan}");
                for part in &call.parts[..call.part_count as usize] {
                    let product = part.working_units.value.checked_mul(part.layer.step_count).unwrap();
                    assert_eq!(divide(product, part.working_units), part.layer.step_count);
                }
            }
            for most in [tokens, tokens + 1, 2 * tokens] {
                assert!(plan.workspace_bytes() <= workspace_bound(&parts, multiprocessors, most).unwrap());
            }
        }
    }

    #[test]
    fn multipliers_divide_exactly() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..10_000 {
            let value = rng.random_range(1..1_u32 << 31).div_ceil(1 << rng.random_range(0..31));
            let multiple = i32::MAX as u32 / value * value;
            for number in [0, value - 1, value, multiple - 1, multiple, i32::MAX as u32] {
                assert_eq!(divide(number, divisor(value)), number / value);
            }
        }
    }

    #[test]
    fn a_large_layer_fills_any_gpu() {
        for (multiprocessors, tokens) in [(46, 1), (82, 16), (108, 64), (132, 1), (148, 8), (170, 32)] {
            let plan = Plan::new(&[part(Codebook::Trellis, 4096, 896)], multiprocessors, tokens).unwrap();
            let blocks = plan.passes[0].schedule.blocks() as usize;
            assert!(blocks * 100 > 85 * blocks.next_multiple_of(multiprocessors), "{multiprocessors} SMs: {plan}");
        }
    }

    #[test]
    fn more_than_two_billion_activations_do_not_wrap() {
        let parts = [part(Codebook::Int, 8192, 924); 2];
        let call = Plan::new(&parts, 132, 200_000).unwrap().passes[0].arguments(WsCall::default(), &parts, 256);
        assert_eq!(call.parts[1].largest - call.parts[0].activations, 2 * 200_000 * 29568);
        assert!(Plan::new(&parts, 132, 1 << 31).is_err());
        assert!(Plan::new(&[part(Codebook::Int, 1 << 22, 1)], 132, 1 << 30).is_err());
    }
}
