//! A mixture of experts, as both backends take it.

use crate::error::{ensure, error};
use crate::{PackedLayer, Result};

/// The most experts in one set.
const MOST_EXPERTS: usize = 1 << 16;

/// One MLP of a mixture: `down(activation(gate(x)) · up(x))`, or `down(activation(up(x)))` without a gate.
///
/// The experts of a set have the same shapes. Each has its own widths and alphas.
#[derive(Clone, Copy, Debug)]
pub struct Expert<'a> {
    gate: Option<&'a PackedLayer>,
    up: &'a PackedLayer,
    pub(crate) down: &'a PackedLayer,
    /// That of the inner layers side by side, and that of `down`.
    pub(crate) biases: [Option<&'a [f32]>; 2],
}

impl<'a> Expert<'a> {
    /// An expert without biases.
    pub fn new(gate: Option<&'a PackedLayer>, up: &'a PackedLayer, down: &'a PackedLayer) -> Self {
        Self { gate, up, down, biases: [None; 2] }
    }

    /// Sets the biases. `inner` is that of the gate, if there is one, followed by that of `up`.
    pub fn biases(self, inner: Option<&'a [f32]>, down: Option<&'a [f32]>) -> Self {
        Self { biases: [inner, down], ..self }
    }

    /// The layers that take the expert's input.
    pub(crate) fn inner(&self) -> Vec<&'a PackedLayer> {
        self.gate.into_iter().chain([self.up]).collect()
    }
}

/// What an [`Expert`] applies to its gate, or to `up` if it has none.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Activation {
    /// `g · sigmoid(g)`.
    Silu,
    /// The exact GELU.
    Gelu,
    /// GELU's approximation by tanh.
    GeluTanh,
    /// `max(g, 0)²`.
    SquaredRelu,
    /// `g · sigmoid(slope · g)`, times `up + offset`. gpt-oss has 1.702, 7 and 1.
    ClampedSilu {
        /// Of the sigmoid.
        slope: f32,
        /// The gate is first cut off above this, and `up` on both sides. It may be infinite.
        limit: f32,
        /// Added to `up` after that.
        offset: f32,
    },
}

impl Activation {
    /// The function's number in `kernels/abi.h`, and the slope, the limit and the offset that go with it.
    pub(crate) fn parts(self) -> (u32, [f32; 3]) {
        let plain = [1.0, f32::INFINITY, 0.0];
        match self {
            Self::Silu => (0, plain),
            Self::Gelu => (1, plain),
            Self::GeluTanh => (2, plain),
            Self::SquaredRelu => (3, plain),
            Self::ClampedSilu { slope, limit, offset } => (0, [slope, limit, offset]),
        }
    }
}

/// All that the experts of a set have in common. Repacked experts keep it as it is.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Mixture {
    pub experts: u32,
    /// The inputs of an expert, and its outputs.
    pub features: u32,
    pub intermediate: u32,
    /// One, or two with a gate.
    pub inner_layers: u32,
    pub function: u32,
    pub slope: f32,
    pub limit: f32,
    pub offset: f32,
}

impl Mixture {
    pub fn new(experts: &[Expert<'_>], activation: Activation) -> Result<Self> {
        let first = experts.first().ok_or_else(|| error!(InvalidInput, "a set needs at least one expert"))?;
        let (count, features, intermediate) = (experts.len(), first.up.in_features(), first.up.out_features());
        ensure!(count <= MOST_EXPERTS, InvalidInput, "{count} experts is above the limit of {MOST_EXPERTS}");
        let (function, [slope, limit, offset]) = activation.parts();
        let [experts_count, features, intermediate, inner_layers] =
            [count, features, intermediate, first.inner().len()].map(|size| size as u32);
        let this =
            Self { experts: experts_count, features, intermediate, inner_layers, function, slope, limit, offset };
        ensure!(this.has_sound_activation(), InvalidInput, "{activation:?} needs finite numbers and a positive limit");
        for (number, expert) in experts.iter().enumerate() {
            this.ensure_fits(expert).map_err(|cause| cause.about(format_args!("expert {number}")))?;
        }
        Ok(this)
    }

    fn ensure_fits(&self, expert: &Expert<'_>) -> Result<()> {
        let (features, intermediate) = (self.features as usize, self.intermediate as usize);
        let is_alike = expert.inner().len() == self.inner_layers as usize;
        ensure!(is_alike, InvalidInput, "either every expert has a gate or none has");
        let inner = [intermediate, features];
        let layers = [
            ("gate", expert.gate, inner),
            ("up", Some(expert.up), inner),
            ("down", Some(expert.down), [features, intermediate]),
        ];
        for (name, layer, expected) in layers {
            let found = layer.map_or(expected, |layer| [layer.out_features(), layer.in_features()]);
            ensure!(found == expected, InvalidInput, "its {name} has shape {found:?}, where {expected:?} is needed");
        }
        for ((name, expected), bias) in
            [("inner", self.inner_outputs()), ("down", features)].into_iter().zip(expert.biases)
        {
            let found = bias.map_or(expected, <[f32]>::len);
            ensure!(found == expected, InvalidInput, "its {name} bias has {found} values, where {expected} are needed");
        }
        Ok(())
    }

    fn has_sound_activation(&self) -> bool {
        self.function < 4 && self.slope.is_finite() && self.limit > 0.0 && self.offset.is_finite()
    }

    /// Whether `new` could have made it.
    pub fn is_possible(&self) -> bool {
        let (features, intermediate) = (self.features as usize, self.intermediate as usize);
        (1..=MOST_EXPERTS).contains(&(self.experts as usize))
            && (1..=2).contains(&self.inner_layers)
            && PackedLayer::ensure_shape(intermediate, features).is_ok()
            && PackedLayer::ensure_shape(features, intermediate).is_ok()
            && self.has_sound_activation()
    }

    /// The outputs of the gate and `up` together.
    pub fn inner_outputs(&self) -> usize {
        self.inner_layers as usize * self.intermediate as usize
    }

    /// N and K of an expert's inner layers together, which are half 0, or of its last.
    pub fn shape_of_half(&self, half: usize) -> (usize, usize) {
        let features = self.features as usize;
        if half == 0 { (self.inner_outputs(), features) } else { (features, self.intermediate as usize) }
    }

    pub fn ensure_has(&self, expert: usize, half: usize) -> Result<()> {
        let count = self.experts as usize;
        ensure!(expert < count && half < 2, InvalidInput, "there is no half {half} of expert {expert}, among {count}");
        Ok(())
    }
}

/// The experts that each token has chosen, from the lengths of a call's ids and weights.
pub(crate) fn chosen_by_each(tokens: usize, ids: usize, weights: usize) -> Result<usize> {
    ensure!(ids == weights, InvalidInput, "there are {ids} expert ids, but {weights} weights");
    let chosen = ids.checked_div(tokens).unwrap_or(0);
    ensure!(
        chosen * tokens == ids,
        InvalidInput,
        "{ids} expert ids are not the same number for each of {tokens} tokens"
    );
    Ok(chosen)
}
