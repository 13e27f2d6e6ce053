//! Turns codes into bytes and back.
//!
//! Every shaping writes to one range coder: a header, then each channel's spacing and codes. A CRC-32 follows.

mod coder;
mod coset;
mod entropy;

use self::coder::{Adaptive, Coder, Reader, Writer};
use self::entropy::Classes;
use super::quantized::MAX_CODE;
use super::scheme::Rounding;
use super::{Constellation, Quantized};
use crate::error::{ensure, error};
use crate::{PackedLayer, Result, memory};

/// How unbounded codes are described in a finite number of bits. Each way is lossless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Shaping {
    /// `log2(1 + 2q)` bits per code, where `q` is the largest magnitude in its channel.
    Rectangular,
    /// Each eight outputs of a channel as their coset of a scaled E8 lattice. A channel takes the least scale at
    /// which no block overloads, so its rate is fixed, like a rectangle's.
    Coset,
    /// Range coding with tables that are learnt from channels of like magnitude.
    Entropy,
}

const SHAPINGS: [Shaping; 3] = [Shaping::Rectangular, Shaping::Coset, Shaping::Entropy];
const ROUNDINGS: [Rounding; 5] = [
    Rounding::Scalar(Constellation::Integers),
    Rounding::Scalar(Constellation::Int8),
    Rounding::Scalar(Constellation::Fp8),
    Rounding::Scalar(Constellation::Fp4),
    Rounding::Trellis,
];
/// The mantissa bits of an f64 that a compact spacing leaves zero.
const FINE_BITS: u32 = 49;

/// The nearest number with four significant bits. Such a spacing takes a few bits to store.
pub(super) fn compact(spacing: f64) -> f64 {
    f64::from_bits(spacing.to_bits().wrapping_add(1 << (FINE_BITS - 1)) >> FINE_BITS << FINE_BITS)
}

impl Quantized {
    /// Everything that [`Quantized::from_bytes`] needs to restore this value exactly: shape, steps, tables and codes.
    ///
    /// The bytes are for measuring rates, not for storage: another version of this crate may not read them. Unequal
    /// steps take 7 bytes each, except those of [`Problem::quantize_at`](super::Problem::quantize_at), which take
    /// a few bits.
    pub fn to_bytes(&self, shaping: Shaping) -> Vec<u8> {
        write(self, shaping).0
    }

    /// Decodes the result of [`Quantized::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        read(bytes)
    }

    /// The bits per weight that each input channel takes in [`Quantized::to_bytes`], with its step and table.
    pub fn channel_rates(&self, shaping: Shaping) -> Vec<f64> {
        write(self, shaping).1
    }
}

/// The bytes, and each channel's bits per weight.
pub(super) fn write(quantized: &Quantized, shaping: Shaping) -> (Vec<u8>, Vec<f64>) {
    let Quantized { rows, step, rounding, rotation, ref codes, ref spacing } = *quantized;
    let exact = spacing.iter().any(|&spacing| compact(spacing) != spacing);
    let mut writer = Writer::new();
    let header = Header { rows, channels: spacing.len(), step, shaping, rounding, rotation, exact }.code(&mut writer);
    let (mut channels, mut buffer) = (Channels::new(header), vec![0; rows]);
    let rates = (codes.chunks(rows).zip(spacing))
        .map(|(codes, &spacing)| {
            let before = writer.bits_written();
            buffer.copy_from_slice(codes);
            channels.code(&mut writer, spacing, &mut buffer);
            (writer.bits_written() - before) / rows as f64
        })
        .collect();
    let mut bytes = writer.finish();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    (bytes, rates)
}

fn read(bytes: &[u8]) -> Result<Quantized> {
    let intact = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
    let (body, _) = intact.ok_or_else(|| error!(Corrupt, "the {} shaped bytes fail their checksum", bytes.len()))?;
    let mut reader = Reader::new(body);
    let header = Header::BLANK.code(&mut reader);
    let Header { rows, channels: k, step, rounding, rotation, .. } = header;
    ensure!(
        rows > 0 && (1..=PackedLayer::MAX_IN_FEATURES).contains(&k),
        Corrupt,
        "the shaped bytes claim a layer of {rows} x {k}"
    );
    let mut codes = memory::zeroed(rows.saturating_mul(k), &format!("decoding a {rows} x {k} layer"))?;
    let (mut channels, mut spacing) = (Channels::new(header), Vec::new());
    for (channel, codes) in codes.chunks_mut(rows).enumerate() {
        spacing.push(channels.code(&mut reader, 1.0, codes));
        let in_range = codes.iter().all(|code| (-MAX_CODE..=MAX_CODE).contains(code));
        let valid = in_range && (step * spacing[channel]).is_normal() && !reader.has_failed();
        ensure!(valid, Corrupt, "the shaped bytes do not decode at channel {channel}");
    }
    Ok(Quantized { rows, codes, step, spacing, rounding, rotation })
}

#[derive(Clone, Copy)]
struct Header {
    rows: usize,
    channels: usize,
    step: f64,
    shaping: Shaping,
    rounding: Rounding,
    rotation: Option<u64>,
    /// Whether the spacings are stored in full, because some are not compact.
    exact: bool,
}

impl Header {
    const BLANK: Self = Self {
        rows: 0,
        channels: 0,
        step: 0.0,
        shaping: SHAPINGS[0],
        rounding: ROUNDINGS[0],
        rotation: None,
        exact: false,
    };

    fn code(self, coder: &mut impl Coder) -> Self {
        Self {
            rows: coder.bits(self.rows as u64, 40) as usize,
            channels: coder.bits(self.channels as u64, 24) as usize,
            step: f64::from_bits(coder.bits(self.step.to_bits(), 63)),
            shaping: coder.choice(self.shaping, &SHAPINGS),
            rounding: coder.choice(self.rounding, &ROUNDINGS),
            rotation: (coder.choice(self.rotation.is_some(), &[false, true]))
                .then(|| coder.bits(self.rotation.unwrap_or(0), 64)),
            exact: coder.choice(self.exact, &[false, true]),
        }
    }
}

/// What the encoder and the decoder both learn as the channels go by.
struct Channels {
    header: Header,
    spacings: Adaptive,
    /// A channel's extent is its `q`, its lattice's scale or its class.
    extents: Adaptive,
    classes: Classes,
}

impl Channels {
    fn new(header: Header) -> Self {
        let classes = Classes::new(header.rounding == Rounding::Trellis);
        Self { header, spacings: Adaptive::for_integers(), extents: Adaptive::for_integers(), classes }
    }

    fn code(&mut self, coder: &mut impl Coder, spacing: f64, codes: &mut [i32]) -> f64 {
        let spacing = self.code_spacing(coder, spacing);
        match self.header.shaping {
            Shaping::Rectangular => {
                let largest = codes.iter().map(|code| code.unsigned_abs()).max().unwrap_or(0);
                let q = self.extents.integer(coder, largest);
                for code in codes {
                    *code = coder.below(q.wrapping_add_signed(*code), 2 * q + 1).wrapping_sub(q) as i32;
                }
            }
            Shaping::Coset => {
                let scale = self.extents.integer(coder, coset::least_scale(codes));
                coset::code(coder, scale, codes);
            }
            Shaping::Entropy => {
                let class = self.extents.symbol(coder, entropy::class_of(codes));
                self.classes.code(coder, class, codes);
            }
        }
        spacing
    }

    /// The exponent and leading mantissa bits go as a distance from those of one, with the sign in the lowest bit.
    fn code_spacing(&mut self, coder: &mut impl Coder, spacing: f64) -> f64 {
        let coarse = |value: f64| (value.to_bits() >> FINE_BITS) as i32;
        let distance = coarse(spacing) - coarse(1.0);
        let folded = self.spacings.integer(coder, (distance << 1 ^ distance >> 31) as u32) as i32;
        let high = (coarse(1.0) + (folded >> 1 ^ -(folded & 1))).clamp(0, coarse(f64::INFINITY));
        let low = if self.header.exact { coder.bits(spacing.to_bits(), FINE_BITS) } else { 0 };
        f64::from_bits((high as u64) << FINE_BITS | low)
    }
}
