//! The one list of the kernels. Loading, planning and `watersic doctor` all take theirs from here.

use std::fmt;

use super::abi::{WS_EXPERT_SHARED_BYTES, WS_SHARED_BYTES};
use super::schedule::{VARIANTS, Variant};
use crate::Codebook;

/// An entry point of `kernels/watersic.cu`. It prints as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kernel {
    Matmul(Codebook, Variant),
    Experts(Codebook),
    Dequantize(Codebook),
    Lookup(Codebook),
    Prologue,
    SortPairs,
    Activate,
    Combine,
    Read,
}

impl Kernel {
    pub fn all() -> impl Iterator<Item = Self> {
        let of_codebook = |codebook| {
            let others = [Self::Experts(codebook), Self::Dequantize(codebook), Self::Lookup(codebook)];
            VARIANTS.map(|variant| Self::Matmul(codebook, variant)).into_iter().chain(others)
        };
        let plain = [Self::Prologue, Self::SortPairs, Self::Activate, Self::Combine, Self::Read];
        Codebook::ALL.into_iter().flat_map(of_codebook).chain(plain)
    }

    /// The dynamic shared memory of a block.
    pub fn shared_bytes(self) -> u32 {
        match self {
            Self::Matmul(..) => WS_SHARED_BYTES,
            Self::Experts(_) => WS_EXPERT_SHARED_BYTES,
            _ => 0,
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Matmul(codebook, variant) => write!(formatter, "ws_matmul_{codebook}_{}", variant.0),
            Self::Experts(codebook) => write!(formatter, "ws_experts_{codebook}"),
            Self::Dequantize(codebook) => write!(formatter, "ws_dequantize_{codebook}"),
            Self::Lookup(codebook) => write!(formatter, "ws_lookup_{codebook}"),
            Self::Prologue => formatter.write_str("ws_prologue"),
            Self::SortPairs => formatter.write_str("ws_sort_pairs"),
            Self::Activate => formatter.write_str("ws_activate"),
            Self::Combine => formatter.write_str("ws_combine"),
            Self::Read => formatter.write_str("ws_read"),
        }
    }
}
