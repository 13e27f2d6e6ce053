//! The shape of one matmul call, shared by the backends.

use crate::error::{ensure, error};
use crate::{Error, Result};

/// How far a call may round its activations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ActivationBits {
    /// Each token's relative L2 error is at most 1e-3.
    #[default]
    Sixteen,
    /// The CPU kernels may round to bytes, which is faster. The error is then about 1e-2. A GPU keeps 16 bits.
    Eight,
}

impl TryFrom<usize> for ActivationBits {
    type Error = Error;

    fn try_from(bits: usize) -> Result<Self> {
        match bits {
            16 => Ok(Self::Sixteen),
            8 => Ok(Self::Eight),
            _ => Err(error!(InvalidInput, "activations can have 16 or 8 bits, not {bits}")),
        }
    }
}

/// The tokens of a call, and how they lie in memory: one row of `x` and one row of `y` each.
///
/// ```
/// // Three tokens, whose activations are the first K of every 4,096 elements.
/// let batch = watersic::Batch::new(3).x_stride(4096);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch {
    tokens: usize,
    x_stride: Option<usize>,
    y_stride: Option<usize>,
    pub(crate) activations: ActivationBits,
}

impl Batch {
    /// `tokens` rows with no gaps between them.
    pub fn new(tokens: usize) -> Self {
        Self { tokens, x_stride: None, y_stride: None, activations: ActivationBits::default() }
    }

    /// Sets the elements from one row of `x` to the next: K or more.
    pub fn x_stride(self, elements: usize) -> Self {
        Self { x_stride: Some(elements), ..self }
    }

    /// Sets the elements from one row of `y` to the next: N or more. The gaps are left untouched.
    pub fn y_stride(self, elements: usize) -> Self {
        Self { y_stride: Some(elements), ..self }
    }

    /// Sets how far the activations may be rounded.
    pub fn activations(self, activations: ActivationBits) -> Self {
        Self { activations, ..self }
    }

    /// The gapless batch that fills buffers of these lengths exactly.
    pub(crate) fn filling(x_len: usize, y_len: usize, out_features: usize, in_features: usize) -> Result<Self> {
        ensure!(
            x_len.is_multiple_of(in_features),
            InvalidInput,
            "x has {x_len} values, which is not a whole number of tokens of K = {in_features}"
        );
        let tokens = x_len / in_features;
        ensure!(
            tokens.checked_mul(out_features) == Some(y_len),
            InvalidInput,
            "y has {y_len} values, but {tokens} tokens of N = {out_features} need {}",
            tokens.saturating_mul(out_features)
        );
        Ok(Self::new(tokens))
    }

    pub(crate) fn resolve(self, out_features: usize, in_features: usize) -> Result<Strides> {
        let axis = |name: &str, stride: Option<usize>, width: usize| {
            let stride = stride.unwrap_or(width);
            ensure!(stride >= width, InvalidInput, "the row stride of {name} is {stride}, below its {width} columns");
            let span = if self.tokens == 0 { 0 } else { (self.tokens as u128 - 1) * stride as u128 + width as u128 };
            ensure!(
                span <= isize::MAX as u128 / 4,
                InvalidInput,
                "{} rows of {name} at a stride of {stride} exceed the address space",
                self.tokens
            );
            Ok((stride, span as usize))
        };
        let (x_stride, x_span) = axis("x", self.x_stride, in_features)?;
        let (y_stride, y_span) = axis("y", self.y_stride, out_features)?;
        Ok(Strides { tokens: self.tokens, x_stride, y_stride, x_span, y_span, out_features })
    }
}

/// A [`Batch`] checked against a layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Strides {
    pub tokens: usize,
    pub x_stride: usize,
    pub y_stride: usize,
    /// Elements from the first of `x` to just past the last.
    pub x_span: usize,
    pub y_span: usize,
    out_features: usize,
}

impl Strides {
    /// Fails unless buffers of these lengths hold the call.
    pub fn ensure_fits(&self, x_len: usize, bias_len: Option<usize>, y_len: usize) -> Result<()> {
        let Self { tokens, x_span, y_span, out_features, .. } = *self;
        ensure!(x_len >= x_span, InvalidInput, "x has {x_len} values, but {tokens} tokens need {x_span}");
        ensure!(y_len >= y_span, InvalidInput, "y has {y_len} values, but {tokens} tokens need {y_span}");
        let bias_len = bias_len.unwrap_or(out_features);
        ensure!(bias_len == out_features, InvalidInput, "the bias has {bias_len} values, but N is {out_features}");
        Ok(())
    }
}
