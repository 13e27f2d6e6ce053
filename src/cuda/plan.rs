//! From a layer's shape, a device and a number of tokens to a launch. Nothing here touches a GPU.

use std::fmt;

use super::abi::*;
use crate::error::ensure;
use crate::{Codebook, Result};

/// The most tokens in one call: the limit of a grid's first dimension.
const MOST_TOKENS: usize = i32::MAX as usize;
/// Parts of the workspace start on such a boundary, whatever address the caller's starts at.
pub(super) const WORKSPACE_ALIGNMENT: usize = 256;
/// K is split only while the grid stays within this many times the blocks that the device holds at once.
const MOST_SPLIT_WAVES: usize = 4;
/// What an SM could have read during one trip to HBM: about 0.7 µs at 25 GB/s.
const LATENCY_BYTES: usize = 16 << 10;
/// Shared memory that the driver keeps for itself in each block.
const RESERVED_SHARED_BYTES: usize = 1024;
const BLOCK_OUTPUTS: usize = (WS_BLOCK_TILES * WS_TILE) as usize;

pub(super) const VARIANTS: [Variant; 4] = [Variant(8), Variant(16), Variant(32), Variant(64)];

/// A matmul kernel, named by the tokens that one block multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Variant(pub u32);

impl Variant {
    fn for_tokens(tokens: usize) -> Self {
        VARIANTS.into_iter().find(|variant| tokens <= variant.0 as usize).unwrap_or(VARIANTS[VARIANTS.len() - 1])
    }

    pub fn index(self) -> usize {
        (self.0 / VARIANTS[0].0).ilog2() as usize
    }

    pub fn name(self, codebook: Codebook) -> String {
        format!("ws_matmul_{codebook}_{}", self.0)
    }

    pub fn shared_bytes(self) -> u32 {
        if self.0 == 8 { WS_SHARED_BYTES_8 } else { WS_SHARED_BYTES }
    }

    fn resident_blocks(self, device: &DeviceSpec) -> usize {
        let by_registers = if self.0 <= WS_FEW_TOKENS { WS_FEW_RESIDENT } else { WS_MANY_RESIDENT };
        (device.shared_bytes / (self.shared_bytes() as usize + RESERVED_SHARED_BYTES)).clamp(1, by_registers as usize)
    }

    fn most_split_blocks(self, device: &DeviceSpec) -> usize {
        MOST_SPLIT_WAVES * self.resident_blocks(device) * device.multiprocessors
    }

    /// A segment's pipeline stages: their groups, their number, and the cost of each in bytes of HBM time.
    fn stages(self, segment: &WsSegment) -> (u32, usize, usize) {
        let table = if self.0 <= WS_FEW_TOKENS { WS_FEW_STAGE_GROUPS } else { WS_MANY_STAGE_GROUPS };
        let groups = (table >> (4 * (segment.width - 1)) & 15) * WS_BLOCK_SLICES;
        // Decoding a weight takes about as long as reading 3 bits, and multiplying it by 16 tokens as reading 1.
        let bits = segment.width.max(2 + self.0.div_ceil(16));
        let count = (segment.end_group - segment.first_group).div_ceil(groups);
        (groups, count as usize, (groups * bits * WS_BLOCK_TILES * WS_GROUP_BYTES_PER_BIT) as usize)
    }
}

/// What a [`Plan`] needs to know about a GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DeviceSpec {
    pub(super) multiprocessors: usize,
    shared_bytes: usize,
}

impl DeviceSpec {
    /// A GPU with this many SMs, each with this much shared memory.
    pub fn new(multiprocessors: usize, shared_bytes_per_multiprocessor: usize) -> Self {
        Self { multiprocessors: multiprocessors.clamp(1, 1 << 16), shared_bytes: shared_bytes_per_multiprocessor }
    }
}

/// Where the parts of a call's workspace are, from its aligned start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Workspace {
    pub token_info: usize,
    pub arrivals: usize,
    pub partials: usize,
    /// With room to align the start.
    pub bytes: usize,
}

impl Workspace {
    fn new(layer: &WsLayer, tokens: usize, arrivals: usize, partial_bytes: usize) -> Self {
        let after = |start: usize, bytes: usize| (start + bytes).next_multiple_of(WORKSPACE_ALIGNMENT);
        let padded_tokens = tokens.next_multiple_of(Variant::for_tokens(tokens).0 as usize);
        let token_info = after(0, padded_tokens * (layer.groups * WS_GROUP) as usize * 2);
        let arrival_start = after(token_info, tokens * size_of::<WsToken>());
        let partials = after(arrival_start, arrivals * 4);
        Self { token_info, arrivals: arrival_start, partials, bytes: partials + partial_bytes + WORKSPACE_ALIGNMENT }
    }

    /// Enough for every call of up to `tokens`, which the plan for `tokens` alone need not be.
    pub fn bound(layer: &WsLayer, device: &DeviceSpec, tokens: usize) -> Result<usize> {
        ensure_tokens(tokens)?;
        let blocks = VARIANTS.map(|variant| variant.most_split_blocks(device));
        let rows = VARIANTS.iter().zip(blocks).map(|(variant, blocks)| blocks * tokens.min(variant.0 as usize));
        let by_grid = rows.max().unwrap_or(0) * BLOCK_OUTPUTS;
        let by_shape = tokens * (WS_MAX_SPLITS * layer.tiles * WS_TILE) as usize;
        Ok(Self::new(layer, tokens, blocks[0], 4 * by_grid.min(by_shape)).bytes)
    }
}

fn ensure_tokens(tokens: usize) -> Result<()> {
    ensure!(tokens <= MOST_TOKENS, InvalidInput, "{tokens} tokens is above the limit of {MOST_TOKENS} for one call");
    Ok(())
}

/// How one matmul is launched: a pure function of the layer's shape and widths, the device and the tokens.
///
/// Print it to see the geometry, which may change in any release.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    codebook: Codebook,
    pub(super) variant: Variant,
    pub(super) grid: [u32; 3],
    pub(super) prologue_threads: u32,
    pub(super) split_groups: [u32; WS_MAX_SPLITS as usize + 1],
    pub(super) arrivals: u32,
    pub(super) workspace: Workspace,
    resident_blocks: usize,
}

impl Plan {
    pub(super) fn for_shape(layer: &WsLayer, codebook: Codebook, device: &DeviceSpec, tokens: usize) -> Result<Self> {
        ensure_tokens(tokens)?;
        let variant = Variant::for_tokens(tokens);
        let (token_blocks, tile_sets) = (tokens.div_ceil(variant.0 as usize), layer.tiles.div_ceil(WS_BLOCK_TILES));
        let output_blocks = token_blocks * tile_sets as usize;
        let segments = &layer.segments[..layer.segment_count as usize];
        let splits = choose_splits(segments, variant, device, output_blocks, tokens.min(variant.0 as usize));
        let (arrivals, partials) =
            if splits > 1 { (output_blocks, splits * tokens * (layer.tiles * WS_TILE) as usize) } else { (0, 0) };
        let busy = (output_blocks * splits).div_ceil(device.multiprocessors);
        Ok(Self {
            codebook,
            variant,
            grid: [token_blocks as u32, tile_sets, splits as u32],
            // A few tokens leave most SMs idle, so each gets as many threads as it can use.
            prologue_threads: (layer.in_features / 4)
                .next_multiple_of(32)
                .clamp(32, if tokens < 256 { 1024 } else { 256 }),
            split_groups: split_evenly(segments, variant, splits),
            arrivals: arrivals as u32,
            workspace: Workspace::new(layer, tokens, arrivals, 4 * partials),
            resident_blocks: variant.resident_blocks(device).min(busy),
        })
    }

    /// The name of the matmul kernel.
    pub fn kernel(&self) -> String {
        self.variant.name(self.codebook)
    }

    /// The matmul's blocks, over tokens, outputs and K.
    #[doc(hidden)]
    pub fn grid(&self) -> [u32; 3] {
        self.grid
    }

    /// How many of its blocks an SM holds at once.
    #[doc(hidden)]
    pub fn resident_blocks(&self) -> usize {
        self.resident_blocks
    }

    /// The workspace that this one call needs.
    pub fn workspace_bytes(&self) -> usize {
        self.workspace.bytes
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([tokens, outputs, splits], resident) = (self.grid, self.resident_blocks);
        write!(formatter, "{} on {tokens} x {outputs} x {splits} blocks, {resident} per SM", self.kernel())
    }
}

/// The cost of a whole pass along K, and its number of stages. Each segment starts with an empty pipeline.
fn total_cost(segments: &[WsSegment], variant: Variant) -> (usize, usize) {
    let each = segments.iter().map(|segment| variant.stages(segment));
    each.fold((0, 0), |(cost, stages), (_, count, bytes)| (cost + LATENCY_BYTES + count * bytes, stages + count))
}

/// The number of splits along K that keeps the busiest SM busy for the least time.
fn choose_splits(segments: &[WsSegment], variant: Variant, device: &DeviceSpec, blocks: usize, tokens: usize) -> usize {
    let (cost, stages) = total_cost(segments, variant);
    let most = (variant.most_split_blocks(device) / blocks.max(1)).min(stages).clamp(1, WS_MAX_SPLITS as usize);
    let time = |&splits: &usize| {
        let per_multiprocessor = (blocks * splits).div_ceil(device.multiprocessors) as u128;
        let waves = per_multiprocessor.div_ceil(variant.resident_blocks(device) as u128);
        // Partial sums stay in L2, which is about twice as fast. Each block writes its own, and one reads them all.
        let partial = if splits > 1 { (tokens * BLOCK_OUTPUTS * 4 / 2) as u128 } else { 0 };
        let joining = if splits > 1 { LATENCY_BYTES as u128 + splits as u128 * partial } else { 0 };
        // While memory sets the pace, a busy SM can take a little of the bandwidth that an idle one leaves.
        let busiest = per_multiprocessor * (cost / splits) as u128 * if variant.0 <= WS_FEW_TOKENS { 7 } else { 8 } / 8;
        let streaming = busiest.max(blocks as u128 * cost as u128 / device.multiprocessors as u128);
        streaming + per_multiprocessor * partial + waves * LATENCY_BYTES as u128 + joining
    };
    (1..=most).min_by_key(time).unwrap_or(1)
}

/// Cuts K between stages, into splits of about equal cost.
fn split_evenly(segments: &[WsSegment], variant: Variant, splits: usize) -> [u32; WS_MAX_SPLITS as usize + 1] {
    let (total, _) = total_cost(segments, variant);
    let end = segments.last().map_or(0, |segment| segment.end_group);
    let boundary = |split: usize| {
        let mut left = total * split / splits;
        for segment in segments {
            let (groups, count, bytes) = variant.stages(segment);
            let stages = (left.saturating_sub(LATENCY_BYTES) + bytes / 2) / bytes;
            if stages < count {
                return segment.first_group + stages as u32 * groups;
            }
            left = left.saturating_sub(LATENCY_BYTES + count * bytes);
        }
        end
    };
    std::array::from_fn(|split| if split < splits { boundary(split) } else { end })
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn shape(n: u32, groups_by_width: [u32; 8]) -> WsLayer {
        let mut layer = WsLayer { tiles: n.div_ceil(WS_TILE), out_features: n, ..WsLayer::default() };
        for (width, groups) in (1..).zip(groups_by_width).filter(|&(_, groups)| groups > 0) {
            let (first_group, end_group) = (layer.groups, layer.groups + groups);
            layer.segments[layer.segment_count as usize] = WsSegment { width, first_group, end_group, first_byte: 0 };
            (layer.segment_count, layer.groups) = (layer.segment_count + 1, end_group);
        }
        WsLayer { in_features: (layer.groups * WS_GROUP).max(1), ..layer }
    }

    #[test]
    fn splits_cover_k_and_the_workspace_bound_holds() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for _ in 0..3000 {
            let widths = [(); 8].map(|()| rng.random_range(0..1_u32 << 9) >> rng.random_range(0..14));
            let layer = shape(rng.random_range(1..1_u32 << 17).div_ceil(1 << rng.random_range(0..12)), widths);
            let device = DeviceSpec::new(rng.random_range(1..200), rng.random_range(100..229) << 10);
            let tokens = rng.random_range(0..1_usize << 10) >> rng.random_range(0..10);
            let plan = Plan::for_shape(&layer, Codebook::Int, &device, tokens).unwrap();
            assert!(plan.split_groups.is_sorted() && plan.split_groups[0] == 0);
            assert_eq!(plan.split_groups[plan.grid[2] as usize], layer.groups);
            for most in [tokens, tokens + 1, 2 * tokens] {
                assert!(plan.workspace_bytes() <= Workspace::bound(&layer, &device, most).unwrap());
            }
        }
    }

    #[test]
    fn small_n_still_fills_an_h100() {
        for n in [1024, 4096, 6144, 14336] {
            let layer = shape(n, [0, 2, 40, 170, 40, 4, 0, 0]);
            let plan = Plan::for_shape(&layer, Codebook::Trellis, &DeviceSpec::new(132, 228 << 10), 1).unwrap();
            let blocks: u32 = plan.grid.iter().product();
            assert!(f64::from(blocks) / f64::from(blocks.next_multiple_of(132)) > 0.8, "N = {n}: {plan}");
        }
    }

    #[test]
    fn more_than_two_billion_activations_do_not_wrap() {
        let (layer, device) = (shape(8192, [0, 0, 0, 1848, 0, 0, 0, 0]), DeviceSpec::new(132, 228 << 10));
        let plan = Plan::for_shape(&layer, Codebook::Int, &device, 200_000).unwrap();
        assert_eq!((plan.grid, plan.workspace.token_info), ([3125, 32, 1], 2 * 200_000 * 29568));
        assert!(Plan::for_shape(&layer, Codebook::Int, &device, 1 << 31).is_err());
    }
}
