//! Modules by name, packed or dense, whole or as a rank's slice.

use std::ops::Range;

use candle_core::{D, DType, Device, Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_nn::var_builder::Shard;

use super::{PackedEmbedding, PackedExperts, PackedLinear};
use crate::error::{ensure, error};
use crate::{Activation, Expert, PackedLayer};

/// The name under which a builder has a packed layer's record, beside its `weight`.
pub(super) const RECORD: &str = "watersic_record";
/// What an expert's gate, up and down are called.
const SPELLINGS: [[&str; 3]; 2] = [["gate_proj", "up_proj", "down_proj"], ["w1", "w3", "w2"]];

/// One linear layer or several that share an input, each of them packed or dense. Cloning it shares the weights.
#[derive(Clone, Debug)]
pub struct Linear(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Packed(PackedLinear),
    Dense(candle_nn::Linear),
}

impl Module for Linear {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let outputs = self.0.iter().map(|part| match part {
            Part::Packed(linear) => linear.forward(x),
            Part::Dense(linear) => linear.forward(x),
        });
        Tensor::cat(&outputs.collect::<Result<Vec<_>>>()?, D::Minus1)
    }
}

/// An embedding, packed or dense. Cloning it shares the weights.
#[derive(Clone, Debug)]
pub struct Embedding(Table);

#[derive(Clone, Debug)]
enum Table {
    Packed(PackedEmbedding),
    /// With the id of its first row, if it is a slice of the vocabulary.
    Dense(candle_nn::Embedding, Option<usize>),
}

impl Embedding {
    /// The output head that is tied to it, which shares its memory.
    pub fn as_linear(&self) -> Linear {
        Linear(vec![match &self.0 {
            Table::Packed(table) => Part::Packed(table.as_linear()),
            Table::Dense(table, _) => Part::Dense(candle_nn::Linear::new(table.embeddings().clone(), None)),
        }])
    }
}

impl Module for Embedding {
    fn forward(&self, ids: &Tensor) -> Result<Tensor> {
        match &self.0 {
            Table::Packed(table) => table.forward(ids),
            Table::Dense(table, None) => table.forward(ids),
            Table::Dense(table, Some(first)) => {
                let rows = ids.to_dtype(DType::I64)?.affine(1.0, -(*first as f64))?;
                let nearest = rows.clamp(0_i64, table.embeddings().dim(0)? as i64 - 1)?;
                let is_own = nearest.eq(&rows)?.to_dtype(table.embeddings().dtype())?;
                table.forward(&nearest)?.broadcast_mul(&is_own.unsqueeze(D::Minus1)?)
            }
        }
    }
}

/// As `candle_nn::linear`.
pub fn linear(in_dim: usize, out_dim: usize, vb: VarBuilder<'_>) -> Result<Linear> {
    linear_b(in_dim, out_dim, true, vb)
}

/// As `candle_nn::linear_no_bias`.
pub fn linear_no_bias(in_dim: usize, out_dim: usize, vb: VarBuilder<'_>) -> Result<Linear> {
    linear_b(in_dim, out_dim, false, vb)
}

/// As `candle_nn::linear_b`.
pub fn linear_b(in_dim: usize, out_dim: usize, bias: bool, vb: VarBuilder<'_>) -> Result<Linear> {
    linear_shard(in_dim, out_dim, bias, Shard::default(), vb)
}

/// A rank's slice of a layer: of its outputs for `dim` 0, and of its inputs for `dim` 1. In that case the ranks'
/// results add up to the layer's, and only rank 0 has the bias.
pub fn linear_shard(in_dim: usize, out_dim: usize, bias: bool, shard: Shard, vb: VarBuilder<'_>) -> Result<Linear> {
    side_by_side(in_dim, &[(vb, out_dim)], bias, shard)
}

/// Layers that share an input, such as q, k and v, by their names under `vb` and their numbers of outputs. Packed
/// neighbours are one call. The output has each layer's slice in turn, and `Shard::default()` takes them whole.
pub fn linear_group(
    in_dim: usize,
    layers: &[(&str, usize)],
    bias: bool,
    shard: Shard,
    vb: VarBuilder<'_>,
) -> Result<Linear> {
    side_by_side(in_dim, &Vec::from_iter(layers.iter().map(|&(name, out_dim)| (vb.pp(name), out_dim))), bias, shard)
}

fn side_by_side(k: usize, layers: &[(VarBuilder<'_>, usize)], has_bias: bool, shard: Shard) -> Result<Linear> {
    let bias_of = |(vb, n): &(VarBuilder<'_>, usize), dtype: DType| {
        let whole = (has_bias && (shard.dim == 0 || shard.rank == 0)).then(|| vb.to_dtype(dtype).get(*n, "bias"));
        whole.map(|whole| if shard.dim == 0 { slice(&whole?, shard) } else { whole }).transpose()
    };
    let mut parts = Vec::new();
    for run in layers.chunk_by(|a, b| a.0.contains_tensor(RECORD) && b.0.contains_tensor(RECORD)) {
        let (vb, n) = &run[0];
        if !vb.contains_tensor(RECORD) {
            let weight = slice(&vb.get((*n, k), "weight")?, shard)?;
            parts.push(Part::Dense(candle_nn::Linear::new(weight, bias_of(&run[0], vb.dtype())?)));
            continue;
        }
        let (mut packed, mut bias) = (Vec::new(), Vec::new());
        for layer in run {
            packed.push(packed_slice(&layer.0, (layer.1, k), shard)?);
            bias.extend(bias_of(layer, DType::F32)?.map(|own| own.to_vec1::<f32>()).transpose()?.unwrap_or_default());
        }
        let linear = PackedLinear::group(&Vec::from_iter(&packed), vb.device())?;
        parts.push(Part::Packed(if bias.is_empty() { linear } else { linear.with_bias(&bias)? }));
    }
    Ok(Linear(parts))
}

/// As `candle_nn::embedding`.
pub fn embedding(in_size: usize, out_size: usize, vb: VarBuilder<'_>) -> Result<Embedding> {
    embedding_shard(in_size, out_size, Shard::default(), vb)
}

/// A rank's slice of an embedding. For `dim` 0 it is one of the vocabulary: other ranks' tokens give zeros, so the
/// ranks' results add up. For `dim` 1 it is one of the features.
pub fn embedding_shard(in_size: usize, out_size: usize, shard: Shard, vb: VarBuilder<'_>) -> Result<Embedding> {
    let first_id =
        (shard.dim == 0 && shard.world_size > 1).then(|| share_of(in_size, shard)).transpose()?.map(|ids| ids.start);
    if !vb.contains_tensor(RECORD) {
        let rows = slice(&vb.get((in_size, out_size), "weight")?, shard)?;
        return Ok(Embedding(Table::Dense(candle_nn::Embedding::new(rows.clone(), rows.dim(1)?), first_id)));
    }
    let mut table = PackedEmbedding::new(&packed_slice(&vb, (in_size, out_size), shard)?, vb.dtype(), vb.device())?;
    table.first_id = first_id;
    Ok(Embedding(Table::Packed(table)))
}

/// The packed experts `0`, `1` and so on under `vb`. A rank gets its slice of each one's intermediate channels, so the
/// ranks' results add up. `Shard::default()` takes them whole.
///
/// Experts with biases are refused, since each family stores those in its own way: give them to [`PackedExperts::new`].
pub fn experts(count: usize, activation: Activation, shard: Shard, vb: VarBuilder<'_>) -> Result<PackedExperts> {
    let (name, has) = (vb.prefix(), |member: &str| vb.contains_tensor(&format!("0.{member}.{RECORD}")));
    let Some([gate, up, down]) = SPELLINGS.into_iter().find(|members| has(members[2])) else {
        return Err(error!(InvalidInput, "`{name}` has no packed experts, such as `0.down_proj`").into());
    };
    if ["down_proj_bias".into(), format!("0.{down}.bias")].iter().any(|bias| vb.contains_tensor(bias)) {
        return Err(error!(Unsupported, "the experts `{name}` have biases: give them to `PackedExperts::new`").into());
    }
    if vb.contains_tensor(&format!("{count}.{down}.{RECORD}")) {
        return Err(error!(InvalidInput, "`{name}` has more than {count} experts").into());
    }
    let load = |number: usize, member: &str, dim: usize| -> Result<PackedLayer> {
        Ok(slice_of(&record(&vb.pp(number).pp(member))?, Shard { dim, ..shard })?)
    };
    let load = |number| {
        Ok((has(gate).then(|| load(number, gate, 0)).transpose()?, load(number, up, 0)?, load(number, down, 1)?))
    };
    let layers = (0..count).map(load).collect::<Result<Vec<_>>>()?;
    let experts = Vec::from_iter(layers.iter().map(|(gate, up, down)| Expert::new(gate.as_ref(), up, down)));
    Ok(PackedExperts::new(&experts, activation, vb.device())?)
}

fn record(vb: &VarBuilder<'_>) -> Result<PackedLayer> {
    let bytes = vb.clone().set_device(Device::Cpu).get_unchecked_dtype(RECORD, DType::U8)?.to_vec1::<u8>()?;
    Ok(PackedLayer::from_bytes(bytes).map_err(|cause| cause.about(format_args!("layer `{}`", vb.prefix())))?)
}

fn packed_slice(vb: &VarBuilder<'_>, shape: (usize, usize), shard: Shard) -> Result<PackedLayer> {
    let layer = record(vb)?;
    let (name, found) = (vb.prefix(), (layer.out_features(), layer.in_features()));
    if found != shape {
        return Err(error!(InvalidInput, "`{name}` has shape {found:?}, but the model needs {shape:?}").into());
    }
    Ok(slice_of(&layer, shard)?)
}

fn slice_of(layer: &PackedLayer, shard: Shard) -> crate::Result<PackedLayer> {
    let share = share_of(if shard.dim == 0 { layer.out_features() } else { layer.in_features() }, shard)?;
    match shard.dim {
        _ if shard.world_size == 1 => Ok(layer.clone()),
        0 => layer.slice_outputs(share),
        _ => layer.slice_inputs(share),
    }
}

/// It is a copy, so that the whole can be freed.
fn slice(whole: &Tensor, shard: Shard) -> Result<Tensor> {
    let share = share_of(whole.dim(shard.dim)?, shard)?;
    if shard.world_size == 1 {
        Ok(whole.clone())
    } else {
        whole.narrow(shard.dim, share.start, share.len())?.force_contiguous()
    }
}

fn share_of(size: usize, Shard { dim, rank, world_size }: Shard) -> crate::Result<Range<usize>> {
    ensure!(
        dim < 2 && rank < world_size,
        InvalidInput,
        "there is no rank {rank} of {world_size} along dimension {dim}"
    );
    ensure!(size.is_multiple_of(world_size), InvalidInput, "{size} channels do not divide among {world_size} ranks");
    Ok(size / world_size * rank..size / world_size * (rank + 1))
}
