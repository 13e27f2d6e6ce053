//! A mixture of experts as a module.

use std::sync::Arc;

use candle_core::backend::BackendStorage;
use candle_core::{CpuStorage, CustomOp3, DType, Device, Layout, Shape, Tensor, WithDType};

use super::placed::{self, Experts};
use crate::error::error;
use crate::{Activation, Batch, Expert, Result, memory};

/// A set of experts. Cloning it shares the weights. Asking for a gradient through it is an error.
#[derive(Clone, Debug)]
pub struct PackedExperts {
    experts: Arc<Experts>,
    device: Device,
}

impl PackedExperts {
    /// Repacks the experts for `device`.
    pub fn new(experts: &[Expert<'_>], activation: Activation, device: &Device) -> Result<Self> {
        Ok(Self { experts: Experts::new(experts, activation, device)?.into(), device: device.clone() })
    }

    /// The weighted sum of each token's experts. `x` is [..., features], and the others are [..., chosen].
    ///
    /// The ids are u32, as candle's sorts give them, or i32 or i64. One that is no expert's adds nothing.
    pub fn forward(&self, x: &Tensor, ids: &Tensor, weights: &Tensor) -> candle_core::Result<Tensor> {
        for (name, tensor) in [("its input", x), ("the tensor of ids", ids), ("the tensor of weights", weights)] {
            placed::ensure_on(&self.device, name, tensor)?;
        }
        let (rows, stride) = placed::rows(x, self.experts.features())?;
        if ids.rank() != x.rank()
            || ids.dims() != weights.dims()
            || placed::leading(ids.layout()) != placed::leading(x.layout())
        {
            let shapes = [x, ids, weights].map(Tensor::dims);
            return Err(error!(InvalidInput, "the input, the ids and the weights have shapes {shapes:?}").into());
        }
        if ![DType::U32, DType::I32, DType::I64].contains(&ids.dtype()) {
            return Err(error!(InvalidInput, "the ids are {:?}: use u32, i32 or i64", ids.dtype()).into());
        }
        rows.apply_op3(&ids.contiguous()?, &weights.contiguous()?, Mix { experts: self.experts.clone(), stride })
    }
}

struct Mix {
    experts: Arc<Experts>,
    stride: usize,
}

impl Mix {
    fn batch(&self, x: &Layout) -> Batch {
        Batch::new(placed::leading(x).iter().product()).x_stride(self.stride)
    }
}

/// The values of a contiguous tensor, converted.
fn converted<T: WithDType, U>(
    storage: &CpuStorage,
    layout: &Layout,
    convert: impl Fn(T) -> U,
) -> candle_core::Result<Vec<U>> {
    let values = placed::from_start(storage.as_slice::<T>()?, layout);
    Ok(values.iter().take(layout.shape().elem_count()).copied().map(convert).collect())
}

impl CustomOp3 for Mix {
    fn name(&self) -> &'static str {
        "watersic-experts"
    }

    fn cpu_fwd(
        &self,
        x: &CpuStorage,
        of_x: &Layout,
        ids: &CpuStorage,
        of_ids: &Layout,
        weights: &CpuStorage,
        of_weights: &Layout,
    ) -> candle_core::Result<(CpuStorage, Shape)> {
        let ids = match ids.dtype() {
            DType::U32 => converted(ids, of_ids, u32::cast_signed),
            DType::I32 => converted(ids, of_ids, |id: i32| id),
            _ => converted(ids, of_ids, |id: i64| i32::try_from(id).unwrap_or(-1)),
        }?;
        let weights =
            with_element!(weights.dtype(), |T| converted(weights, of_weights, |share: T| share.to_f64() as f32))?;
        match &*self.experts {
            Experts::Cpu(experts) => with_element!(x.dtype(), |T| {
                let mut y = memory::zeroed::<T>(of_x.shape().elem_count(), "the experts' output")?;
                experts.forward(
                    self.batch(of_x),
                    placed::from_start(x.as_slice::<T>()?, of_x),
                    &ids,
                    &weights,
                    &mut y,
                )?;
                Ok((T::to_cpu_storage_owned(y), of_x.shape().clone()))
            }),
            #[cfg(feature = "candle-cuda")]
            Experts::Cuda(_) => Err(placed::elsewhere()),
        }
    }

    #[cfg(feature = "candle-cuda")]
    fn cuda_fwd(
        &self,
        x: &candle_core::CudaStorage,
        of_x: &Layout,
        ids: &candle_core::CudaStorage,
        of_ids: &Layout,
        weights: &candle_core::CudaStorage,
        of_weights: &Layout,
    ) -> candle_core::Result<(candle_core::CudaStorage, Shape)> {
        let Experts::Cuda(experts) = &*self.experts else { return Err(placed::elsewhere()) };
        let y = super::cuda::mix(experts, self.batch(of_x), (x, of_x), (ids, of_ids), (weights, of_weights))?;
        Ok((y, of_x.shape().clone()))
    }
}
