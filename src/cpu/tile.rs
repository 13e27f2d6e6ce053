//! One tile of outputs for a set of tokens: every block in turn, then the inverse rotation.

use std::marker::PhantomData;

use super::activations::{Form, Quantized};
use super::bytes::{self, BytePanel};
use super::decode::with_code;
use super::direct::Direct;
use super::layout::{Layout, Segment};
use super::panel::{self, Fill, Panel};
use super::simd::{Job, Simd};
use super::sums::Sums;
use crate::ActivationBits;
use crate::format::TILE;

/// One thread's room for a decoded block.
#[derive(Clone, Copy, bytemuck::Zeroable)]
pub(super) struct Panels {
    words: Panel,
    bytes: BytePanel,
}

/// Leaves in `sums` each token's 64 outputs, short of their factors.
pub(super) struct MultiplyTile<'a> {
    pub layout: &'a Layout,
    pub codes: &'a [u8],
    /// By block, then by token.
    pub activations: &'a [Quantized],
    pub bits: ActivationBits,
    pub panels: &'a mut Panels,
    pub sums: &'a mut [Sums],
}

impl Job for MultiplyTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { layout, codes, activations, bits, panels, sums } = self;
        let (tokens, prefetches) = (sums.len(), sums.len() < panel::LATE_PREFETCH_TOKENS);
        sums.fill(Sums([0.0; TILE]));
        for Segment { packing, blocks, bytes, .. } in &layout.segments {
            let (codes, activations) = (&codes[bytes.clone()], &activations[blocks.start * tokens..]);
            let blocks = codes.chunks(packing.block_bytes()).zip(activations.chunks_exact(tokens));
            match Form::of::<S>(packing, tokens, bits) {
                Form::Digits => {
                    with_code!(packing, |C| simd.enter(Direct::<C, 2> { codes, activations, sums, code: PhantomData }));
                }
                Form::Bytes if tokens <= S::BYTE_DIRECT_LIMIT => {
                    with_code!(packing, |C| simd.enter(Direct::<C, 1> { codes, activations, sums, code: PhantomData }));
                }
                Form::Bytes => {
                    for (codes, tokens) in blocks {
                        let panel = &mut panels.bytes;
                        with_code!(packing, |C| simd.enter(bytes::Fill::<C> {
                            codes,
                            panel,
                            prefetches,
                            code: PhantomData
                        }));
                        simd.enter(bytes::Multiply { panel, codes, tokens, sums });
                    }
                }
                Form::Words => {
                    for (codes, tokens) in blocks {
                        let panel = &mut panels.words;
                        with_code!(packing, |C| simd.enter(Fill::<C> { codes, panel, prefetches, code: PhantomData }));
                        panel::multiply(simd, panel, codes, tokens, sums);
                    }
                }
            }
        }
        for sums in sums {
            sums.unrotate(simd);
        }
    }
}
