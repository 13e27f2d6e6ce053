//! Bytes that decode again, and what they cost.

use rand::Rng;
use watersic::ErrorKind;
use watersic::encode::Covariance;
use watersic::theory::{Constellation, Problem, Quantized, Scheme, Shaping};

use crate::common::*;
use crate::dense::*;

const SHAPINGS: [Shaping; 3] = [Shaping::Rectangular, Shaping::Coset, Shaping::Entropy];

/// These integers, [N, K], as codes.
fn codes(values: &[f32], k: usize) -> Quantized {
    Problem::new(values, &Covariance::new(k).unwrap()).unwrap().quantize(&Scheme::round_to_nearest(), 1.0).unwrap()
}

#[test]
fn every_scheme_and_shaping_decodes_exactly() {
    let fp = |constellation| Scheme::watersic().constellation(constellation);
    let schemes =
        [Scheme::watersic(), Scheme::gptq(), Scheme::trellis(), fp(Constellation::Fp8), fp(Constellation::Fp4)];
    for (n, k) in [(1, 1), (7, 3), (63, 5), (65, 2), (1100, 9)] {
        let (mut weights, covariance) = (gaussian(1, n * k), covariance(k));
        weights[n * k / 2] *= 30.0;
        for problem in [Problem::new(&weights, &covariance), Problem::rotated(&weights, &covariance, u64::MAX)] {
            let problem = problem.unwrap();
            for (scheme, step) in schemes.iter().flat_map(|s| [1e-5, 0.01, 0.3, 2.5, 1e3].map(|step| (s, step))) {
                let quantized = problem.quantize(scheme, step).unwrap();
                for shaping in SHAPINGS {
                    let decoded = Quantized::from_bytes(&quantized.to_bytes(shaping)).unwrap();
                    assert_eq!(decoded, quantized, "{scheme:?} with {shaping:?}");
                }
            }
        }
    }
    let extremes = codes(&[67_108_864.0, -67_108_864.0].repeat(8), 1);
    SHAPINGS
        .iter()
        .for_each(|&shaping| assert_eq!(Quantized::from_bytes(&extremes.to_bytes(shaping)).unwrap(), extremes));
}

#[test]
fn a_rectangle_costs_the_log_of_its_side() {
    let (n, limits, mut rng) = (4096, [0, 1, 5, 1000], rng(1));
    let mut values: Vec<f32> = (0..n).flat_map(|_| limits.map(|q| rng.random_range(-q..=q) as f32)).collect();
    values[3] = -1000.0;
    let quantized = codes(&values, 4);
    let rates = quantized.channel_rates(Shaping::Rectangular);
    rates.iter().zip(limits).for_each(|(&rate, q)| assert_near(rate, f64::from(1 + 2 * q).log2(), 0.01));
    let header = quantized.to_bytes(Shaping::Rectangular).len() as f64 - rates.iter().sum::<f64>() * n as f64 / 8.0;
    assert!((16.0..32.0).contains(&header), "{header}");
}

#[test]
fn a_coset_costs_the_log_of_the_least_lattice_that_holds_it() {
    // Half of a shortest vector of 2m·E8 is on the boundary of its cell, so it needs the next scale.
    let (pair, spread) = ([5.0, -5.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0], [3.0, -3.0, 3.0, 3.0, 3.0, 3.0, -3.0, 3.0]);
    let (odd, single) = ([3.0, -3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0], [9.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    for (block, m) in [(pair, 6.0_f64), (spread, 7.0), (odd, 5.0), (single, 5.0)] {
        let quantized = codes(&block.repeat(512), 1);
        assert_near(quantized.channel_rates(Shaping::Coset)[0], (2.0 * m).log2(), 0.01);
        assert_eq!(Quantized::from_bytes(&quantized.to_bytes(Shaping::Coset)).unwrap(), quantized);
    }
}

#[test]
fn entropy_coding_learns_a_distribution_that_is_not_gaussian() {
    let mut rng = rng(1);
    let values: Vec<f32> = (0..512 * 256).map(|_| [-9.0, -2.0, 2.0, 9.0][rng.random_range(0..4)]).collect();
    let bytes = codes(&values, 256).to_bytes(Shaping::Entropy);
    assert!((2.0..2.05).contains(&(8.0 * bytes.len() as f64 / values.len() as f64)), "{}", bytes.len());
}

#[test]
fn damaged_bytes_are_refused() {
    let (weights, covariance) = (gaussian(1, 70 * 3), covariance(3));
    let quantized = Problem::new(&weights, &covariance).unwrap().quantize(&Scheme::trellis(), 0.2).unwrap();
    for shaping in SHAPINGS {
        let bytes = quantized.to_bytes(shaping);
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x10;
            for damaged in [&bytes[..at], &flipped] {
                assert_eq!(Quantized::from_bytes(damaged).unwrap_err().kind(), ErrorKind::Corrupt);
            }
            // With a matching checksum, damage past the shape gives an error or other codes, and never a panic.
            if (12..bytes.len() - 12).contains(&at) {
                let (body, sum) = flipped.split_last_chunk_mut().unwrap();
                *sum = crc32fast::hash(body).to_le_bytes();
                assert_ne!(Quantized::from_bytes(&flipped).ok().as_ref(), Some(&quantized));
            }
        }
    }
}
