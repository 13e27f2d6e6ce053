//! The image of a set of experts: a `WsExpertLayer` for each layer, and then the layers and their biases.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use crate::cuda::abi::*;
use crate::cuda::layout::ALIGNMENT;
use crate::cuda::repack::Arrangement;
use crate::error::{ensure, error};
use crate::experts::Mixture;
use crate::{Activation, Codebook, Expert, Result, memory};

/// Changes with the image's layout, so that words kept from another release are refused.
const REVISION: u32 = u32::from_le_bytes(*b"WSE4");

const _: () = assert!(offset_of!(WsExpertLayer, part) == 8 && offset_of!(WsPart, layer) == 0);

/// What the host must know of an image. The halves of an expert are its inner layers, and its last.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Summary {
    revision: u32,
    codebook: u32,
    pub mixture: Mixture,
    /// For each half, the most that any of its layers has.
    pub tiles: [u32; 2],
    pub steps: [u32; 2],
    /// The length of the image, in units of [`ALIGNMENT`].
    lines: u32,
}

impl Summary {
    pub fn codebook(&self) -> Codebook {
        Codebook::ALL[self.codebook as usize]
    }

    pub fn bytes(&self) -> usize {
        self.lines as usize * ALIGNMENT
    }

    /// The length of the entries that the image starts with.
    pub fn table_bytes(&self) -> usize {
        self.mixture.experts as usize * (self.mixture.inner_layers as usize + 1) * size_of::<WsExpertLayer>()
    }

    /// The layers of half an expert in the image at `address`, whose start `table` is a copy of.
    pub fn layers(&self, table: &[u8], address: u64, expert: usize, half: usize) -> Result<Vec<WsLayer>> {
        self.mixture.ensure_has(expert, half)?;
        ensure!(table.len() == self.table_bytes(), InvalidInput, "this is not the table of these experts");
        let inner = self.mixture.inner_layers as usize;
        let entries = table.as_chunks::<{ size_of::<WsExpertLayer>() }>().0[expert * (inner + 1)..].iter();
        let layers = entries.skip(half * inner).take(if half == 0 { inner } else { 1 }).map(|entry| {
            // SAFETY: the entry has the size of the structure, which is made of integers.
            let mut layer = unsafe { entry.as_ptr().cast::<WsExpertLayer>().read_unaligned() }.part.layer;
            let WsLayer { steps, columns, factors, strips, pieces, head, .. } = &mut layer;
            for pointer in [steps, columns, factors, strips, pieces, head] {
                *pointer = pointer.wrapping_add(address);
            }
            layer
        });
        Ok(layers.collect())
    }

    pub fn to_words(self) -> Vec<u32> {
        bytemuck::cast_slice(&[self]).to_vec()
    }

    pub fn from_words(words: &[u32]) -> Result<Self> {
        let is_possible = |this: &Self| {
            let is_known = this.revision == REVISION && (this.codebook as usize) < Codebook::ALL.len();
            is_known && this.mixture.is_possible() && this.tiles.iter().all(|tiles| (1..1 << 20).contains(tiles))
        };
        let found = bytemuck::try_pod_read_unaligned(bytemuck::cast_slice(words)).ok().filter(is_possible);
        found.ok_or_else(|| error!(InvalidInput, "these words are no GPU layout of experts of this release"))
    }
}

/// Where everything of a set of experts goes.
pub(super) struct Planned<'a> {
    pub summary: Summary,
    layers: Vec<(Arrangement<'a>, WsExpertLayer)>,
    biases: Vec<(usize, &'a [f32])>,
}

impl<'a> Planned<'a> {
    pub fn new(experts: &[Expert<'a>], activation: Activation) -> Result<Self> {
        let (mixture, codebook) = (Mixture::new(experts, activation)?, experts[0].down.codebook());
        let number = u32::from(codebook.number());
        let summary = Summary { revision: REVISION, codebook: number, mixture, ..Summary::zeroed() };
        let mut this = Self { summary, layers: Vec::new(), biases: Vec::new() };

        let mut end = summary.table_bytes();
        let mut take = |bytes: usize| {
            end = end.next_multiple_of(ALIGNMENT) + bytes;
            end - bytes
        };
        for (expert, half) in experts.iter().flat_map(|expert| [(expert, 0), (expert, 1)]) {
            let bias = expert.biases[half].map(|values| (take(size_of_val(values)), values));
            this.biases.extend(bias);
            for (index, layer) in (0..).zip(if half == 0 { expert.inner() } else { vec![expert.down] }) {
                let own = layer.codebook();
                ensure!(own == codebook, Unsupported, "on a GPU, experts need one codebook, not {codebook} and {own}");
                let arrangement = Arrangement::new(layer);
                let shape = arrangement.shape;
                let layer = shape.at(take(shape.bytes()) as u64, shape.tiles(), 0).layer;
                let (mean_step_bytes, first_output) =
                    (layer.tile_bytes / layer.step_count, index * mixture.intermediate);
                let part = WsPart { layer, mean_step_bytes, first_output, ..WsPart::default() };
                this.layers.push((arrangement, WsExpertLayer { bias: bias.map_or(0, |(at, _)| at as u64), part }));
                this.summary.tiles[half] = this.summary.tiles[half].max(layer.tiles);
                this.summary.steps[half] = this.summary.steps[half].max(layer.step_count);
            }
        }
        let lines = u32::try_from(end.div_ceil(ALIGNMENT));
        this.summary.lines =
            lines.map_err(|_| error!(OutOfMemory, "the experts need {end} bytes, more than any GPU has"))?;
        Ok(this)
    }

    pub fn image(&self) -> Result<Vec<u8>> {
        let mut image = memory::zeroed::<u8>(self.summary.bytes(), "the experts")?;
        for (index, (arrangement, entry)) in self.layers.iter().enumerate() {
            image[index * size_of::<WsExpertLayer>()..][..size_of::<WsExpertLayer>()].copy_from_slice(&bytes_of(entry));
            arrangement.write(&mut image[entry.part.layer.steps as usize..][..arrangement.shape.bytes()]);
        }
        for &(at, values) in &self.biases {
            image[at..][..size_of_val(values)].copy_from_slice(bytemuck::cast_slice(values));
        }
        Ok(image)
    }
}

fn bytes_of(entry: &WsExpertLayer) -> [u8; size_of::<WsExpertLayer>()] {
    // The structure may end in padding, so only the fields that the kernel reads are copied.
    const USED: usize = offset_of!(WsExpertLayer, part) + offset_of!(WsPart, first_unit);
    const _: () = assert!(USED == 10 * size_of::<u64>() + 10 * size_of::<u32>());
    let mut bytes = [0; size_of::<WsExpertLayer>()];
    // SAFETY: as the assertion shows, the structure starts with so many bytes of integers, with no padding among them.
    bytes[..USED].copy_from_slice(unsafe { std::slice::from_raw_parts(std::ptr::from_ref(entry).cast(), USED) });
    bytes
}
