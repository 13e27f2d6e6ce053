//! A check for each kernel of the catalog, against the CPU.

use super::rig::{Rig, address};
use crate::cuda::{CudaExperts, CudaLayer, Kernel, Kernels, Reader, Routes};
use crate::doctor::compare::{
    EXPERT_TOLERANCE, Mixture, PRODUCT_TOLERANCE, Tally, WEIGHT_TOLERANCE, cpu_product, inputs, mixed_layer,
};
use crate::doctor::model::Own;
use crate::doctor::worker::{Check, Verdict, announce, announce_slow};
use crate::error::ensure;
use crate::{Activation, Codebook, FloatType, PackedLayer, Result, cpu};

const TYPES: [FloatType; 3] = [FloatType::F16, FloatType::BF16, FloatType::F32];
/// The planner is asked which kernels it takes for up to so many tokens.
const MOST_TOKENS: usize = 300;
const ACTIVATIONS: [Activation; 5] = [
    Activation::Silu,
    Activation::Gelu,
    Activation::GeluTanh,
    Activation::SquaredRelu,
    Activation::ClampedSilu { slope: 1.702, limit: 1.0, offset: 1.0 },
];

pub fn checks(gpu: usize, quick: bool) -> Result<Vec<Check<'static>>> {
    let kernels = Kernels::of(&crate::cuda::context(gpu)?)?;
    Ok(kernels.list().map(|kernel| Check::new(kernel, move || Examination::new(gpu, quick)?.of(kernel))).collect())
}

pub fn check_own(gpu: usize, own: &Own, quick: bool) -> Result<Verdict> {
    let mut examination = Examination::new(gpu, quick)?;
    let token_counts: &[usize] = if quick { &[1, 20] } else { &[1, 8, 16, 30, 64, 200] };
    match own {
        Own::Group(layers) => {
            let layers = Vec::from_iter(layers);
            let layer = CudaLayer::group(&layers, examination.rig.stream.context())?;
            for (&tokens, float_type) in token_counts.iter().zip(TYPES.into_iter().cycle()) {
                examination.product(&layers, &layer, tokens, float_type)?;
            }
            layers.iter().try_for_each(|layer| examination.dequantize(layer, FloatType::F32))?;
        }
        Own::Experts(layers) => {
            for &tokens in token_counts {
                examination.experts(layers, tokens, Activation::Silu, FloatType::BF16)?;
            }
        }
    }
    examination.tally.verdict()
}

struct Examination {
    rig: Rig,
    quick: bool,
    tally: Tally,
}

impl Examination {
    fn new(gpu: usize, quick: bool) -> Result<Self> {
        Ok(Self { rig: Rig::new(gpu)?, quick, tally: Tally::default() })
    }

    fn of(mut self, kernel: Kernel) -> Result<Verdict> {
        let slice = |codebook| mixed_layer(3, codebook, 200, 300)?.slice_outputs(10..190);
        let small_set = |codebook| Mixture::layers(codebook, 4, (70, 200));
        match kernel {
            Kernel::Matmul(codebook, _) => self.products(kernel, codebook)?,
            Kernel::Prologue => self.products(kernel, Codebook::default())?,
            Kernel::Dequantize(codebook) => {
                TYPES.iter().try_for_each(|&own| self.dequantize(&slice(codebook)?, own))?
            }
            Kernel::Lookup(codebook) => TYPES.iter().try_for_each(|&own| self.lookup(&slice(codebook)?, own))?,
            Kernel::Experts(codebook) => {
                let layers = if self.quick { small_set(codebook) } else { Mixture::layers(codebook, 8, (768, 1024)) }?;
                for (tokens, float_type) in [1, 13, 40].into_iter().zip(TYPES) {
                    self.experts(&layers, tokens, Activation::Silu, float_type)?;
                }
            }
            Kernel::SortPairs => self.experts(&small_set(Codebook::Int)?, 150, Activation::Silu, FloatType::F16)?,
            Kernel::Activate => {
                let layers = small_set(Codebook::Int)?;
                ACTIVATIONS.iter().try_for_each(|&activation| self.experts(&layers, 3, activation, FloatType::F32))?;
            }
            Kernel::Combine => {
                let layers = small_set(Codebook::Int)?;
                TYPES.iter().try_for_each(|&own| self.experts(&layers, 3, Activation::Silu, own))?;
            }
            Kernel::Read => return self.read(),
        }
        self.tally.verdict()
    }

    /// The fewest and the most tokens for which the planner takes this kernel, and a count between them.
    fn products(&mut self, kernel: Kernel, codebook: Codebook) -> Result<()> {
        // A group with a slice, whose K is split; and a layer that fills any GPU.
        let small =
            vec![mixed_layer(1, codebook, 130, 520)?, mixed_layer(2, codebook, 100, 520)?.slice_outputs(33..70)?];
        let large = (!self.quick).then(|| mixed_layer(4, codebook, 6144, 2048)).transpose()?;
        for layers in std::iter::once(small).chain(large.map(|layer| vec![layer])) {
            let layers = Vec::from_iter(&layers);
            let layer = CudaLayer::group(&layers, self.rig.stream.context())?;
            let takes_it =
                |&tokens: &usize| layer.plan(tokens).is_ok_and(|plan| plan.kernels().any(|own| own == kernel));
            let counts = Vec::from_iter((1..=if self.quick { MOST_TOKENS / 2 } else { MOST_TOKENS }).filter(takes_it));
            let Some(last) = counts.len().checked_sub(1) else { continue };
            for (index, float_type) in [0, last / 2, last].into_iter().zip(TYPES) {
                self.product(&layers, &layer, counts[index], float_type)?;
            }
        }
        Ok(())
    }

    fn product(
        &mut self,
        layers: &[&PackedLayer],
        layer: &CudaLayer,
        tokens: usize,
        float_type: FloatType,
    ) -> Result<()> {
        let (rig, n, k) = (&self.rig, layer.out_features(), layer.in_features());
        announce_slow("the CPU's product");
        let (x, bias) = (inputs(tokens * k, float_type)?, inputs(n, FloatType::F32)?);
        let bias = Vec::from_iter(bias.iter().map(|value| 0.1 * value));
        let expected = cpu_product(cpu::Kernel::best(), layers, &x, Some(&bias))?;
        let (x, bias, y) =
            (rig.floats(&x, float_type)?, rig.floats(&bias, FloatType::F32)?, rig.poisoned(tokens * n, float_type)?);
        let scratch = rig.scratch(layer.plan(tokens)?.workspace_bytes())?;

        announce(format_args!("{n} x {k}, {tokens} tokens of {float_type:?}, by {}", layer.plan(tokens)?));
        // SAFETY: the buffers were just made for this call.
        unsafe { rig.multiply(layer, &rig.call(tokens, &x, &y, &scratch).bias(bias.address())) }?;
        self.tally.compare((&rig.download(&y)?, &expected), n, PRODUCT_TOLERANCE, float_type)
    }

    fn dequantize(&mut self, packed: &PackedLayer, float_type: FloatType) -> Result<()> {
        let (rig, n, k) = (&self.rig, packed.out_features(), packed.in_features());
        announce_slow("the CPU's weights");
        let (layer, expected) = (CudaLayer::new(packed, rig.stream.context())?, packed.dequantize()?);
        let dense = rig.poisoned(n * k, float_type)?;

        announce(format_args!("dequantizing {n} x {k} to {float_type:?}"));
        // SAFETY: the buffer was just made for this layer, on this stream.
        unsafe { layer.dequantize_raw(rig.handle(), dense.pointer()) }?;
        let found = rig.download(&dense)?;
        announce_slow(format_args!("comparing {n} x {k} in {float_type:?}"));
        self.tally.compare((&found, &expected), k, WEIGHT_TOLERANCE, float_type)
    }

    fn lookup(&mut self, packed: &PackedLayer, float_type: FloatType) -> Result<()> {
        let (rig, n, k) = (&self.rig, packed.out_features(), packed.in_features());
        let (layer, weights) = (CudaLayer::new(packed, rig.stream.context())?, packed.dequantize()?);
        let ids = [n - 1, 0, n / 2, n / 2, 54];
        let expected = ids.map(|id| &weights[id * k..][..k]).concat();
        let (ids, rows) = (rig.upload(&ids.map(|id| id as i64))?, rig.poisoned(expected.len(), float_type)?);

        announce(format_args!("{} rows of {n} x {k} in {float_type:?}", ids.len()));
        // SAFETY: the buffers were just made for this call, on this stream.
        unsafe { layer.lookup_raw(rig.handle(), address(&ids), ids.len(), rows.pointer()) }?;
        self.tally.compare((&rig.download(&rows)?, &expected), k, WEIGHT_TOLERANCE, float_type)
    }

    fn experts(
        &mut self,
        layers: &[PackedLayer],
        tokens: usize,
        activation: Activation,
        float_type: FloatType,
    ) -> Result<()> {
        const CHOSEN: usize = 2;
        let (rig, mixture) = (&self.rig, Mixture::new(layers, tokens, CHOSEN));
        announce_slow("the CPU's experts");
        let (features, count) = (mixture.features(), mixture.experts.len());
        let x = inputs(tokens * features, float_type)?;
        let expected = mixture.on_cpu(cpu::Kernel::best(), activation, &x)?;
        let experts = CudaExperts::new(&mixture.experts, activation, rig.stream.context())?;
        let (x, y) = (rig.floats(&x, float_type)?, rig.poisoned(x.len(), float_type)?);
        let (ids, weights) = (rig.upload(&mixture.ids)?, rig.floats(&mixture.weights, FloatType::F32)?);
        let scratch = rig.scratch(experts.workspace_bytes(tokens, CHOSEN)?)?;

        let shape = format_args!("{} x {features}", layers[0].out_features());
        announce(format_args!(
            "{CHOSEN} of {count} experts of {shape}, {tokens} tokens of {float_type:?}, {activation:?}"
        ));
        let routes = Routes::new(CHOSEN, address(&ids), weights.pointer());
        // SAFETY: the buffers were just made for this call, on this stream.
        unsafe { experts.forward_raw(rig.handle(), &rig.call(tokens, &x, &y, &scratch), &routes) }?;
        self.tally.compare((&rig.download(&y)?, &expected), features, EXPERT_TOLERANCE, float_type)
    }

    fn read(self) -> Result<Verdict> {
        let words: Vec<u32> = bytemuck::cast_vec(inputs(1 << 16, FloatType::F32)?);
        let (data, mut reader) = (self.rig.upload(bytemuck::cast_slice(&words))?, Reader::new(&self.rig.stream)?);
        announce(format_args!("{} bytes", data.len()));
        reader.read(&data)?;
        ensure!(
            reader.checksum()? == words.iter().fold(0, |all, word| all ^ word),
            Device,
            "wrong result: the checksum differs"
        );
        Ok(Verdict::Passed("its checksum is right".into()))
    }
}
