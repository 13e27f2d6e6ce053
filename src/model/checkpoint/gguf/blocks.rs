//! ggml's tensor types, and the values that their blocks stand for.

use half::f16;
use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

use crate::error::error;
use crate::{Result, memory};

/// Fills in the values of one block.
type Decoder = fn(&[u8], &mut [f32]);

#[derive(Clone, Copy)]
pub struct Kind {
    /// The values in a block, and its size.
    pub values: usize,
    pub bytes: usize,
    /// The type that a tensor is handed on as.
    pub dtype: Dtype,
    decoder: Option<Decoder>,
}

impl Kind {
    /// By its number in a file.
    pub fn new(number: u32) -> Result<Self> {
        let plain = |dtype, bytes| Self { values: 1, bytes, dtype, decoder: None };
        let blocks = |values, bytes, decoder| Self { values, bytes, dtype: Dtype::F16, decoder: Some(decoder) };
        Ok(match number {
            0 => plain(Dtype::F32, 4),
            1 => plain(Dtype::F16, 2),
            30 => plain(Dtype::BF16, 2),
            2 => blocks(32, 18, nibbles::<false, false>),
            3 => blocks(32, 20, nibbles::<false, true>),
            6 => blocks(32, 22, nibbles::<true, false>),
            7 => blocks(32, 24, nibbles::<true, true>),
            8 => blocks(32, 34, q8_0),
            10 => blocks(256, 84, q2_k),
            11 => blocks(256, 110, q3_k),
            12 => blocks(256, 144, nibbles_k::<false>),
            13 => blocks(256, 176, nibbles_k::<true>),
            14 => blocks(256, 210, q6_k),
            _ => {
                let advice = "use an F32, F16, BF16, Q4_0 to Q8_0 or K-quant file";
                return Err(error!(Unsupported, "ggml type {number} is not supported: {advice}"));
            }
        })
    }

    /// Whole blocks as the bytes of f16 values, or `None` for a type that is plain already.
    pub fn expand(&self, stored: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(decode) = self.decoder else { return Ok(None) };
        let mut expanded = memory::zeroed::<u8>(2 * (stored.len() / self.bytes * self.values), "a dense tensor")?;
        let (mut values, mut halves) = (vec![0.0; self.values], vec![f16::ZERO; self.values]);
        for (block, target) in stored.chunks_exact(self.bytes).zip(expanded.chunks_mut(2 * self.values)) {
            decode(block, &mut values);
            halves.convert_from_f32_slice(&values);
            target.copy_from_slice(bytemuck::cast_slice(&halves));
        }
        Ok(Some(expanded))
    }
}

fn half_at(block: &[u8], at: usize) -> f32 {
    f16::from_le_bytes([block[at], block[at + 1]]).to_f32()
}

/// Field `index`, where each run of `run` bytes holds its fields of `bits` one layer after another, from the lowest
/// bits.
#[inline(always)]
fn field(bytes: &[u8], run: usize, bits: usize, index: usize) -> u8 {
    let (layer, layers) = (index / run, 8 / bits);
    bytes[layer / layers * run + index % run] >> (layer % layers * bits) & ((1 << bits) - 1)
}

/// Q4_0, Q4_1, Q5_0 and Q5_1.
fn nibbles<const HAS_FIFTH_BIT: bool, const HAS_MINIMUM: bool>(block: &[u8], values: &mut [f32]) {
    let (scale, second) = (half_at(block, 0), half_at(block, 2));
    let (fifth_bits, low) = (&block[if HAS_MINIMUM { 4 } else { 2 }..], &block[block.len() - 16..]);
    let middle = if HAS_FIFTH_BIT { 16.0 } else { 8.0 };
    for (index, value) in values[..32].iter_mut().enumerate() {
        let fifth = if HAS_FIFTH_BIT { field(fifth_bits, 1, 1, index) } else { 0 };
        let code = f32::from(fifth << 4 | field(low, 16, 4, index));
        *value = if HAS_MINIMUM { scale * code + second } else { scale * (code - middle) };
    }
}

fn q8_0(block: &[u8], values: &mut [f32]) {
    let scale = half_at(block, 0);
    values.iter_mut().zip(&block[2..]).for_each(|(value, &code)| *value = scale * f32::from(code as i8));
}

/// Gives each value of a part the part's step times its code, less the part's offset.
#[inline(always)]
fn fill_parts(values: &mut [f32], size: usize, of_part: impl Fn(usize) -> (f32, f32), code: impl Fn(usize) -> i8) {
    for (part, values) in values.chunks_exact_mut(size).enumerate() {
        let (step, offset) = of_part(part);
        for (index, value) in (part * size..).zip(values) {
            *value = step * f32::from(code(index)) - offset;
        }
    }
}

fn q2_k(block: &[u8], values: &mut [f32]) {
    let (scale, minimum) = (half_at(block, 80), half_at(block, 82));
    let of_part = |part: usize| (scale * f32::from(block[part] & 15), minimum * f32::from(block[part] >> 4));
    fill_parts(values, 16, of_part, |index| field(&block[16..], 32, 2, index) as i8);
}

fn q3_k(block: &[u8], values: &mut [f32]) {
    let scale = half_at(block, 108);
    let step = |part| (field(&block[104..], 4, 2, part) << 4 | field(&block[96..], 8, 4, part)) as i8 - 32;
    let code = |index| (field(block, 32, 1, index) << 2 | field(&block[32..], 32, 2, index)) as i8 - 4;
    fill_parts(values, 16, |part| (scale * f32::from(step(part)), 0.0), code);
}

/// Q4_K and Q5_K.
fn nibbles_k<const HAS_FIFTH_BIT: bool>(block: &[u8], values: &mut [f32]) {
    let (scale, minimum, sixes) = (half_at(block, 0), half_at(block, 2), &block[4..16]);
    // The last four parts keep their top bits above those of the first four, and their nibbles after them.
    let six_bits = |part: usize, which: usize| match (part, sixes[4 * which + part % 4]) {
        (..4, byte) => f32::from(byte & 63),
        (_, byte) => f32::from(byte >> 6 << 4 | sixes[part + 4] >> (4 * which) & 15),
    };
    let fifth = |index| if HAS_FIFTH_BIT { field(&block[16..], 32, 1, index) } else { 0 };
    let code = |index| (fifth(index) << 4 | field(&block[block.len() - 128..], 32, 4, index)) as i8;
    fill_parts(values, 32, |part| (scale * six_bits(part, 0), minimum * six_bits(part, 1)), code);
}

fn q6_k(block: &[u8], values: &mut [f32]) {
    let scale = half_at(block, 208);
    let code = |index| (field(&block[128..], 32, 2, index) << 4 | field(block, 64, 4, index)) as i8 - 32;
    fill_parts(values, 16, |part| (scale * f32::from(block[192 + part] as i8), 0.0), code);
}

#[cfg(all(test, feature = "candle"))]
mod tests {
    use candle_core::quantized::GgmlDType::*;
    use candle_core::quantized::QTensor;
    use candle_core::{Device, Tensor};

    use super::*;

    #[test]
    fn every_type_expands_as_candle_has_it() {
        let values = (0..1024_u16).map(|index| f32::from(index).powi(2).sin() * f32::from(index / 16 % 7));
        let dense = Tensor::from_iter(values, &Device::Cpu).unwrap();
        let kinds = [Q4_0, Q4_1, Q5_0, Q5_1, Q8_0, Q2K, Q3K, Q4K, Q5K, Q6K];
        for (kind, number) in kinds.into_iter().zip([2, 3, 6, 7, 8, 10, 11, 12, 13, 14]) {
            let stored = QTensor::quantize(&dense, kind).unwrap();
            let expected = stored.dequantize(&Device::Cpu).unwrap().to_vec1::<f32>().unwrap();
            let expanded = Kind::new(number).unwrap().expand(&stored.data().unwrap()).unwrap().unwrap();
            let expanded: Vec<f16> = bytemuck::pod_collect_to_vec(&expanded);
            assert_eq!(expanded, expected.into_iter().map(f16::from_f32).collect::<Vec<_>>(), "{kind:?}");
        }
    }
}
