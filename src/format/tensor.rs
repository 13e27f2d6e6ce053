//! A dense tensor as safetensors stores it.

use std::fmt;

use bytes::Bytes;
use half::{bf16, f16};
use safetensors::Dtype;

use crate::element::sealed::Convert;
use crate::error::{ensure, error};
use crate::{Element, FloatType, Result, memory};

/// A dense, row-major tensor. Cloning it shares the data.
#[derive(Clone, PartialEq)]
pub struct Tensor {
    pub(crate) dtype: Dtype,
    pub(crate) shape: Vec<usize>,
    pub(crate) data: Bytes,
}

impl Tensor {
    /// Copies `values` into a tensor of the given shape.
    pub fn new<T: Element>(shape: &[usize], values: &[T]) -> Result<Self> {
        let count = shape.iter().try_fold(1_usize, |count, &size| count.checked_mul(size));
        ensure!(count == Some(values.len()), InvalidInput, "{} values do not fill shape {shape:?}", values.len());
        let data = Bytes::copy_from_slice(bytemuck::cast_slice(values));
        Ok(Self { dtype: dtype_of(T::TYPE), shape: shape.to_vec(), data })
    }

    /// As [`Tensor::new`], with the values rounded to `float_type`.
    pub fn rounded(shape: &[usize], values: &[f32], float_type: FloatType) -> Result<Self> {
        fn narrow<T: Element>(shape: &[usize], values: &[f32]) -> Result<Tensor> {
            let mut narrowed = memory::zeroed::<T>(values.len(), "a dense tensor")?;
            <T as Convert>::narrow(values, &mut narrowed);
            Tensor::new(shape, &narrowed)
        }
        match float_type {
            FloatType::F32 => Self::new(shape, values),
            FloatType::F16 => narrow::<f16>(shape, values),
            FloatType::BF16 => narrow::<bf16>(shape, values),
        }
    }

    /// The size along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The tensor in `dtype`, if that is a type of 16 bits, and otherwise as it is.
    #[cfg(feature = "model")]
    pub(crate) fn rounded_to(self, dtype: Dtype) -> Result<Self> {
        let narrow = [FloatType::F16, FloatType::BF16].into_iter().find(|&kind| dtype_of(kind) == dtype);
        match narrow.filter(|_| dtype != self.dtype) {
            Some(kind) => Self::rounded(&self.shape, &self.to_f32()?, kind),
            None => Ok(self),
        }
    }

    /// The element type, if it is one that the kernels take.
    pub fn float_type(&self) -> Option<FloatType> {
        [FloatType::F32, FloatType::F16, FloatType::BF16].into_iter().find(|&kind| dtype_of(kind) == self.dtype)
    }

    /// The stored little-endian bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.data
    }

    /// The rows and columns of a matrix.
    #[cfg(feature = "encode")]
    pub(crate) fn matrix_shape(&self) -> Result<(usize, usize)> {
        match self.shape[..] {
            [rows, columns] => Ok((rows, columns)),
            _ => Err(error!(InvalidInput, "the shape is {:?}, but a matrix is needed", self.shape)),
        }
    }

    /// A range along the first axis, sharing the data.
    #[cfg(feature = "encode")]
    pub(crate) fn slice_rows(&self, rows: std::ops::Range<usize>) -> Result<Self> {
        let count = self.shape.first().copied().unwrap_or(0);
        ensure!(
            rows.start <= rows.end && rows.end <= count && count > 0 && self.data.len().is_multiple_of(count),
            InvalidInput,
            "rows {rows:?} cannot be cut from a {} tensor of shape {:?}",
            self.dtype,
            self.shape
        );
        let row_bytes = self.data.len() / count;
        let shape = std::iter::once(rows.len()).chain(self.shape[1..].iter().copied()).collect();
        Ok(Self { dtype: self.dtype, shape, data: self.data.slice(rows.start * row_bytes..rows.end * row_bytes) })
    }

    /// The values of a tensor of any float type, from 8 to 64 bits.
    pub fn to_f32(&self) -> Result<Vec<f32>> {
        self.convert(|value| value, |value| value as f32)
    }

    /// As [`Tensor::to_f32`], without rounding 64-bit values.
    pub fn to_f64(&self) -> Result<Vec<f64>> {
        self.convert(f64::from, |value| value)
    }

    fn convert<T: bytemuck::Pod>(&self, single: impl Fn(f32) -> T, double: impl Fn(f64) -> T) -> Result<Vec<T>> {
        match self.dtype {
            Dtype::F64 => self.map(|bytes| double(f64::from_le_bytes(bytes))),
            Dtype::F32 => self.map(|bytes| single(f32::from_le_bytes(bytes))),
            Dtype::F16 => self.map(|bytes| single(f16::from_le_bytes(bytes).to_f32())),
            Dtype::BF16 => self.map(|bytes| single(bf16::from_le_bytes(bytes).to_f32())),
            Dtype::F8_E5M2 => self.map(|[byte]| single(f16::from_le_bytes([0, byte]).to_f32())),
            Dtype::F8_E4M3 => self.map(|[byte]| single(e4m3(byte))),
            other => Err(error!(InvalidInput, "the type is {other}, but a float type is needed")),
        }
    }

    fn map<const SIZE: usize, T: bytemuck::Pod>(&self, read: impl Fn([u8; SIZE]) -> T) -> Result<Vec<T>> {
        let (stored, _) = self.data.as_chunks::<SIZE>();
        let mut values = memory::zeroed(stored.len(), &format!("a tensor of shape {:?}", self.shape))?;
        values.iter_mut().zip(stored).for_each(|(value, &bytes)| *value = read(bytes));
        Ok(values)
    }
}

pub(super) fn dtype_of(float_type: FloatType) -> Dtype {
    match float_type {
        FloatType::F32 => Dtype::F32,
        FloatType::F16 => Dtype::F16,
        FloatType::BF16 => Dtype::BF16,
    }
}

/// E4M3 is an f16 with one exponent bit fewer and a bias lower by 8. It has no infinities.
fn e4m3(byte: u8) -> f32 {
    let (sign, magnitude) = (u16::from(byte & 0x80), u16::from(byte & 0x7f));
    if magnitude == 0x7f { f32::NAN } else { f16::from_bits(sign << 8 | magnitude << 7).to_f32() * 256.0 }
}

impl fmt::Debug for Tensor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Tensor({}, {:?})", self.dtype, self.shape)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_bit_floats_are_read() {
        let read = |dtype, bytes: &[u8]| {
            Tensor { dtype, shape: vec![bytes.len()], data: Bytes::copy_from_slice(bytes) }.to_f32().unwrap()
        };
        assert_eq!(read(Dtype::F8_E4M3, &[0x38, 0xfe, 0x01]), [1.0, -448.0, 2_f32.powi(-9)]);
        assert_eq!(read(Dtype::F8_E5M2, &[0x3c, 0x7b]), [1.0, 57344.0]);
        assert!(read(Dtype::F8_E4M3, &[0x7f])[0].is_nan());
    }
}
