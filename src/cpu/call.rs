//! One layer's share of a validated call, with the element types erased, so that the kernels are compiled once.

use crate::ActivationBits;

/// Takes a token, and fills in its activations.
pub(super) type Read<'a> = dyn Fn(usize, &mut [f32]) + Sync + 'a;
/// Takes a token, the first output and the values.
pub(super) type Write<'a> = dyn Fn(usize, usize, &[f32]) + Sync + 'a;

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    /// What `read` and `write` call the layer's first token, and its first output.
    pub first_token: usize,
    pub first_output: usize,
    pub tokens: usize,
    pub bits: ActivationBits,
    /// Indexed as `write` takes outputs.
    pub bias: Option<&'a [f32]>,
    pub read: &'a Read<'a>,
    pub write: &'a Write<'a>,
}

impl Call<'_> {
    pub fn load(&self, token: usize, values: &mut [f32]) {
        (self.read)(self.first_token + token, values);
    }

    /// Adds the bias to one token's outputs from `first` on, and writes them.
    ///
    /// # Safety
    ///
    /// No other thread may be storing any of the same outputs of the same token.
    pub unsafe fn store(&self, token: usize, first: usize, values: &mut [f32]) {
        let first = self.first_output + first;
        if let Some(bias) = self.bias {
            values.iter_mut().zip(&bias[first..]).for_each(|(value, bias)| *value += bias);
        }
        (self.write)(self.first_token + token, first, values);
    }
}
