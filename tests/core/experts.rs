//! Mixtures of experts on every kernel that this CPU can run.

use rand::Rng;
use watersic::cpu::{CpuExperts, Kernel, Repacker};
use watersic::half::{bf16, f16};
use watersic::{Activation, ActivationBits, Batch, Codebook, Expert};

use crate::common::experts::{ACTIVATIONS, Mixture, Routes};
use crate::common::*;

const TOLERANCE: f64 = 2e-3;

fn forward(experts: &CpuExperts<'_>, x: &[f32], (ids, weights): &Routes) -> watersic::Result<Vec<f32>> {
    let mut y = vec![f32::NAN; x.len()];
    experts.forward(Batch::new(x.len() / experts.features()), x, ids, weights, &mut y).map(|()| y)
}

#[track_caller]
fn check(mixture: &Mixture, tokens: usize, chosen: usize) {
    let (x, routes) = (mixture.tokens(1, tokens), mixture.routes(2, tokens * chosen));
    let expected = mixture.exact(&x, &routes);
    for kernel in Kernel::available() {
        let experts = CpuExperts::with_kernel(&mixture.borrowed(), mixture.activation, kernel).unwrap();
        let case = format!("{kernel}, {:?}, {tokens} x {chosen}", mixture.activation);
        assert_tokens_close(&forward(&experts, &x, &routes).unwrap(), &expected, mixture.features, TOLERANCE, &case);
    }
}

#[test]
fn activations_can_have_8_bits() {
    let mixture = Mixture::new(Codebook::Trellis, 3, [100, 70], true);
    let (x, (ids, weights)) = (mixture.tokens(1, 20), mixture.routes(2, 40));
    let (experts, mut y) = (CpuExperts::new(&mixture.borrowed(), mixture.activation).unwrap(), vec![0.0; x.len()]);
    experts.forward(Batch::new(20).activations(ActivationBits::Eight), &x, &ids, &weights, &mut y).unwrap();
    let error = relative_error(&y, &forward(&experts, &x, &(ids, weights)).unwrap());
    assert!(error < 3e-2 && (error > 0.0) == has_byte_kernel(), "{error}");
}

#[test]
fn any_tokens_and_routes() {
    for codebook in CODEBOOKS {
        let mixture = Mixture::new(codebook, 5, [100, 70], true);
        [(1, 0), (1, 1), (1, 8), (16, 2), (300, 3)]
            .into_iter()
            .for_each(|(tokens, chosen)| check(&mixture, tokens, chosen));
    }
    check(&Mixture::new(Codebook::Int, 3, [20, 12], true), 3000, 3);
}

#[test]
fn every_activation_with_a_gate_and_without() {
    for (activation, is_gated) in ACTIVATIONS.into_iter().flat_map(|one| [(one, true), (one, false)]) {
        check(&Mixture { activation, ..Mixture::new(Codebook::Trellis, 4, [70, 90], is_gated) }, 5, 2);
    }
}

#[test]
fn strided_rows_of_other_types_keep_their_gaps_and_a_nan_spoils_one_token() {
    let mixture = Mixture::new(Codebook::Int, 4, [60, 40], true);
    let experts = CpuExperts::new(&mixture.borrowed(), Activation::Silu).unwrap();
    let (x, routes): (Vec<_>, _) =
        (mixture.tokens(1, 3).into_iter().map(bf16::from_f32).collect(), mixture.routes(2, 3));
    let expected = mixture.exact(&x.iter().map(|value| value.to_f32()).collect::<Vec<_>>(), &routes);
    let mut spaced: Vec<bf16> = x.chunks(60).flat_map(|row| [row, &[bf16::NAN; 3]].concat()).collect();
    spaced[2 * 63] = bf16::NAN;
    let mut y = vec![f16::MAX; 3 * 61];
    experts.forward(Batch::new(3).x_stride(63).y_stride(61), &spaced, &routes.0, &routes.1, &mut y).unwrap();
    for token in 0..2 {
        assert_tokens_close(&y[61 * token..][..60], &expected[60 * token..][..60], 60, TOLERANCE, "strided");
    }
    assert!(y[2 * 61].is_nan() && y.chunks(61).all(|row| row[60] == f16::MAX));
}

#[test]
fn a_copy_of_the_image_gives_the_same_bits_and_damage_no_panic() {
    let mixture = Mixture::new(Codebook::Trellis, 3, [70, 40], true);
    let own = CpuExperts::new(&mixture.borrowed(), Activation::Silu).unwrap();
    let (x, routes, length) = (mixture.tokens(1, 4), mixture.routes(2, 12), own.image().len());
    let mut memory = vec![0; length + Repacker::ALIGNMENT];
    let start = memory.as_ptr().align_offset(Repacker::ALIGNMENT);
    let image = &mut memory[start..][..length];
    image.copy_from_slice(own.image());
    let run = |image: &[u8]| forward(&CpuExperts::borrowing(image)?, &x, &routes);
    assert_eq!(run(image).unwrap(), forward(&own, &x, &routes).unwrap());
    assert!(run(&image[..length / 2]).is_err() && run(&image[..7]).is_err() && run(&image[64..]).is_err());

    let (mut rng, mut refused) = (rng(3), 0);
    for place in 0..400 {
        let before = std::mem::replace(&mut image[place], rng.random());
        refused += usize::from(run(image).is_err());
        image[place] = before;
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn wrong_sets_and_calls_are_named() {
    let [up, down] = [(8, 12), (12, 8)].map(|(n, k)| random_layer(1, Codebook::Int, n, k, &[4]));
    let good = Expert::new(None, &up, &down);
    let refusal = |experts: &[Expert<'_>]| CpuExperts::new(experts, Activation::Silu).unwrap_err();
    assert_mentions(refusal(&[]), &["at least one"]);
    assert_mentions(refusal(&[good, Expert::new(None, &up, &up)]), &["expert 1", "down", "[8, 12]", "[12, 8]"]);
    assert_mentions(refusal(&[good, Expert::new(Some(&up), &up, &down)]), &["expert 1", "gate"]);
    assert_mentions(refusal(&[good.biases(Some(&[0.0; 16]), None)]), &["inner bias", "16", "8"]);
    let clamped = Activation::ClampedSilu { slope: 1.0, limit: f32::NAN, offset: 0.0 };
    assert_mentions(CpuExperts::new(&[good], clamped).unwrap_err(), &["positive limit"]);

    let experts = CpuExperts::new(&[good], Activation::Silu).unwrap();
    assert_mentions(
        forward(&experts, &[0.0; 24], &(vec![0; 3], vec![1.0; 3])).unwrap_err(),
        &["3 expert ids", "2 tokens"],
    );
    assert_mentions(forward(&experts, &[0.0; 24], &(vec![0; 2], vec![1.0; 4])).unwrap_err(), &["4 weights"]);
}

#[test]
#[cfg(feature = "cli")]
fn the_command_times_a_layer_of_experts() {
    let folder = tempfile::tempdir().unwrap();
    let (report, _) =
        succeeds(&mut watersic(folder.path(), "bench --experts 2/9 --shape 64x128 --working-set 1 --json"));
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert!(report["experts"] == serde_json::json!([2, 9]) && report["seconds"].as_f64().unwrap() > 0.0);
    assert_mentions(fails(&mut watersic(folder.path(), "bench --experts 9/2")), &["8/128"]);
    assert_mentions(fails(&mut watersic(folder.path(), "bench --experts 1/2 --shape 8+8x8")), &["one layer"]);
}
