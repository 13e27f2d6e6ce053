//! The random gradient of one token's logits, from which the sensitivities start.

use rand::Rng;

use super::net::ops;
use super::sampler::ensure_finite;
use crate::Result;

/// The tokens that stand for all but the likeliest. The backward pass reads only their rows of the head.
const KEPT: f32 = 256.0;
/// Rounding hides any less probability beside the likeliest token's.
const LEAST_DOUBT: f32 = 1e-5;
/// Tokens that are passed over at once if none of them is kept.
const RUN: usize = 16;

/// Some tokens, and a gradient there with the covariance `diag(p) - p pᵀ`: `√p` with random signs, less its mean.
///
/// The gradient for a label drawn from the model has that covariance too, but its norm is mostly chance.
pub fn probe(logits: &mut [f32], rng: &mut impl Rng) -> Result<(Vec<u32>, Vec<f32>)> {
    ensure_finite(logits)?;
    ops::softmax(logits, 1.0);
    let (tokens, mut values) = thinned(logits, rng);
    let total = ops::sum(&values);
    values.iter_mut().for_each(|value| *value = (*value / total).sqrt() * if rng.random() { 1.0 } else { -1.0 });
    let sum = ops::sum(&values);
    values.iter_mut().for_each(|root| *root -= *root * *root * sum);
    Ok((tokens, values))
}

/// The likely tokens, and a systematic sample of the others. Each keeps its probability on average.
fn thinned(probabilities: &[f32], rng: &mut impl Rng) -> (Vec<u32>, Vec<f32>) {
    let share = (1.0 - ops::max(probabilities)).max(LEAST_DOUBT) / KEPT;
    let (mut kept, mut passed) = ((Vec::new(), Vec::new()), share * rng.random::<f32>());
    for (first, run) in (0..).step_by(RUN).zip(probabilities.chunks(RUN)) {
        let after = passed + run.iter().sum::<f32>();
        if after < share {
            passed = after;
            continue;
        }
        for (token, &probability) in (first..).zip(run) {
            if probability >= share {
                kept.extend([(token, probability)]);
            } else if passed + probability >= share {
                passed += probability - share;
                kept.extend([(token, share)]);
            } else {
                passed += probability;
            }
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn probes_have_the_covariance_of_the_likelihoods_gradient() {
        const DRAWS: usize = 4000;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let feature = |token: usize| (token as f32 / 300.0).sin() + (token % 2) as f32;
        for lead in [0.0, 8.0, 16.0] {
            let logits: Vec<f32> =
                (0..2000).map(|token| if token == 5 { lead } else { (token % 7) as f32 / 2.0 }).collect();
            let mut probabilities = logits.clone();
            ops::softmax(&mut probabilities, 1.0);
            let mean_of =
                |of: &dyn Fn(usize) -> f32| probabilities.iter().zip(0..).map(|(p, i)| p * of(i)).sum::<f32>();
            let mean = mean_of(&feature);
            let expected = mean_of(&|token| (feature(token) - mean).powi(2));

            let mut found = 0.0;
            for _ in 0..DRAWS {
                let (tokens, values) = probe(&mut logits.clone(), &mut rng).unwrap();
                assert!(tokens.len() <= KEPT as usize + 3);
                let along: f32 = tokens.iter().zip(values).map(|(&token, value)| feature(token as usize) * value).sum();
                found += along * along / DRAWS as f32;
            }
            assert!((found / expected - 1.0).abs() < 0.08, "{lead}: {found} against {expected}");
        }
    }
}
