//! The choices that tell one quantization scheme from another.

use super::{Constellation, ensure_spacing, geometric_mean};
use crate::Result;
use crate::error::ensure;

/// How the channels are spaced and rounded, and whether errors are fed back.
///
/// ```
/// use watersic::theory::{Constellation, Scheme};
///
/// let gptq_to_fp4 = Scheme::gptq().constellation(Constellation::Fp4);
/// assert_eq!(Scheme::gptq(), gptq_to_fp4.constellation(Constellation::Integers));
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Scheme {
    spacing: Spacing,
    pub(super) rounding: Rounding,
    pub(super) feedback: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Spacing {
    Equal,
    Water,
    Given(Vec<f64>),
}

/// What takes the place of `round`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rounding {
    Scalar(Constellation),
    Trellis,
}

impl Scheme {
    /// Algorithm 3: SIC over the integers, with channel `i` spaced by `step·|U|^(1/K) / U_ii`.
    pub fn watersic() -> Self {
        Self { spacing: Spacing::Water, rounding: Rounding::Scalar(Constellation::Integers), feedback: true }
    }

    /// SIC with every channel spaced by `step`, which is GPTQ and LDLQ.
    pub fn gptq() -> Self {
        Self { spacing: Spacing::Equal, ..Self::watersic() }
    }

    /// Algorithm 2, with channel `i` spaced by `step·spacing[i]`.
    pub fn sic(spacing: Vec<f64>) -> Self {
        Self { spacing: Spacing::Given(spacing), ..Self::watersic() }
    }

    /// Each weight on its own to the nearest multiple of `step`.
    pub fn round_to_nearest() -> Self {
        Self { feedback: false, ..Self::gptq() }
    }

    /// Beyond the paper: WaterSIC with the encoder's trellis search over uniform levels in place of `round`, made
    /// for [`Shaping::Entropy`](super::Shaping::Entropy). A step gives about the distortion that it gives
    /// [`Scheme::watersic`], with fewer bits.
    pub fn trellis() -> Self {
        Self { rounding: Rounding::Trellis, ..Self::watersic() }
    }

    /// Rounds to this constellation, in place of the integers or the trellis.
    pub fn constellation(self, constellation: Constellation) -> Self {
        Self { rounding: Rounding::Scalar(constellation), ..self }
    }

    /// Each channel's spacing at a step of one, given `U_ii²`.
    pub(super) fn spacing(&self, energies: &[f64]) -> Result<Vec<f64>> {
        let k = energies.len();
        match &self.spacing {
            Spacing::Equal => Ok(vec![1.0; k]),
            Spacing::Water => {
                let level = geometric_mean(energies.iter().copied());
                Ok(energies.iter().map(|energy| level.sqrt() / energy.sqrt()).collect())
            }
            Spacing::Given(spacing) => {
                ensure!(spacing.len() == k, InvalidInput, "there are {} spacings for {k} channels", spacing.len());
                ensure_spacing(spacing).map(|()| spacing.clone())
            }
        }
    }
}

impl Rounding {
    /// The value of a code, in steps.
    #[inline]
    pub fn level(self, code: f64) -> f64 {
        match self {
            Self::Scalar(constellation) => constellation.level(code),
            Self::Trellis => code,
        }
    }
}
