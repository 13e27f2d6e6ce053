//! The packed linear module.

use candle_core::{DType, Device, Module, Tensor, Var};
use watersic::Codebook;
use watersic::candle::PackedLinear;
use watersic::format::{self, FileWriter, PackedFile};

use crate::common::*;
use crate::{TYPES, tensor, values};

const N: usize = 70;
const K: usize = 48;

pub fn every_layout_and_type_gives_the_exact_product(device: &Device) {
    let (layer, bias) = (random_layer(1, Codebook::Trellis, N, K, &[2, 3, 4, 5]), gaussian(2, N));
    let linear = if device.is_cpu() {
        let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
        writer.add_layer("a", &layer).unwrap();
        writer.add_tensor("a.bias", format::Tensor::new(&[N], &bias).unwrap()).unwrap();
        writer.save_packed(folder.path().join("file")).unwrap();
        PackedLinear::load(&PackedFile::open(folder.path().join("file")).unwrap(), "a").unwrap()
    } else {
        PackedLinear::group(&[&layer], device).unwrap().with_bias(&bias).unwrap()
    };

    for (dtype, tolerance) in TYPES {
        let strided = tensor(&gaussian(3, 2 * K * 2 * K), &[2, K, 2 * K], dtype, device).narrow(2, 5, K).unwrap();
        let one = strided.get(1).unwrap().get(2).unwrap();
        for x in [
            strided.narrow(1, 3, 4).unwrap().contiguous().unwrap(),
            strided.narrow(1, 3, 4).unwrap(),
            strided.narrow(1, 7, 1).unwrap(),
            strided.narrow(1, 0, 3).unwrap().transpose(0, 1).unwrap(),
            strided.transpose(1, 2).unwrap().narrow(1, 0, 3).unwrap(),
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
    let none = Tensor::zeros((1, K), DType::F32, device).unwrap().narrow(0, 0, 0).unwrap();
    assert_eq!(linear.forward(&none).unwrap().dims(), [0, N]);
}

pub fn wrong_inputs_are_named(device: &Device) {
    let linear = PackedLinear::group(&[&random_layer(1, Codebook::Int, N, K, &[4])], device).unwrap();
    let refusal = |shape: &[usize], dtype| linear.forward(&Tensor::zeros(shape, dtype, device).unwrap()).unwrap_err();
    assert_mentions(refusal(&[2, 47], DType::F32), &["[2, 47]", "48"]);
    assert_mentions(refusal(&[], DType::F32), &["[]"]);
    assert_mentions(refusal(&[2, K], DType::F64), &["F64", "f32"]);
    assert_mentions(linear.with_bias(&[0.0; 3]).unwrap_err(), &["3 values", "70"]);
}

pub fn the_gradient_reaches_the_input(device: &Device) {
    let layer = random_layer(1, Codebook::Trellis, N, K, &[3, 4]);
    let x = Var::from_tensor(&tensor(&[1.0; 6 * K], &[2, 3, K], DType::F32, device)).unwrap();
    let y = PackedLinear::group(&[&layer], device).unwrap().forward(&x).unwrap();
    let (gradients, weights) = (y.sum_all().unwrap().backward().unwrap(), layer.dequantize().unwrap());
    let sums: Vec<f32> = (0..K).map(|column| weights.iter().skip(column).step_by(K).sum()).collect();
    assert!(relative_error(&values(gradients.get(&x).unwrap()), &sums.repeat(6)) < 1e-3);
}
