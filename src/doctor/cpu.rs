//! The CPU's kernels, against the plain reference.

use super::compare::{
    EXPERT_TOLERANCE, Mixture, PRODUCT_TOLERANCE, Tally, WEIGHT_TOLERANCE, cpu_product, inputs, mixed_layer,
};
use super::model::Own;
use super::worker::{Check, Verdict, announce_slow};
use crate::cpu::{CpuLayer, Kernel};
use crate::{Activation, Codebook, FloatType, PackedLayer, Result};

/// A token, a batch and a prompt take different loops.
const TOKENS: [usize; 3] = [1, 5, 70];

pub fn checks() -> Vec<Check<'static>> {
    let kernels = Kernel::available().into_iter().filter(|&kernel| kernel != Kernel::Reference);
    let of_kernel = |kernel| {
        Codebook::ALL.map(|codebook| Check::new(format!("{kernel}, {codebook}"), move || check(kernel, codebook)))
    };
    kernels.flat_map(of_kernel).collect()
}

fn check(kernel: Kernel, codebook: Codebook) -> Result<Verdict> {
    let (mut tally, layers) = (Tally::default(), Mixture::layers(codebook, 3, (130, 200))?);
    products(&mut tally, kernel, &[&layers[0], &mixed_layer(9, codebook, 33, 200)?])?;
    experts(&mut tally, kernel, &layers)?;

    announce_slow("a lookup");
    let (weights, mut rows) = (layers[0].dequantize()?, vec![0.0_f32; 2 * 200]);
    CpuLayer::with_kernel(&layers[0], kernel)?.lookup(&[128, 129], &mut rows)?;
    tally.compare((&rows, &weights[128 * 200..]), 200, WEIGHT_TOLERANCE, FloatType::F32)?;
    tally.verdict()
}

pub fn check_own(own: &Own) -> Result<Verdict> {
    let mut tally = Tally::default();
    match own {
        Own::Group(layers) => products(&mut tally, Kernel::best(), &Vec::from_iter(layers))?,
        Own::Experts(layers) => experts(&mut tally, Kernel::best(), layers)?,
    }
    tally.verdict()
}

fn products(tally: &mut Tally, kernel: Kernel, layers: &[&PackedLayer]) -> Result<()> {
    let (n, k) = (layers.iter().map(|layer| layer.out_features()).sum(), layers[0].in_features());
    for tokens in TOKENS {
        announce_slow(format_args!("{n} x {k}, {tokens} tokens"));
        let x = inputs(tokens * k, FloatType::F32)?;
        let [found, expected] = [kernel, Kernel::Reference].map(|kernel| cpu_product(kernel, layers, &x, None));
        tally.compare((&found?, &expected?), n, PRODUCT_TOLERANCE, FloatType::F32)?;
    }
    Ok(())
}

fn experts(tally: &mut Tally, kernel: Kernel, layers: &[PackedLayer]) -> Result<()> {
    let mixture = Mixture::new(layers, TOKENS[1], 2);
    announce_slow(format_args!("{} experts, {} tokens", mixture.experts.len(), mixture.tokens));
    let x = inputs(mixture.tokens * mixture.features(), FloatType::F32)?;
    let [found, expected] = [kernel, Kernel::Reference].map(|kernel| mixture.on_cpu(kernel, Activation::Silu, &x));
    tally.compare((&found?, &expected?), mixture.features(), EXPERT_TOLERANCE, FloatType::F32)
}
