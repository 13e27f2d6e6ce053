//! Chooses an instruction set at run time.

use std::fmt;
use std::str::FromStr;

#[cfg(target_arch = "aarch64")]
use super::simd::neon::Neon;
use super::simd::portable::Portable;
use super::simd::{Job, Simd};
#[cfg(target_arch = "x86_64")]
use super::simd::{avx2::Avx2, avx512::Avx512};
use crate::error::error;
use crate::{Error, Result};

/// A family of CPU kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kernel {
    /// AVX-512 with VBMI and VNNI.
    Avx512,
    /// AVX2 with FMA.
    Avx2,
    /// 128-bit vectors, on any CPU.
    Portable,
    /// A plain f64 product with dense weights. It is slow, and keeps 32 bits per weight.
    Reference,
    /// NEON with the dot-product instructions.
    Neon,
}

impl Kernel {
    pub(super) const ALL: [Self; 5] = [Self::Avx512, Self::Avx2, Self::Neon, Self::Portable, Self::Reference];

    /// The kernels that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        Self::ALL.into_iter().filter(|kernel| kernel.isa().is_ok()).collect()
    }

    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self::available()[0]
    }

    /// The name used on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Neon => "neon",
            Self::Portable => "portable",
            Self::Reference => "reference",
        }
    }

    /// The instruction set, or `None` for the reference.
    pub(super) fn isa(self) -> Result<Option<Isa>> {
        let detected = match self {
            Self::Reference => return Ok(None),
            Self::Portable => Some(Isa::Portable(Portable)),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => Avx512::detect().map(Isa::Avx512),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => Avx2::detect().map(Isa::Avx2),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => Neon::detect().map(Isa::Neon),
            _ => None,
        };
        detected.map(Some).ok_or_else(|| error!(Unsupported, "this CPU cannot run the {self} kernel"))
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Kernel {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|kernel| kernel.name() == name).ok_or_else(|| {
            error!(InvalidInput, "there is no kernel `{name}`: use one of {}", Self::ALL.map(Self::name).join(", "))
        })
    }
}

/// An instruction set that this CPU is known to have.
#[derive(Clone, Copy, Debug)]
pub(super) enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
    Portable(Portable),
}

impl Isa {
    pub fn run(self, job: impl Job) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => simd.enter(job),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => simd.enter(job),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(simd) => simd.enter(job),
            Self::Portable(simd) => simd.enter(job),
        }
    }
}
