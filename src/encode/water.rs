//! Reverse waterfilling over independent Gaussian components.

/// The water level at which the components' mean rate is `rate` bits. It is zero if no variance is positive.
pub(crate) fn level(variances: &[f64], rate: f64) -> f64 {
    let mut logs: Vec<f64> = variances.iter().filter(|&&variance| variance > 0.0).map(|v| v.log2()).collect();
    logs.sort_by(|a, b| b.total_cmp(a));
    // With the `count` largest components above water, the level is their geometric mean less the bits to spend.
    let mut sum = -2.0 * rate * variances.len() as f64;
    for (index, log) in logs.iter().enumerate() {
        sum += log;
        let level = sum / (index + 1) as f64;
        if logs.get(index + 1).is_none_or(|&next| next <= level) {
            return level.exp2();
        }
    }
    0.0
}

/// The least mean distortion per component at a mean rate of `rate` bits.
pub(crate) fn distortion(variances: &[f64], rate: f64) -> f64 {
    let level = level(variances, rate);
    variances.iter().map(|variance| variance.clamp(0.0, level)).sum::<f64>() / variances.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn components_under_water_get_no_bits() {
        assert_eq!(level(&[16.0, 4.0], 2.0), 0.5);
        assert_eq!(level(&[16.0, 0.5, 0.0, -1e-9], 0.5), 1.0);
        assert_eq!(distortion(&[16.0, 0.5, 0.0, -1e-9], 0.5), 1.5 / 4.0);
        assert_eq!(level(&[0.0], 1.0), 0.0);
    }
}
