//! The image: repacked layers as one run of bytes that holds no address, so that it can be copied and moved.
//!
//! Layers follow one another, each as a header, its gathers, its factors and its codes. Every size follows from the
//! header, and no other byte decides where memory is read, so checking the headers makes any bytes safe to run.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::kernel::{Isa, Kernel};
use super::layout::{Layout, SEGMENTS, take};
use super::packed::Repacked;
use super::prefetch::CACHE_LINE;
use super::reference::Dense;
use super::repack::Arrangement;
use crate::error::{ensure, error};
use crate::format::TILE;
use crate::{Codebook, PackedLayer, Result};

/// The digit changes with the layout, so that an image which another release saved is refused.
const MAGIC: [u8; 4] = *b"WSC3";
/// Up to this many outputs a dense copy is no larger than a tile of codes. It also keeps the error bound where
/// a token's few outputs happen to be near zero.
const DENSE_OUTPUTS: usize = 8;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    /// Its place in [`Kernel::ALL`].
    kernel: u8,
    /// Its number in a record.
    codebook: u8,
    first_row: u16,
    out_features: u32,
    in_features: u32,
    groups: [u32; SEGMENTS],
}

/// Where one layer lies in an image.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub kernel: Kernel,
    pub isa: Option<Isa>,
    pub out_features: usize,
    pub in_features: usize,
    first_row: usize,
    layout: Layout,
    gathers: Range<usize>,
    factors: Range<usize>,
    /// For the reference kernel, the dense weights.
    codes: Range<usize>,
}

/// One layer of an image, ready to run.
pub(super) enum Weights<'a> {
    Repacked(Repacked<'a>),
    Dense(Dense<'a>),
}

impl Part {
    /// The layer whose header is at `start`.
    fn new(header: &Header, start: usize) -> Result<Self> {
        let [out_features, in_features] = [header.out_features, header.in_features].map(|count| count as usize);
        let first_row = usize::from(header.first_row);
        let most_groups = PackedLayer::MAX_COPIES.saturating_mul(in_features);
        let is_sound = header.magic == MAGIC
            && PackedLayer::ensure_shape(out_features, in_features).is_ok()
            && first_row < TILE
            && usize::from(header.codebook) < Codebook::ALL.len()
            && header.groups.iter().all(|&groups| groups as usize <= most_groups);
        let kernel = *Kernel::ALL.get(usize::from(header.kernel)).filter(|_| is_sound).ok_or_else(|| {
            error!(Corrupt, "the bytes from {start} on are not a layer that this watersic has repacked for a CPU")
        })?;

        let isa = kernel.isa().map_err(|cause| cause.about("the weights were repacked on another machine"))?;
        let layout = Layout::new(Codebook::ALL[usize::from(header.codebook)], header.groups);
        let code_bytes = match isa {
            Some(_) => layout.tile_bytes.checked_mul((first_row + out_features).div_ceil(TILE)),
            None => out_features.checked_mul(in_features * size_of::<f32>()),
        };
        let code_bytes = code_bytes.filter(|&bytes| bytes < usize::MAX / 4);
        let code_bytes = code_bytes.ok_or_else(|| error!(OutOfMemory, "the layer exceeds the address space"))?;

        let mut end = start + size_of::<Header>();
        let gathers = take(&mut end, 2 * layout.columns * size_of::<u32>());
        let factors = take(&mut end, out_features * size_of::<f32>());
        let codes = take(&mut end.next_multiple_of(CACHE_LINE), code_bytes);
        Ok(Self { kernel, isa, out_features, in_features, first_row, layout, gathers, factors, codes })
    }

    /// Where the next layer starts.
    fn end(&self) -> usize {
        self.codes.end.next_multiple_of(CACHE_LINE)
    }

    /// `image` must be the one that [`parse`] found this in.
    pub fn weights<'a>(&'a self, image: &'a [u8]) -> Weights<'a> {
        let (codes, in_features) = (&image[self.codes.clone()], self.in_features);
        let Some(isa) = self.isa else {
            return Weights::Dense(Dense { weights: bytemuck::cast_slice(codes), in_features });
        };
        Weights::Repacked(Repacked {
            isa,
            layout: &self.layout,
            gathers: bytemuck::cast_slice(&image[self.gathers.clone()]),
            factors: bytemuck::cast_slice(&image[self.factors.clone()]),
            codes,
            first_row: self.first_row,
            in_features,
        })
    }
}

/// The layers of an image: at least one, all with the same inputs, which fill it exactly.
pub(super) fn parse(image: &[u8]) -> Result<Vec<Part>> {
    ensure_aligned(image)?;
    let (mut parts, mut start, length) = (Vec::<Part>::new(), 0, image.len());
    while start < length || parts.is_empty() {
        let header = image[start..].get(..size_of::<Header>());
        let header = header.ok_or_else(|| error!(Corrupt, "the repacked weights end early, after {length} bytes"))?;
        let part = Part::new(bytemuck::from_bytes(header), start)?;
        start = part.end();
        ensure!(start <= length, Corrupt, "the repacked weights have {length} bytes, but need {start}");
        parts.push(part);
    }
    ensure_one_input(parts.iter().map(|part| part.in_features))?;
    Ok(parts)
}

pub(super) fn ensure_aligned(image: &[u8]) -> Result<()> {
    let is_aligned = image.is_empty() || image.as_ptr().addr().is_multiple_of(Repacker::ALIGNMENT);
    ensure!(is_aligned, InvalidInput, "repacked weights must start at a multiple of {} bytes", Repacker::ALIGNMENT);
    Ok(())
}

fn ensure_one_input(mut in_features: impl Iterator<Item = usize>) -> Result<()> {
    let first = in_features.next().ok_or_else(|| error!(InvalidInput, "a group needs at least one layer"))?;
    match in_features.find(|&other| other != first) {
        Some(other) => Err(error!(InvalidInput, "layers of {first} and of {other} inputs cannot share an input")),
        None => Ok(()),
    }
}

/// Repacks layers that share an input into memory that the caller owns, as an *image* for [`CpuView`](super::CpuView).
///
/// An image may be copied to any address that is a multiple of [`Repacker::ALIGNMENT`]. It is no format for storage:
/// another release, or a CPU without its kernel, may refuse it. The kernels are fastest on huge pages.
///
/// ```
/// use watersic::cpu::{CpuView, Repacker};
///
/// let layer = watersic::format::PackedFile::open("tests/golden/v1/layers.safetensors")?.layer("trellis")?;
/// let repacker = Repacker::new(&[&layer, &layer])?;
/// let mut memory = vec![0_u8; repacker.image_bytes() + Repacker::ALIGNMENT];
/// let start = memory.as_ptr().align_offset(Repacker::ALIGNMENT);
/// let image = &mut memory[start..][..repacker.image_bytes()];
/// repacker.write(image)?;
/// assert_eq!(CpuView::new(image)?.out_features(), 2 * layer.out_features());
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Debug)]
pub struct Repacker<'a> {
    layers: Vec<Planned<'a>>,
}

#[derive(Debug)]
struct Planned<'a> {
    layer: &'a PackedLayer,
    arrangement: Arrangement,
    header: Header,
    part: Part,
}

impl<'a> Repacker<'a> {
    /// An image starts at a multiple of so many bytes.
    pub const ALIGNMENT: usize = CACHE_LINE;

    /// For the fastest kernel that this CPU can run.
    pub fn new(layers: &[&'a PackedLayer]) -> Result<Self> {
        Self::plan(layers, None)
    }

    /// For the given kernel.
    pub fn with_kernel(layers: &[&'a PackedLayer], kernel: Kernel) -> Result<Self> {
        Self::plan(layers, Some(kernel))
    }

    /// For the given kernel, or else the fastest.
    pub(crate) fn plan(layers: &[&'a PackedLayer], kernel: Option<Kernel>) -> Result<Self> {
        layers.iter().try_for_each(|layer| layer.ensure_intact())?;
        ensure_one_input(layers.iter().map(|layer| layer.in_features()))?;
        let mut this = Self { layers: Vec::new() };
        for &layer in layers {
            let best = || if layer.out_features() <= DENSE_OUTPUTS { Kernel::Reference } else { Kernel::best() };
            let (kernel, arrangement) = (kernel.unwrap_or_else(best), Arrangement::new(layer));
            let header = Header {
                magic: MAGIC,
                kernel: Kernel::ALL.iter().take_while(|&&other| other != kernel).count() as u8,
                codebook: layer.codebook().number(),
                first_row: layer.first_row() as u16,
                out_features: layer.out_features() as u32,
                in_features: layer.in_features() as u32,
                groups: if kernel.isa()?.is_some() { arrangement.groups } else { [0; SEGMENTS] },
            };
            let part = Part::new(&header, this.image_bytes())?;
            this.layers.push(Planned { layer, arrangement, header, part });
        }
        Ok(this)
    }

    /// The size of the image.
    pub fn image_bytes(&self) -> usize {
        self.layers.last().map_or(0, |planned| planned.part.end())
    }

    /// Writes every byte of `image`, which must have exactly [`Repacker::image_bytes`].
    pub fn write(&self, image: &mut [u8]) -> Result<()> {
        let (given, needed) = (image.len(), self.image_bytes());
        ensure!(given == needed, InvalidInput, "the memory has {given} bytes, but the image has {needed}");
        ensure_aligned(image)?;
        let mut start = 0;
        for Planned { layer, arrangement, header, part } in &self.layers {
            image[start..part.codes.start].fill(0);
            image[part.codes.end..part.end()].fill(0);
            image[start..part.gathers.start].copy_from_slice(bytemuck::bytes_of(header));
            start = part.end();

            let Some(isa) = part.isa else {
                image[part.codes.clone()].copy_from_slice(bytemuck::cast_slice(&layer.dequantize()?));
                continue;
            };
            image[part.gathers.clone()].copy_from_slice(bytemuck::cast_slice(&arrangement.gathers));
            let factors: &mut [f32] = bytemuck::cast_slice_mut(&mut image[part.factors.clone()]);
            factors.iter_mut().zip(layer.output_factors()).for_each(|(target, factor)| *target = factor as f32);
            arrangement.write_codes(layer, isa, &mut image[part.codes.clone()]);
        }
        Ok(())
    }
}
