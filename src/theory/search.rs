//! Finds the step at which a scheme's bytes come to a given rate.

use super::scheme::Rounding;
use super::shaping::compact;
use super::{Problem, Quantized, Scheme, Shaping, TWO_PI_E, mean};
use crate::Result;
use crate::encode::water;
use crate::error::{ensure, error};

/// How near to the target rate is near enough.
const TOLERANCE: f64 = 0.02;
const MOST_SWEEPS: usize = 16;
/// The most that one move changes the step by, in octaves.
const LONGEST_MOVE: f64 = 8.0;
/// Past this, codes are finer than f32 weights.
const MOST_RATE: f64 = 24.0;

/// The trellis's granular gain of 1.06 dB, as a ratio.
const TRELLIS_GAIN: f64 = 1.28;

/// A measured rate and distortion.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Point {
    /// Stored bits per weight, with steps and tables counted.
    pub rate: f64,
    /// `tr(E Σ Eᵀ) / (N·K)`.
    pub distortion: f64,
}

impl Problem<'_> {
    /// Runs `scheme` at the step whose [bytes](Quantized::to_bytes) come within 0.02 bit per weight of `rate`.
    /// Where no step does, as for a tiny or all-zero layer, the result is the nearest that was found.
    ///
    /// So that the steps are cheap to store, their ratios are first rounded to four significant bits. That adds
    /// about 0.001 bit to the gap. A [singular](Problem::is_singular) covariance is damped by half the water level.
    pub fn quantize_at(&self, scheme: &Scheme, shaping: Shaping, rate: f64) -> Result<(Quantized, Point)> {
        Search::new(self, scheme.clone(), shaping).find(rate)
    }
}

/// The search for one curve. A model of the rate gives the first step, and each result corrects the model, so
/// that a series of neighbouring rates takes one or two sweeps each.
pub(super) struct Search<'a> {
    problem: &'a Problem<'a>,
    scheme: Scheme,
    pub shaping: Shaping,
    /// The measured rate less the model's, at the last two results.
    excess: [Option<f64>; 2],
}

impl<'a> Search<'a> {
    pub fn new(problem: &'a Problem<'a>, scheme: Scheme, shaping: Shaping) -> Self {
        Self { problem, scheme, shaping, excess: [None; 2] }
    }

    pub fn find(&mut self, rate: f64) -> Result<(Quantized, Point)> {
        ensure!(
            rate > 0.0 && rate <= MOST_RATE,
            InvalidInput,
            "the rate must be above 0 and at most {MOST_RATE}, not {rate}"
        );
        let damped = self.problem.damped_for(rate)?;
        let factor = damped.as_ref().unwrap_or(&self.problem.innovations);
        let spacing: Vec<f64> = self.scheme.spacing(&factor.energies)?.into_iter().map(compact).collect();
        let model = self.model(&spacing);
        let expected = match self.excess {
            [Some(earlier), Some(last)] => 2.0 * last - earlier,
            [_, last] => last.unwrap_or(0.0),
        };
        let level = water::level(&model.reaches, (rate - expected).max(rate / 8.0));
        // Steps are searched by their log2, in which the rate is nearly linear.
        let mut octave = if level > 0.0 { 0.5 * level.log2() } else { 0.0 };
        let (mut too_fine, mut too_coarse) = (f64::NEG_INFINITY, f64::INFINITY);
        let (mut best, mut previous) = (Err(error!(InvalidInput, "no step was tried")), None);
        for _ in 0..MOST_SWEEPS {
            let attempt =
                self.problem.sweep(factor, &self.scheme, &spacing, octave.exp2()).map(|(quantized, distortion)| {
                    let rate = 8.0 * quantized.to_bytes(self.shaping).len() as f64 / quantized.codes.len() as f64;
                    (quantized, Point { rate, distortion })
                });
            // Codes that overflow are too fine, whatever their rate would be.
            let miss = attempt.as_ref().map_or(f64::INFINITY, |(_, point)| point.rate - rate);
            let silent = attempt.as_ref().is_ok_and(|(quantized, _)| quantized.codes.iter().all(|&code| code == 0));
            if best.as_ref().map_or(true, |(_, point): &(Quantized, Point)| miss.abs() < (point.rate - rate).abs()) {
                best = attempt;
            }
            if miss.abs() <= TOLERANCE || silent && (miss > 0.0 || level == 0.0) {
                break;
            }
            *(if miss > 0.0 { &mut too_fine } else { &mut too_coarse }) = octave;
            let secant = previous.map(|(at, missed): (f64, f64)| (missed - miss) / (octave - at));
            let slope = secant.filter(|slope| slope.is_finite()).unwrap_or_else(|| model.slope(octave)).max(0.02);
            previous = Some((octave, miss));
            let next = octave + (miss / slope).clamp(-LONGEST_MOVE, LONGEST_MOVE);
            octave = if too_fine < next && next < too_coarse { next } else { too_fine.midpoint(too_coarse) };
        }
        let (quantized, point) = best?;
        self.excess = [self.excess[1], Some(point.rate - model.rate(quantized.step.log2()))];
        Ok((quantized, point))
    }

    fn model(&self, spacing: &[f64]) -> RateModel {
        let squared_span = match (self.shaping, self.scheme.rounding) {
            (Shaping::Entropy, Rounding::Trellis) => TWO_PI_E / TRELLIS_GAIN,
            (Shaping::Entropy, _) => TWO_PI_E,
            // Twice the largest of N Gaussians.
            _ => 8.0 * (self.problem.shape().0 as f64 + 1.0).ln(),
        };
        let reach = |(variance, spacing): (&f64, &f64)| squared_span * variance / spacing.powi(2);
        RateModel { reaches: self.problem.variances.iter().zip(spacing).map(reach).collect() }
    }
}

/// Gives a channel `½·log2(reach / step²)` bits, or none if that is negative.
struct RateModel {
    reaches: Vec<f64>,
}

impl RateModel {
    fn rate(&self, octave: f64) -> f64 {
        mean(self.reaches.iter().map(|reach| (0.5 * reach.log2() - octave).max(0.0)))
    }

    /// The bits by which the rate falls per octave.
    fn slope(&self, octave: f64) -> f64 {
        mean(self.reaches.iter().map(|reach| f64::from(0.5 * reach.log2() > octave)))
    }
}
