//! The byte record of one layer: writing it, and validating it on the way in.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use super::header::{CHECKSUM_BYTES, HEADER_BYTES, Header};
use super::layer::{Alpha, Column, PackedLayer, RowScale};
use super::origin::Origin;
use super::{Codebook, MAX_WIDTH, TILE, VERSION, ensure_readable};
use crate::Result;
use crate::error::{ensure, error};

pub(super) const MAGIC: &[u8; 4] = b"WSIC";
const WIDTH_SHIFT: u32 = 11;
const REPEAT_FLAG: u16 = 1 << 15;

/// Everything in a layer but its codes.
pub(crate) struct Outline {
    pub codebook: Codebook,
    pub first_row: usize,
    pub scale: f32,
    /// Channel, width and alpha, in channel order, with every channel present.
    pub columns: Vec<(usize, u8, Alpha)>,
    pub row_scales: Vec<RowScale>,
}

impl PackedLayer {
    /// The most outputs that a layer can have.
    pub const MAX_OUT_FEATURES: usize = 1 << 22;
    /// The most input channels that a layer can have.
    pub const MAX_IN_FEATURES: usize = 1 << 20;
    /// The most columns that one channel can have.
    pub(crate) const MAX_COPIES: usize = 4;

    /// Reads a layer from the bytes of [`PackedLayer::as_bytes`], checking its version, sizes and checksum.
    pub fn from_bytes(bytes: impl AsRef<[u8]> + Send + 'static) -> Result<Self> {
        Self::parse(Bytes::from_owner(bytes))
    }

    pub(crate) fn ensure_shape(out_features: usize, in_features: usize) -> Result<()> {
        let (most_n, most_k) = (Self::MAX_OUT_FEATURES, Self::MAX_IN_FEATURES);
        ensure!(
            (1..=most_n).contains(&out_features) && (1..=most_k).contains(&in_features),
            InvalidInput,
            "a layer of {out_features} x {in_features} is outside the limits of 1 to {most_n} outputs and 1 to {most_k} inputs"
        );
        Ok(())
    }

    /// Builds a layer. `plane(tile, column, bit)` gives the codes.
    pub(crate) fn assemble(outline: &Outline, mut plane: impl FnMut(usize, usize, usize) -> u64) -> Result<Self> {
        let header = Header {
            codebook: outline.codebook,
            first_row: outline.first_row,
            out_features: outline.row_scales.len(),
            in_features: outline.columns.last().map_or(0, |&(channel, ..)| channel + 1),
            columns: outline.columns.len(),
            scale: outline.scale,
            planes_per_tile: outline.columns.iter().map(|&(_, width, _)| usize::from(width)).sum(),
        };
        let mut record = crate::memory::zeroed::<u8>(header.record_bytes() as usize, "the packed layer")?;
        let (mut body, _) = record.split_at_mut(header.record_bytes() as usize - CHECKSUM_BYTES);
        body.put_slice(MAGIC);
        body.put_u16_le(VERSION);
        body.put_u8(header.codebook.number());
        body.put_u8(header.first_row as u8);
        for count in [header.out_features, header.in_features, header.columns] {
            body.put_u32_le(count as u32);
        }
        body.put_f32_le(header.scale);
        let mut previous = None;
        for &(channel, width, alpha) in &outline.columns {
            let repeat = if previous.replace(channel) == Some(channel) { REPEAT_FLAG } else { 0 };
            body.put_u16_le(repeat | u16::from(width) << WIDTH_SHIFT | alpha.0);
        }
        outline.row_scales.iter().for_each(|scale| body.put_u8(scale.0));
        for tile in 0..header.tiles() {
            for (column, &(_, width, _)) in outline.columns.iter().enumerate() {
                (0..usize::from(width)).for_each(|bit| body.put_u64_le(plane(tile, column, bit)));
            }
        }
        let (body, checksum) = record.split_at_mut(header.record_bytes() as usize - CHECKSUM_BYTES);
        checksum.copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        Self::parse(record.into())
    }

    pub(super) fn parse(record: Bytes) -> Result<Self> {
        let length = record.len();
        ensure!(
            length >= HEADER_BYTES + CHECKSUM_BYTES && record.starts_with(MAGIC),
            Corrupt,
            "these {length} bytes are not a packed layer"
        );
        let (body, mut checksum) = record.split_at(length - CHECKSUM_BYTES);
        let mut fields = &body[MAGIC.len()..];
        // Every version keeps the checksum last, so that damage is never taken for a newer format.
        ensure!(crc32fast::hash(body) == checksum.get_u32_le(), Corrupt, "the checksum is wrong: the layer is damaged");
        ensure_readable(fields.get_u16_le().into())?;
        let number = fields.get_u8();
        let unknown = || error!(Unsupported, "codebook number {number} is unknown: upgrade watersic");
        let mut header = Header {
            codebook: *Codebook::ALL.get(usize::from(number)).ok_or_else(unknown)?,
            first_row: fields.get_u8().into(),
            out_features: fields.get_u32_le() as usize,
            in_features: fields.get_u32_le() as usize,
            columns: fields.get_u32_le() as usize,
            scale: fields.get_f32_le(),
            planes_per_tile: 0,
        };
        Self::ensure_shape(header.out_features, header.in_features).map_err(|cause| error!(Corrupt, "{cause}"))?;
        ensure!(header.first_row < TILE, Corrupt, "the first row is {}, past the end of a tile", header.first_row);
        ensure!(header.scale.is_finite() && header.scale >= 0.0, Corrupt, "the layer's scale is {}", header.scale);
        ensure!(
            header.columns <= (fields.len() / 2).min(Self::MAX_COPIES * header.in_features),
            Corrupt,
            "{} columns do not fit {} channels in a record of {length} bytes",
            header.columns,
            header.in_features
        );
        let columns = parse_columns(&fields[..2 * header.columns], header.in_features)?;
        header.planes_per_tile = columns.iter().map(|column| usize::from(column.width)).sum();
        let expected = header.record_bytes();
        ensure!(expected == length as u64, Corrupt, "the layer has {length} bytes, but its header needs {expected}");
        Ok(Self { header, columns: columns.into(), record, origin: None })
    }

    fn body_and_checksum(&self) -> (&[u8], u32) {
        let (body, mut checksum) = self.record.split_at(self.record.len() - CHECKSUM_BYTES);
        (body, checksum.get_u32_le())
    }

    pub(super) fn mapped_from(self, origin: &Arc<Origin>) -> Self {
        Self { origin: Some((Arc::clone(origin), self.body_and_checksum().1)), ..self }
    }

    /// Fails if the layer's file has been overwritten or cut since it was opened. Repacking, slicing, expanding and
    /// saving check this themselves; call it before [`PackedLayer::as_bytes`] or a comparison.
    pub fn ensure_intact(&self) -> Result<()> {
        let Some((origin, expected)) = &self.origin else { return Ok(()) };
        let is_touched = origin.is_touched()?;
        // A file's time is too coarse to show a change that follows at once.
        let (body, checksum) = self.body_and_checksum();
        let is_intact = checksum == *expected && (!is_touched || crc32fast::hash(body) == checksum);
        if is_intact { Ok(()) } else { Err(origin.changed()) }
    }
}

fn parse_columns(mut descriptors: &[u8], in_features: usize) -> Result<Vec<Column>> {
    let mut columns = Vec::with_capacity(descriptors.len() / 2);
    let (mut channels, mut copies, mut first_plane) = (0, 0, 0);
    while descriptors.has_remaining() {
        let (index, descriptor) = (columns.len(), descriptors.get_u16_le());
        let width = ((descriptor & !REPEAT_FLAG) >> WIDTH_SHIFT) as u8;
        ensure!(usize::from(width) <= MAX_WIDTH, Corrupt, "column {index} has width {width}, above {MAX_WIDTH}");
        if descriptor & REPEAT_FLAG == 0 {
            (channels, copies) = (channels + 1, 0);
        }
        copies += 1;
        ensure!(channels > 0, Corrupt, "the first column is marked as a repeat");
        ensure!(copies <= PackedLayer::MAX_COPIES, Corrupt, "column {index} is copy number {copies} of its channel");
        columns.push(Column {
            channel: channels - 1,
            copy: copies as u8 - 1,
            width,
            alpha: Alpha(descriptor & Alpha::MAX_CODE),
            first_plane,
        });
        first_plane += u32::from(width);
    }
    ensure!(channels as usize == in_features, Corrupt, "the columns cover {channels} channels, not {in_features}");
    Ok(columns)
}
