//! Damaged and hostile files give errors, never panics, wrong weights or huge allocations.

use std::fs;

use rand::Rng;
use watersic::cpu::CpuLayer;
use watersic::format::{PackedFile, Tensor};
use watersic::{ErrorKind, PackedLayer};

use crate::common::*;
use crate::format::golden;

type Contents = (Vec<(String, PackedLayer)>, Vec<(String, Tensor)>);

fn load(bytes: &[u8]) -> watersic::Result<Contents> {
    let stored = tempfile::NamedTempFile::new().unwrap();
    fs::write(&stored, bytes).unwrap();
    let file = PackedFile::open(&stored)?;
    let layers =
        file.layer_names().map(|name| Ok((name.into(), file.layer(name)?))).collect::<watersic::Result<_>>()?;
    let dense =
        file.tensor_names().map(|name| Ok((name.into(), file.tensor(name)?))).collect::<watersic::Result<_>>()?;
    Ok((layers, dense))
}

fn replace(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let at = bytes.windows(old.len()).position(|window| window == old.as_bytes()).unwrap();
    [&bytes[..at], new.as_bytes(), &bytes[at + old.len()..]].concat()
}

#[test]
fn no_flipped_bit_changes_what_is_loaded() {
    let original = fs::read(golden("layers.safetensors")).unwrap();
    let (expected, data_start) = (load(&original).unwrap(), 8 + u64::from_le_bytes(original[..8].try_into().unwrap()));
    let in_header = 0..8 * data_start as usize;
    for bit in in_header.clone().chain((in_header.end..8 * original.len()).step_by(13)) {
        let mut damaged = original.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        // A few header bits, such as those of the `format` tag, carry nothing that is loaded.
        if let Ok(loaded) = load(&damaged) {
            assert!(in_header.contains(&bit) && loaded == expected, "bit {bit} went unnoticed");
        }
    }
}

#[test]
fn truncation_is_named() {
    let original = fs::read(golden("layers.safetensors")).unwrap();
    for length in (0..20).chain((20..original.len()).step_by(97)).chain([original.len() - 1]) {
        assert_mentions(load(&original[..length]).unwrap_err(), &["truncated"]);
    }
}

#[test]
fn other_kinds_of_file_are_named() {
    assert_mentions(load(b"version https://git-lfs.github.com/spec/v1\noid sha256:00").unwrap_err(), &["Git LFS"]);
    assert_mentions(load(b"PK\x03\x04 and so on").unwrap_err(), &["PyTorch"]);
    assert_mentions(load(&fs::read(golden("layers.dense.safetensors")).unwrap()).unwrap_err(), &["not a packed file"]);
}

#[test]
fn a_newer_version_asks_for_an_upgrade() {
    let file = replace(&fs::read(golden("layers.safetensors")).unwrap(), r#"version":"1""#, r#"version":"2""#);
    let mut body = spec::random_record(0, CODEBOOKS[0], 4, 4, &[2]);
    body.truncate(body.len() - 4);
    body[4] = 2;
    for error in [load(&file).unwrap_err(), PackedLayer::from_bytes(spec::seal(body)).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert_mentions(error, &["version 2", "upgrade"]);
    }
}

#[test]
fn absurd_sizes_are_refused() {
    let file = |header: &str| [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &[0; 8]].concat();
    let huge = file(r#"{"a.weight":{"dtype":"U8","shape":[4611686018427387904,8],"data_offsets":[0,8]}}"#);
    let far = file(r#"{"a":{"dtype":"U8","shape":[18446744073709551615],"data_offsets":[0,18446744073709551615]}}"#);
    let wrapping = file(r#"{"a":{"dtype":"U8","shape":[2305843009213693951],"data_offsets":[0,2305843009213693951]}}"#);
    for bytes in [huge, far, wrapping, [0xff; 64].into()] {
        assert_eq!(load(&bytes).unwrap_err().kind(), ErrorKind::Corrupt);
    }
    // Valid, and six megabytes, but sixteen terabytes when dense.
    let (n, k) = (PackedLayer::MAX_OUT_FEATURES, PackedLayer::MAX_IN_FEATURES);
    let layer = random_layer(0, CODEBOOKS[0], n, k, &[0]);
    assert_eq!(layer.dequantize().unwrap_err().kind(), ErrorKind::OutOfMemory);
}

/// Mutations with a fresh checksum, so that they reach the validation behind it.
#[test]
fn fuzzed_records_are_refused_or_usable() {
    let (mut rng, mut accepted) = (rng(0), 0);
    for round in 0..20_000 {
        let (n, k) = (rng.random_range(1..130), rng.random_range(1..12));
        let mut body = spec::random_record(round, CODEBOOKS[round as usize % CODEBOOKS.len()], n, k, &EVERY_WIDTH);
        body.truncate(body.len() - 4);
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..body.len().min(24 + 2 * k + 4));
            body[at] = [0, 0xff, body[at].wrapping_add(1), rng.random()][rng.random_range(0..4)];
        }
        if rng.random_ratio(1, 10) {
            body.resize(rng.random_range(0..body.len() + 16), 0);
        }
        if let Ok(layer) = PackedLayer::from_bytes(spec::seal(body)) {
            let (n, k) = (layer.out_features(), layer.in_features());
            assert_eq!(layer.slice_inputs(k - 1..k).unwrap().dequantize().unwrap().len(), n);
            CpuLayer::new(&layer).unwrap().matmul(&vec![1.0_f32; k], None, &mut vec![0.0_f32; n]).unwrap();
            accepted += 1;
        }
    }
    assert!((1000..15_000).contains(&accepted), "{accepted} accepted: the mutations miss one side");
}
