//! The packed layer as a candle module.

use candle_core::{DType, Device, Module, Tensor};
use watersic::Codebook;
use watersic::candle::PackedLinear;
use watersic::format::{self, FileWriter, PackedFile};

use crate::common::*;

const N: usize = 70;
const K: usize = 48;

fn values(tensor: &Tensor) -> Vec<f32> {
    tensor.to_dtype(DType::F32).unwrap().flatten_all().unwrap().to_vec1().unwrap()
}

#[test]
fn every_layout_and_type_gives_the_exact_product() {
    let (layer, bias) = (random_layer(1, Codebook::Trellis, N, K, &[2, 3, 4, 5]), gaussian(2, N));
    let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
    writer.add_layer("a", &layer).unwrap();
    writer.add_tensor("a.bias", format::Tensor::new(&[N], &bias).unwrap()).unwrap();
    writer.save_packed(folder.path().join("file")).unwrap();
    let linear = PackedLinear::load(&PackedFile::open(folder.path().join("file")).unwrap(), "a").unwrap();

    for (dtype, tolerance) in [(DType::F32, 1e-3), (DType::F16, 2e-3), (DType::BF16, 1e-2)] {
        let whole =
            Tensor::from_vec(gaussian(3, 3 * K * 2 * K), (3, K, 2 * K), &Device::Cpu).unwrap().to_dtype(dtype).unwrap();
        let strided = whole.narrow(2, 5, K).unwrap();
        let one = strided.get(1).unwrap().get(2).unwrap();
        for x in [
            strided.contiguous().unwrap(),
            strided.narrow(1, 3, 4).unwrap(),
            strided.narrow(1, 7, 1).unwrap(),
            strided.transpose(0, 1).unwrap(),
            strided.transpose(1, 2).unwrap(),
            one.broadcast_left(4).unwrap(),
            one,
            strided,
        ] {
            let y = linear.forward(&x).unwrap();
            assert_eq!((y.dims(), y.dtype()), (&[&x.dims()[..x.rank() - 1], &[N]].concat()[..], dtype));
            let expected = exact_product(&layer, &values(&x), Some(&bias));
            assert_tokens_close(&values(&y), &expected, N, tolerance, &format!("{dtype:?} {:?}", x.layout()));
        }
    }
    assert_eq!(linear.forward(&Tensor::zeros((0, K), DType::F32, &Device::Cpu).unwrap()).unwrap().dims(), [0, N]);
}

#[test]
fn wrong_inputs_are_named() {
    let linear = PackedLinear::new(&random_layer(1, Codebook::Int, N, K, &[4])).unwrap();
    let refusal =
        |shape: &[usize], dtype| linear.forward(&Tensor::zeros(shape, dtype, &Device::Cpu).unwrap()).unwrap_err();
    assert_mentions(refusal(&[2, 47], DType::F32), &["[2, 47]", "48"]);
    assert_mentions(refusal(&[], DType::F32), &["[]"]);
    assert_mentions(refusal(&[2, K], DType::F64), &["F64", "f32"]);
    assert_mentions(linear.with_bias(&[0.0; 3]).unwrap_err(), &["3 values", "70"]);
}

#[test]
fn the_gradient_reaches_the_input() {
    let layer = random_layer(1, Codebook::Trellis, N, K, &[3, 4]);
    let x = candle_core::Var::ones((2, 3, K), DType::F32, &Device::Cpu).unwrap();
    let gradients = PackedLinear::new(&layer).unwrap().forward(&x).unwrap().sum_all().unwrap().backward().unwrap();
    let weights = layer.dequantize().unwrap();
    let sums: Vec<f32> = (0..K).map(|column| weights.iter().skip(column).step_by(K).sum()).collect();
    assert!(relative_error(&values(gradients.get(&x).unwrap()), &sums.repeat(6)) < 1e-4);
}
