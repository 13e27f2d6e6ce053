//! Rotary position embeddings, with the frequency scalings of transformers.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::Result;
use crate::error::{ensure, error};
use crate::model::text::settings::{Object, Settings, required};

#[derive(Clone, Debug)]
pub struct Rope {
    /// Radians per position, for each pair of a head's channels.
    pub frequencies: Vec<f32>,
    /// What queries and keys are both multiplied by.
    gain: f32,
}

impl Rope {
    pub fn new(config: Settings<'_>, head_size: usize, positions: usize) -> Result<Self> {
        let empty = Object::new();
        let own = config.section("rope_scaling")?.or(config.section("rope_parameters")?).unwrap_or(Settings(&empty));
        if let Some((key, _)) = own.0.iter().find(|(_, value)| value.is_object()) {
            return Err(error!(Unsupported, "rope parameters for each kind of layer (`{key}`) are not supported"));
        }
        let either = |key| Ok::<_, crate::Error>(own.positive(key)?.or(config.positive(key)?));
        let share = either("partial_rotary_factor")?.unwrap_or(1.0);
        ensure!(share == 1.0, Unsupported, "`partial_rotary_factor` is {share}: only 1 is supported");
        let base = either("rope_theta")?.unwrap_or(10_000.0);
        let key = "original_max_position_embeddings";
        let trained = config.positive(key)?.or(own.positive(key)?).unwrap_or(positions as f64);
        let needed = |key| required(key, own.positive(key)?);

        let plain: Vec<f64> = (0..head_size / 2).map(|pair| base.powf(-2.0 * pair as f64 / head_size as f64)).collect();
        // Every scaling divides a share of each frequency, from none of it to all, by one factor.
        let (factor, shares, gain) = match own.text("rope_type")?.or(own.text("type")?).unwrap_or("default") {
            "default" => (1.0, vec![0.0; plain.len()], 1.0),
            "linear" => (needed("factor")?, vec![1.0; plain.len()], 1.0),
            "llama3" => {
                let (low, high) = (needed("low_freq_factor")?, needed("high_freq_factor")?);
                let share = |frequency: &f64| match trained * frequency / TAU {
                    turns if turns <= low => 1.0,
                    turns if turns >= high => 0.0,
                    turns => (high - turns) / (high - low),
                };
                (needed("factor")?, plain.iter().map(share).collect(), 1.0)
            }
            "yarn" => {
                let factor = own.positive("factor")?.unwrap_or(positions as f64 / trained);
                (factor, yarn_shares(own, base, head_size, trained)?, yarn_gain(own, factor)?)
            }
            other => {
                return Err(error!(
                    Unsupported,
                    "the rope scaling `{other}` is not supported, only linear, llama3 and yarn"
                ));
            }
        };
        let scaled =
            plain.iter().zip(shares).map(|(frequency, share)| (frequency * (1.0 - share + share / factor)) as f32);
        let rope = Self { frequencies: scaled.collect(), gain: gain as f32 };
        let is_finite = rope.frequencies.iter().chain([&rope.gain]).all(|value| value.is_finite());
        ensure!(is_finite, InvalidInput, "`rope_theta` and the rope scaling give frequencies that are not finite");
        Ok(rope)
    }

    pub fn rotations(&self, positions: Range<usize>) -> Rotations {
        let angles =
            positions.flat_map(|position| self.frequencies.iter().map(move |frequency| position as f32 * frequency));
        let (sines, cosines) = angles.map(f32::sin_cos).map(|(sin, cos)| (self.gain * sin, self.gain * cos)).unzip();
        Rotations { pairs: self.frequencies.len(), sines, cosines }
    }
}

fn yarn_shares(own: Settings<'_>, base: f64, head_size: usize, trained: f64) -> Result<Vec<f64>> {
    let pair_with_turns = |key, default| {
        let turns = own.number(key)?.filter(|&turns| turns > 0.0).unwrap_or(default);
        Ok::<_, crate::Error>(head_size as f64 * (trained / (turns * TAU)).ln() / (2.0 * base.ln()))
    };
    let (mut low, mut high) = (pair_with_turns("beta_fast", 32.0)?, pair_with_turns("beta_slow", 1.0)?);
    if own.flag("truncate")?.unwrap_or(true) {
        (low, high) = (low.floor(), high.ceil());
    }
    let (low, high) = (low.max(0.0), high.min(head_size as f64 - 1.0));
    let span = if low == high { 0.001 } else { high - low };
    Ok((0..head_size / 2).map(|pair| ((pair as f64 - low) / span).clamp(0.0, 1.0)).collect())
}

fn yarn_gain(own: Settings<'_>, factor: f64) -> Result<f64> {
    let gain = |slope: f64| 1.0 + 0.1 * slope * factor.max(1.0).ln();
    Ok(match (own.positive("attention_factor")?, own.number("mscale")?, own.number("mscale_all_dim")?) {
        (Some(given), ..) => given,
        (None, Some(above), Some(below)) if above > 0.0 && below > 0.0 => gain(above) / gain(below),
        _ => gain(1.0),
    })
}

/// The rotations of a run of positions.
pub struct Rotations {
    pairs: usize,
    sines: Vec<f32>,
    cosines: Vec<f32>,
}

impl Rotations {
    /// Turns every head of consecutive tokens of `width` values. Channel `i` pairs with the one half a head on.
    pub fn apply(&self, tokens: &mut [f32], width: usize) {
        self.turn(tokens, width, 1.0);
    }

    /// The transpose of [`Rotations::apply`], for gradients.
    pub fn apply_transposed(&self, tokens: &mut [f32], width: usize) {
        self.turn(tokens, width, -1.0);
    }

    fn turn(&self, tokens: &mut [f32], width: usize, direction: f32) {
        let rotations = self.sines.chunks(self.pairs).zip(self.cosines.chunks(self.pairs));
        for (token, (sines, cosines)) in tokens.chunks_mut(width).zip(rotations) {
            for head in token.chunks_mut(2 * self.pairs) {
                let (first, second) = head.split_at_mut(self.pairs);
                for ((a, b), (sin, cos)) in first.iter_mut().zip(second).zip(sines.iter().zip(cosines)) {
                    (*a, *b) = (*a * cos - *b * sin * direction, *b * cos + *a * sin * direction);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn linear_scaling_divides_every_frequency() {
        let config = json!({"rope_theta": 256.0, "rope_scaling": {"type": "linear", "factor": 2}});
        let rope = Rope::new(Settings(config.as_object().unwrap()), 8, 64).unwrap();
        assert_eq!((rope.frequencies, rope.gain), (vec![0.5, 0.125, 0.03125, 0.0078125], 1.0));
    }
}
