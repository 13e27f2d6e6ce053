//! The format against its specification and its golden files; slicing; saving.

use std::fs;
use std::path::{Path, PathBuf};

use watersic::cpu::{CpuLayer, Kernel};
use watersic::format::{FileWriter, PackedFile, Tensor, TensorFile};
use watersic::{Codebook, PackedLayer};

use crate::common::*;

pub fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1").join(name)
}

#[test]
fn dequantize_follows_the_specification() {
    for codebook in CODEBOOKS {
        let whole = random_layer(1, codebook, 150, 70, &EVERY_WIDTH);
        for layer in [whole.slice_outputs(70..140).unwrap(), whole] {
            assert!(relative_error(&layer.dequantize().unwrap(), &spec::decode(layer.as_bytes())) < 1e-7);
        }
    }
}

#[test]
fn golden_files_of_version_1_decode_to_their_weights() {
    let packed = PackedFile::open(golden("layers.safetensors")).unwrap();
    let dense = TensorFile::open(golden("layers.dense.safetensors")).unwrap();
    assert_eq!(packed.layer_names().collect::<Vec<_>>(), ["int", "sliced", "trellis"]);
    let mut rewritten = FileWriter::new();
    for name in packed.layer_names() {
        let layer = packed.layer(name).unwrap();
        let expected = dense.tensor(&format!("{name}.weight")).unwrap().to_f32().unwrap();
        assert!(relative_error(&layer.dequantize().unwrap(), &expected) < 1e-7);
        assert!(relative_error(&spec::decode(layer.as_bytes()), &expected) < 1e-7);
        let widths = layer.channel_widths();
        assert!(EVERY_WIDTH.iter().all(|width| widths.contains(width)) && widths.iter().any(|&width| width > 8));
        rewritten.add_layer(name, &layer).unwrap();
    }
    rewritten.add_tensor("int.bias", packed.tensor("int.bias").unwrap()).unwrap();
    let folder = tempfile::tempdir().unwrap();
    rewritten.save_packed(folder.path().join("again")).unwrap();
    assert_eq!(fs::read(folder.path().join("again")).unwrap(), fs::read(golden("layers.safetensors")).unwrap());
}

#[test]
fn the_golden_window_layer_decodes_to_its_weights() {
    let file = PackedFile::open(golden("../window/layer.safetensors")).unwrap();
    let (layer, expected) = (file.layer("window").unwrap(), file.tensor("dense").unwrap().to_f32().unwrap());
    assert_eq!(layer.codebook(), Codebook::Window);
    assert!(EVERY_WIDTH.iter().all(|width| layer.channel_widths().contains(width)));
    assert!(relative_error(&layer.dequantize().unwrap(), &expected) < 1e-7);
    assert!(relative_error(&spec::decode(layer.as_bytes()), &expected) < 1e-7);
}

#[test]
fn a_file_saved_again_by_another_tool_opens() {
    let (original, file) = (fs::read(golden("layers.safetensors")).unwrap(), tempfile::NamedTempFile::new().unwrap());
    let tensors = safetensors::SafeTensors::deserialize(&original).unwrap().tensors();
    fs::write(&file, safetensors::serialize(tensors, None).unwrap()).unwrap();
    let [again, packed] = [file.path(), &golden("layers.safetensors")].map(|path| PackedFile::open(path).unwrap());
    assert_eq!(again.layer("int").unwrap(), packed.layer("int").unwrap());
    assert_eq!(again.bias("int").unwrap().unwrap().len(), 70);
}

#[test]
fn slices_hold_exactly_their_part_of_the_weights() {
    let layer = random_layer(2, Codebook::Trellis, 200, 90, &EVERY_WIDTH);
    let weights = layer.dequantize().unwrap();
    for (rows, channels) in [(0..200, 0..90), (64..128, 5..6), (1..2, 0..45), (63..129, 45..90), (199..200, 89..90)] {
        let slice = layer.slice_outputs(rows.clone()).unwrap().slice_inputs(channels.clone()).unwrap();
        let expected: Vec<f32> = rows.flat_map(|row| weights[row * 90..][channels.clone()].to_vec()).collect();
        assert_eq!(PackedLayer::from_bytes(slice.as_bytes().to_vec()).unwrap().dequantize().unwrap(), expected);
    }
    let twice = layer.slice_outputs(30..190).unwrap().slice_outputs(50..150).unwrap();
    assert_eq!(twice, layer.slice_outputs(80..180).unwrap());
    assert_mentions(layer.slice_outputs(100..201).unwrap_err(), &["100..201", "200 outputs"]);
    assert_mentions(layer.slice_inputs(5..5).unwrap_err(), &["non-empty"]);
}

#[test]
fn tensor_parallel_shards_add_up_or_concatenate_to_the_whole() {
    let product = |layer: PackedLayer, x: &[f32], kernel| {
        let mut y = vec![0.0_f32; layer.out_features()];
        CpuLayer::with_kernel(&layer, kernel).unwrap().matmul(x, None, &mut y).unwrap();
        y
    };
    let (long, quarter) = (29568, 7392);
    let shards = || (0..4).map(|rank| rank * quarter..(rank + 1) * quarter);
    let down = random_layer(3, Codebook::Trellis, 64, long, &EVERY_WIDTH);
    let up = random_layer(4, Codebook::Int, long, 64, &EVERY_WIDTH);
    let x = gaussian(5, long);
    for kernel in Kernel::available() {
        let parts: Vec<_> =
            shards().map(|part| product(down.slice_inputs(part.clone()).unwrap(), &x[part], kernel)).collect();
        let sum: Vec<f32> = (0..64).map(|j| parts.iter().map(|part| part[j]).sum()).collect();
        assert_tokens_close(&sum, &exact_product(&down, &x, None), 64, 1e-3, "row parallel");
        let joined: Vec<f32> =
            shards().flat_map(|part| product(up.slice_outputs(part).unwrap(), &x[..64], kernel)).collect();
        assert_eq!(joined, product(up.clone(), &x[..64], kernel));
    }
}

#[test]
fn the_writer_refuses_clashes_and_leaves_nothing_behind() {
    let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
    let tensor = Tensor::new(&[1], &[1.0_f32]).unwrap();
    writer.add_tensor("a", tensor.clone()).unwrap();
    assert_mentions(writer.add_tensor("a", tensor.clone()).unwrap_err(), &["already"]);
    assert_mentions(writer.add_tensor("__metadata__", tensor).unwrap_err(), &["reserved"]);
    assert_mentions(writer.save_packed(folder.path()).unwrap_err(), &["not a regular file"]);
    assert_mentions(writer.save_packed(folder.path().join("no/such")).unwrap_err(), &["no/such"]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
