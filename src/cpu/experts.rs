//! Mixtures of experts on the CPU.
//!
//! Their image is a header, the end of each piece, and the pieces. Each expert has four: the image of its inner layers,
//! their bias, the image of its last layer, and that one's bias. A call checks the pieces that it uses.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::call::{Call, Read};
use super::pages::Pages;
use super::{CpuView, Kernel, Repacker, sweep};
use crate::error::{ensure, error};
use crate::experts::{Mixture, chosen_by_each};
use crate::threads::pool;
use crate::threads::shared::SharedSlice;
use crate::{Activation, ActivationBits, Batch, Element, Expert, PackedLayer, Result, memory};

/// The digit changes with the layout, as that of a layer's image does.
const MAGIC: [u8; 8] = *b"WSCE1\0\0\0";
const PIECES: usize = 4;
/// The most choices whose intermediate values are held at a time.
const MOST_PAIRS: usize = 8192;
/// The least values to activate or to add that are worth another thread.
const VALUES_PER_THREAD: usize = 2048;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    mixture: Mixture,
}

/// A set of experts in the memory layout of one CPU kernel. Any number of threads can use it at once.
///
/// ```
/// use watersic::cpu::CpuExperts;
/// use watersic::{Activation, Batch, Expert};
///
/// let layer = watersic::format::PackedFile::open("tests/golden/v1/layers.safetensors")?.layer("trellis")?;
/// let up = layer.slice_outputs(0..20)?.slice_inputs(0..30)?;
/// let down = layer.slice_outputs(0..30)?.slice_inputs(0..20)?;
/// let experts = CpuExperts::new(&[Expert::new(Some(&up), &up, &down); 4], Activation::Silu)?;
///
/// // One token, which has chosen experts 3 and 0.
/// let mut y = [0.0_f32; 30];
/// experts.forward(Batch::new(1), &[1.0_f32; 30], &[3, 0], &[0.7, 0.3], &mut y)?;
/// # Ok::<(), watersic::Error>(())
/// ```
pub struct CpuExperts<'a> {
    mixture: Mixture,
    memory: Memory<'a>,
}

enum Memory<'a> {
    Own(Pages),
    Borrowed(&'a [u8]),
}

impl CpuExperts<'static> {
    /// Repacks the experts for the fastest kernel that this CPU can run.
    pub fn new(experts: &[Expert<'_>], activation: Activation) -> Result<Self> {
        Self::repacked(experts, activation, None)
    }

    /// Repacks them for the given kernel.
    pub fn with_kernel(experts: &[Expert<'_>], activation: Activation, kernel: Kernel) -> Result<Self> {
        Self::repacked(experts, activation, Some(kernel))
    }

    fn repacked<'a>(experts: &[Expert<'a>], activation: Activation, kernel: Option<Kernel>) -> Result<Self> {
        let mixture = Mixture::new(experts, activation)?;
        let mut halves = Vec::new();
        for expert in experts {
            let groups: [Vec<&'a PackedLayer>; 2] = [expert.inner(), vec![expert.down]];
            for (layers, bias) in groups.iter().zip(expert.biases) {
                let repacker = Repacker::plan(layers, kernel)?;
                halves.push((repacker, bytemuck::cast_slice::<f32, u8>(bias.unwrap_or_default())));
            }
        }
        let sizes = halves.iter().flat_map(|(repacker, bias)| [repacker.image_bytes(), bias.len()]);
        let ends = sizes.scan(table_of(&mixture).end, |end, size| {
            *end = end.next_multiple_of(Repacker::ALIGNMENT) + size;
            Some(*end as u64)
        });
        let ends: Vec<u64> = ends.collect();

        let mut image = Pages::new((ends[ends.len() - 1] as usize).next_multiple_of(Repacker::ALIGNMENT))?;
        image[..size_of::<Header>()].copy_from_slice(bytemuck::bytes_of(&Header { magic: MAGIC, mixture }));
        image[table_of(&mixture)].copy_from_slice(bytemuck::cast_slice(&ends));
        for ((repacker, bias), ends) in halves.iter().zip(ends.chunks(2)) {
            let [layers_end, bias_end] = [ends[0], ends[1]].map(|end| end as usize);
            repacker.write(&mut image[layers_end - repacker.image_bytes()..layers_end])?;
            image[bias_end - bias.len()..bias_end].copy_from_slice(bias);
        }
        Ok(Self { mixture, memory: Memory::Own(image) })
    }
}

impl<'a> CpuExperts<'a> {
    /// The experts of a copy of [`CpuExperts::image`] at a multiple of [`Repacker::ALIGNMENT`], for a stack that owns
    /// its weights' memory. This is cheap enough for every call. Other bytes give an error or wrong numbers, and never
    /// an access out of bounds.
    pub fn borrowing(image: &'a [u8]) -> Result<Self> {
        super::image::ensure_aligned(image)?;
        let header = image.get(..size_of::<Header>()).map(bytemuck::pod_read_unaligned::<Header>);
        let is_sound = |header: &Header| header.magic == MAGIC && header.mixture.is_possible();
        let header = header.filter(is_sound).filter(|header| table_of(&header.mixture).end <= image.len());
        Ok(Self { mixture: header.ok_or_else(damaged)?.mixture, memory: Memory::Borrowed(image) })
    }

    /// All the memory that the experts hold. It has no addresses in it, and is no format for storage.
    pub fn image(&self) -> &[u8] {
        match &self.memory {
            Memory::Own(pages) => pages,
            Memory::Borrowed(image) => image,
        }
    }

    /// The inputs of an expert, which are as many as its outputs.
    pub fn features(&self) -> usize {
        self.mixture.features as usize
    }

    /// Each row of `y` becomes the weighted sum, in a fixed order, of the experts that its token has chosen.
    ///
    /// `ids` and `weights` are [M, chosen]. An id that is no expert's, such as -1, adds nothing.
    pub fn forward<X: Element, Y: Element>(
        &self,
        batch: Batch,
        x: &[X],
        ids: &[i32],
        weights: &[f32],
        y: &mut [Y],
    ) -> Result<()> {
        let strides = batch.resolve(self.features(), self.features())?;
        strides.ensure_fits(x.len(), None, y.len())?;
        let chosen = chosen_by_each(strides.tokens, ids.len(), weights.len())?;
        let (y, at_a_time) = (SharedSlice::new(y), (MOST_PAIRS / chosen.max(1)).max(1));
        for first in (0..strides.tokens).step_by(at_a_time) {
            let tokens = at_a_time.min(strides.tokens - first);
            let pairs = first * chosen..(first + tokens) * chosen;
            let read =
                |token: usize, row: &mut [f32]| X::widen(&x[(first + token) * strides.x_stride..][..row.len()], row);
            let write = |token: usize, row: &[f32]| {
                let start = (first + token) * strides.y_stride;
                // SAFETY: `mix` writes each token once, and `resolve` checked that rows do not overlap.
                Y::narrow(row, unsafe { y.part(start..start + row.len()) });
            };
            self.mix(tokens, batch.activations, &ids[pairs.clone()], &weights[pairs], &read, &write)?;
        }
        Ok(())
    }

    fn mix(
        &self,
        tokens: usize,
        bits: ActivationBits,
        ids: &[i32],
        weights: &[f32],
        read: &Read<'_>,
        write: &(dyn Fn(usize, &[f32]) + Sync),
    ) -> Result<()> {
        let (chosen, features, inner_outputs) = (ids.len() / tokens, self.features(), self.mixture.inner_outputs());
        // The pairs of a token and a choice, by expert. Each has a row of the buffers below.
        let mut order: Vec<usize> = (0..ids.len()).filter(|&pair| (ids[pair] as u32) < self.mixture.experts).collect();
        order.sort_by_key(|&pair| ids[pair]);
        let mut rows = vec![None; ids.len()];
        order.iter().enumerate().for_each(|(row, &pair)| rows[pair] = Some(row));
        let groups = order.chunk_by(|&a, &b| ids[a] == ids[b]).map(|pairs| (ids[pairs[0]] as usize, pairs.len()));
        let groups: Vec<_> = groups.collect();

        let mut inner = self.multiply(0, &groups, bits, &|row, values| read(order[row] / chosen, values))?;
        let shared = SharedSlice::new(&mut inner);
        pool::for_ranges(order.len(), order.len() * self.mixture.intermediate as usize / VALUES_PER_THREAD, &|rows| {
            // SAFETY: the pool gives each row to one thread.
            let values = unsafe { shared.part(rows.start * inner_outputs..rows.end * inner_outputs) };
            values.chunks_mut(inner_outputs).for_each(|row| activate(&self.mixture, row));
        });
        let hidden =
            |row: usize, values: &mut [f32]| values.copy_from_slice(&inner[row * inner_outputs..][..values.len()]);
        let outputs = self.multiply(1, &groups, bits, &hidden)?;

        pool::for_ranges(tokens, outputs.len() / VALUES_PER_THREAD, &|tokens| {
            for token in tokens {
                let mut sums = vec![0.0; features];
                for pair in token * chosen..(token + 1) * chosen {
                    let terms = rows[pair].map_or(&[][..], |row| &outputs[row * features..]);
                    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weights[pair] * term);
                }
                write(token, &sums);
            }
        });
        Ok(())
    }

    /// The outputs of the first or the second half of each group's expert. A group is an expert and its number of rows.
    fn multiply(
        &self,
        half: usize,
        groups: &[(usize, usize)],
        bits: ActivationBits,
        read: &Read<'_>,
    ) -> Result<Vec<f32>> {
        let (n, _) = self.mixture.shape_of_half(half);
        let layers = groups.iter().map(|&(expert, _)| self.open(expert, half)).collect::<Result<Vec<_>>>()?;

        let rows: usize = groups.iter().map(|&(_, rows)| rows).sum();
        let mut outputs = memory::zeroed(rows * n, "the experts' outputs")?;
        let shared = SharedSlice::new(&mut outputs);
        let write = &|row: usize, first: usize, values: &[f32]| {
            // SAFETY: only `Call::store` calls this, whose callers keep their outputs apart, and groups share no rows.
            unsafe { shared.part(row * n + first..row * n + first + values.len()) }.copy_from_slice(values);
        };
        let mut next = 0;
        sweep::multiply(layers.iter().zip(groups).flat_map(|((view, bias), &(_, tokens))| {
            next += tokens;
            view.products(Call { first_token: next - tokens, first_output: 0, tokens, bits, bias: *bias, read, write })
        }));
        Ok(outputs)
    }

    /// An expert's inner layers if `half` is 0, or its last if it is 1, for a stack that computes gradients.
    #[doc(hidden)]
    pub fn layers(&self, expert: usize, half: usize) -> Result<CpuView<'_>> {
        self.mixture.ensure_has(expert, half)?;
        Ok(self.open(expert, half)?.0)
    }

    fn open(&self, expert: usize, half: usize) -> Result<(CpuView<'_>, Option<&[f32]>)> {
        let ((n, k), view) = (self.mixture.shape_of_half(half), CpuView::new(self.piece(PIECES * expert + 2 * half)?)?);
        let bias: &[f32] =
            bytemuck::try_cast_slice(self.piece(PIECES * expert + 2 * half + 1)?).map_err(|_| damaged())?;
        let fits = (view.out_features(), view.in_features()) == (n, k) && [0, n].contains(&bias.len());
        fits.then_some((view, Some(bias).filter(|bias| !bias.is_empty()))).ok_or_else(damaged)
    }

    fn piece(&self, index: usize) -> Result<&[u8]> {
        let (image, table) = (self.image(), table_of(&self.mixture));
        let ends: &[u64] = bytemuck::cast_slice(&image[table.clone()]);
        let after = index.checked_sub(1).map_or(table.end, |before| ends[before] as usize);
        ensure!(after <= image.len(), Corrupt, "the repacked experts end early, after {} bytes", image.len());
        image.get(after.next_multiple_of(Repacker::ALIGNMENT)..ends[index] as usize).ok_or_else(damaged)
    }
}

impl std::fmt::Debug for CpuExperts<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("CpuExperts").field("mixture", &self.mixture).finish_non_exhaustive()
    }
}

/// Where the ends of the pieces are.
fn table_of(mixture: &Mixture) -> Range<usize> {
    size_of::<Header>()..size_of::<Header>() + PIECES * mixture.experts as usize * size_of::<u64>()
}

fn damaged() -> crate::Error {
    error!(Corrupt, "the bytes are not experts that this watersic has repacked for a CPU")
}

/// Turns the outputs of an expert's inner layers into the input of its last, which takes the place of the first.
fn activate(mixture: &Mixture, row: &mut [f32]) {
    let Mixture { function, slope, limit, offset, .. } = *mixture;
    let times_sigmoid = |value: f32, argument: f32| value / (1.0 + (-argument).exp());
    let (gates, ups) = row.split_at_mut(mixture.intermediate as usize);
    for value in gates.iter_mut() {
        let gate = value.clamp(f32::NEG_INFINITY, limit);
        *value = match function {
            0 => times_sigmoid(gate, slope * gate),
            1 => 0.5 * gate * (1.0 + libm::erff(std::f32::consts::FRAC_1_SQRT_2 * gate)),
            2 => times_sigmoid(gate, 1.595_769 * (gate + 0.044_715 * gate.powi(3))),
            _ => gate.clamp(0.0, f32::INFINITY).powi(2),
        };
    }
    gates.iter_mut().zip(ups).for_each(|(value, up)| *value *= up.clamp(-limit, limit) + offset);
}
