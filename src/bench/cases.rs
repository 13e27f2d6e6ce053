//! The cases that `watersic doctor --bench` and the criterion benchmark both time, in bf16.

use std::fmt;

use half::bf16;

use super::cuda::{CudaExpertRotation, CudaRotation, private_stream, time_of_read};
use super::dense::DenseRotation;
use super::{Scale, TypicalExperts, typical_group};
use crate::{Codebook, Result};

/// What a table times. It prints as the table's title.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// The four matmuls of a decoder block.
    Block,
    /// A layer of gated experts.
    Experts,
}

#[derive(Clone, Copy)]
enum Method {
    Packed(Codebook, f64),
    /// Of as many bytes as the weights have at 4 bits.
    Read,
    Dense,
    Dequantize,
}

/// One column of a table. It prints as its heading.
#[derive(Clone, Copy)]
pub struct Column {
    /// Its table.
    pub work: Work,
    method: Method,
}

/// Gives the seconds that a number of tokens take.
pub type Timer = Box<dyn FnMut(usize) -> Result<f64>>;

impl Column {
    /// The most telling first.
    pub fn all() -> Vec<Self> {
        let trellis = [4.0, 3.0, 2.0].map(|bits| Method::Packed(Codebook::Trellis, bits));
        let others = [
            Method::Dense,
            Method::Packed(Codebook::Int, 4.0),
            Method::Packed(Codebook::Window, 4.0),
            Method::Dequantize,
        ];
        let shared = || trellis.into_iter().chain([Method::Read]);
        let block = shared().chain(others).map(|method| Self { work: Work::Block, method });
        block.chain(shared().map(|method| Self { work: Work::Experts, method })).collect()
    }

    /// Puts the weights on GPU number `gpu`. The error is `Unsupported` if a library is missing.
    pub fn open(self, gpu: usize, scale: &Scale) -> Result<Timer> {
        let (codebook, bits) = match self.method {
            Method::Packed(codebook, bits) => (codebook, bits),
            _ => (Codebook::Trellis, 4.0),
        };
        let (bytes, stream) = (scale.working_set, private_stream(gpu)?);
        let read_time = move |read: usize| Ok(time_of_read(&stream, bytes)? * read as f64 / bytes as f64);
        if self.work == Work::Experts {
            let mut typical = TypicalExperts::new(scale.experts.0, scale.experts.1, bits, codebook)?;
            if let Method::Read = self.method {
                return Ok(Box::new(move |tokens| read_time(typical.routes(tokens)?.2)));
            }
            let mut rotation = CudaExpertRotation::new(typical, gpu, bytes)?;
            return Ok(Box::new(move |tokens| Ok(rotation.pass(tokens, bf16::from_f32)?.0)));
        }

        let groups = scale.block.iter().map(|(outputs, k)| typical_group(outputs, *k, bits, codebook));
        let groups = groups.collect::<Result<Vec<_>>>()?;
        let rotations = |bytes| -> Result<Vec<_>> {
            groups.iter().map(|layers| CudaRotation::new(&Vec::from_iter(layers), gpu, bytes)).collect()
        };
        Ok(match self.method {
            Method::Packed(..) => {
                let calls = rotations(bytes)?;
                Box::new(move |tokens| calls.iter().map(|call| call.pass(tokens, bf16::from_f32)).sum())
            }
            Method::Read => {
                let read = groups.iter().flatten().map(|layer| layer.as_bytes().len()).sum();
                Box::new(move |_| read_time(read))
            }
            Method::Dense => {
                let calls =
                    rotations(1)?.iter().map(|call| DenseRotation::new(call, bytes)).collect::<Result<Vec<_>>>()?;
                Box::new(move |tokens| calls.iter().map(|call| call.pass(tokens)).sum())
            }
            Method::Dequantize => {
                let calls = rotations(bytes)?;
                Box::new(move |_| calls.iter().map(CudaRotation::expand).sum())
            }
        })
    }
}

impl fmt::Display for Work {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Block => "Llama-3-8B block",
            Self::Experts => "Qwen3-30B-A3B experts",
        })
    }
}

impl fmt::Display for Column {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.method {
            Method::Packed(codebook, bits) => write!(formatter, "{codebook} {bits} bits"),
            Method::Read => formatter.write_str("plain read of 4 bits"),
            Method::Dense => formatter.write_str("cuBLAS dense"),
            Method::Dequantize => formatter.write_str("dequantize"),
        }
    }
}
