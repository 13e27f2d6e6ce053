//! The packed embedding and the experts.

use candle_core::{DType, Device, Module, Tensor, Var};
use watersic::Codebook;
use watersic::candle::{PackedEmbedding, PackedExperts};

use crate::common::experts::Mixture;
use crate::common::*;
use crate::{TYPES, tensor, values};

pub fn an_embedding_gives_its_rows_and_serves_as_the_head(device: &Device) {
    let (layer, ids) = (random_layer(1, Codebook::Trellis, 130, 40, &[4, 6]), [129_u32, 0, 64, 64]);
    let dense = layer.dequantize().unwrap();
    let expected: Vec<f64> =
        ids.iter().flat_map(|&id| &dense[id as usize * 40..][..40]).map(|&one| one.into()).collect();
    for (dtype, tolerance) in TYPES {
        let table = PackedEmbedding::new(&layer, dtype, device).unwrap();
        let rows = table.forward(&Tensor::from_slice(&ids, (2, 2), device).unwrap()).unwrap();
        assert_eq!((rows.dims(), rows.dtype()), (&[2, 2, 40][..], dtype));
        assert_tokens_close(&values(&rows), &expected, 40, tolerance, "the rows");
        let x = gaussian(2, 40);
        let logits = table.as_linear().forward(&tensor(&x, &[40], DType::F32, device)).unwrap();
        assert_tokens_close(&values(&logits), &exact_product(&layer, &x, None), 130, 1e-3, "the head");

        assert_mentions(table.forward(&rows).unwrap_err(), &["integers"]);
        match table.forward(&Tensor::new(&[130_u32], device).unwrap()) {
            Ok(row) => assert!(device.is_cuda() && values(&row) == [0.0; 40]),
            Err(refusal) => assert_mentions(refusal, &["130", "out of range"]),
        }
    }
}

pub fn experts_take_ids_of_any_type_and_refuse_gradients(device: &Device) {
    let mixture = Mixture::new(Codebook::Trellis, 4, [48, 40], true);
    let experts = PackedExperts::new(&mixture.borrowed(), mixture.activation, device).unwrap();
    let (x, (ids, shares)) = (tensor(&mixture.tokens(1, 4), &[2, 2, 48], DType::F32, device), mixture.routes(2, 8));
    let (expected, shape) = (mixture.exact(&values(&x), &(ids.clone(), shares.clone())), [2, 2, 2]);
    let shares = tensor(&shares, &shape, DType::F32, device);
    let kinds = [
        Tensor::from_slice(&ids, &shape, device),
        Tensor::from_vec(ids.iter().map(|&id| id as u32).collect(), &shape, device),
        Tensor::from_vec(ids.iter().map(|&id| i64::from(id)).collect(), &shape, device),
    ];
    for ids in kinds.map(Result::unwrap) {
        let y = experts.forward(&x, &ids, &shares).unwrap();
        assert_tokens_close(&values(&y), &expected, 48, 3e-3, &format!("{:?}", ids.dtype()));
        assert_mentions(experts.forward(&x.get(0).unwrap(), &ids, &shares).unwrap_err(), &["[2, 48]", "[2, 2, 2]"]);
        let y = experts.forward(&Var::from_tensor(&x).unwrap(), &ids, &shares).unwrap();
        assert_mentions(y.backward().unwrap_err(), &["backward", "watersic-experts"]);
    }
    assert_mentions(experts.forward(&x, &shares, &shares).unwrap_err(), &["F32", "u32"]);
}
