//! Spreads a mean rate over layers by what their errors cost.

/// How far a layer's rate may fall below the mean, and rise above it. The costs come from small errors, and say
/// little about a layer that is left with almost no bits.
const MOST_BELOW: f64 = 0.75;
const MOST_ABOVE: f64 = 1.5;

/// The rate of each layer, given its number of weights and the cost of its error at a common rate.
///
/// A bit quarters the error, so the total cost is least when rates differ by half the log2 of the cost per weight.
pub fn allocate(mean: f64, layers: &[(usize, f64)]) -> Vec<f64> {
    let (lowest, highest) = ((mean - MOST_BELOW).max(1.0), (mean + MOST_ABOVE).min(8.0));
    let offsets: Vec<f64> =
        layers.iter().map(|&(weights, cost)| 0.5 * (cost / weights as f64).max(1e-60).log2().min(200.0)).collect();
    let rates = |base: f64| offsets.iter().map(move |offset| (base + offset).clamp(lowest, highest));
    let excess =
        |base: f64| rates(base).zip(layers).map(|(rate, &(weights, _))| (rate - mean) * weights as f64).sum::<f64>();
    let (mut below, mut above) = (-200.0, 200.0);
    for _ in 0..64 {
        let middle = f64::midpoint(below, above);
        *(if excess(middle) > 0.0 { &mut above } else { &mut below }) = middle;
    }
    rates(below).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(mean: f64, layers: &[(usize, f64)], expected: &[f64]) {
        let rates = allocate(mean, layers);
        assert!(rates.iter().zip(expected).all(|(rate, expected)| (rate - expected).abs() < 1e-9), "{rates:?}");
    }

    #[test]
    fn four_times_the_cost_per_weight_earns_one_bit() {
        check(4.0, &[(100, 4.0), (300, 3.0)], &[4.75, 3.75]);
    }

    #[test]
    fn limits_hold_and_the_mean_is_kept() {
        check(3.0, &[(1, 1e9), (1, 0.0), (3, 1.0)], &[4.5, 2.25, 2.75]);
        check(8.0, &[(1, 1e9), (1, 1.0)], &[8.0, 8.0]);
        check(1.0, &[(1, 1e9), (1, 1.0)], &[1.0, 1.0]);
        check(2.0, &[(1, 0.0), (5, f64::NAN)], &[2.0, 2.0]);
    }
}
