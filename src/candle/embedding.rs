//! A packed layer as an embedding.

use candle_core::{CpuStorage, CustomOp1, DType, Device, Layout, Module, Shape, Tensor, WithDType};

use super::PackedLinear;
use super::placed::{self, Layers};
use crate::error::error;
use crate::{PackedLayer, Result, memory};

/// Takes the place of `candle_nn::Embedding`: token `t` is row `t` of the layer. Cloning it shares the weights.
///
/// An id that is no row is an error on a CPU. On a GPU it gives zeros, since the host never reads the ids.
#[derive(Clone, Debug)]
pub struct PackedEmbedding {
    matrix: PackedLinear,
    dtype: DType,
    /// For a rank's slice of the vocabulary, the id of its first row. Other ranks' ids give zeros.
    pub(super) first_id: Option<usize>,
}

impl PackedEmbedding {
    /// `dtype` is that of the output.
    pub fn new(layer: &PackedLayer, dtype: DType, device: &Device) -> Result<Self> {
        Ok(Self { matrix: PackedLinear::group(&[layer], device)?, dtype, first_id: None })
    }

    /// The output head that is tied to it, which shares its memory.
    pub fn as_linear(&self) -> PackedLinear {
        self.matrix.clone()
    }
}

impl Module for PackedEmbedding {
    fn forward(&self, ids: &Tensor) -> candle_core::Result<Tensor> {
        placed::ensure_on(&self.matrix.device, "its input", ids)?;
        if !ids.dtype().is_int() {
            return Err(error!(InvalidInput, "the ids are {:?}: use integers", ids.dtype()).into());
        }
        let ids = ids.to_dtype(DType::I64)?.contiguous()?;
        let rows = self.first_id.map_or_else(|| Ok(ids.clone()), |first| ids.affine(1.0, -(first as f64)))?;
        rows.apply_op1_no_bwd(&Lookup(self))
    }
}

struct Lookup<'a>(&'a PackedEmbedding);

impl Lookup<'_> {
    fn shape(&self, ids: &Layout) -> Shape {
        [ids.dims(), &[self.0.matrix.in_features()]].concat().into()
    }
}

impl CustomOp1 for Lookup<'_> {
    fn name(&self) -> &'static str {
        "watersic-lookup"
    }

    fn cpu_fwd(&self, storage: &CpuStorage, layout: &Layout) -> candle_core::Result<(CpuStorage, Shape)> {
        let ((n, k), shape) = (self.0.matrix.layers.shape(), self.shape(layout));
        let ids = &placed::from_start(storage.as_slice::<i64>()?, layout)[..layout.shape().elem_count()];
        let is_row = |id: &i64| (0..n as i64).contains(id);
        if let Some(id) = ids.iter().find(|id| self.0.first_id.is_none() && !is_row(id)) {
            return Err(error!(InvalidInput, "the id {id} is out of range for {n} embeddings").into());
        }
        let rows: Vec<u32> = ids.iter().map(|id| if is_row(id) { *id as u32 } else { 0 }).collect();
        match &*self.0.matrix.layers {
            Layers::Cpu(layer) => with_element!(self.0.dtype, |T| {
                let mut y = memory::zeroed::<T>(shape.elem_count(), "the embedding's output")?;
                layer.lookup(&rows, &mut y)?;
                y.chunks_mut(k).zip(ids).filter(|(_, id)| !is_row(id)).for_each(|(row, _)| row.fill(T::default()));
                Ok((T::to_cpu_storage_owned(y), shape))
            }),
            #[cfg(feature = "candle-cuda")]
            Layers::Cuda(_) => Err(placed::elsewhere()),
        }
    }

    #[cfg(feature = "candle-cuda")]
    fn cuda_fwd(
        &self,
        ids: &candle_core::CudaStorage,
        layout: &Layout,
    ) -> candle_core::Result<(candle_core::CudaStorage, Shape)> {
        let Layers::Cuda(layer) = &*self.0.matrix.layers else { return Err(placed::elsewhere()) };
        Ok((super::cuda::look_up(layer, (ids, layout), self.0.dtype)?, self.shape(layout)))
    }
}
