//! `--device` and `--kernel`.

use anyhow::{Result, bail, ensure};
use watersic::PackedLayer;
use watersic::cpu::{CpuLayer, Kernel};

#[derive(Clone, Copy)]
pub enum Device {
    Cpu,
    Cuda(usize),
}

#[derive(clap::Args)]
pub struct DeviceArgs {
    /// cpu, cuda or cuda:INDEX
    #[arg(long, default_value = "cpu", value_parser = parse_device)]
    device: Device,
    /// The CPU kernel: avx512, avx2, portable or reference [default: the fastest that runs here]
    #[arg(long)]
    pub kernel: Option<Kernel>,
}

fn parse_device(text: &str) -> Result<Device, String> {
    let index = || text.strip_prefix("cuda:")?.parse().ok();
    match text {
        "cpu" => Ok(Device::Cpu),
        "cuda" => Ok(Device::Cuda(0)),
        _ => index().map(Device::Cuda).ok_or_else(|| "use cpu, cuda or cuda:INDEX".into()),
    }
}

impl DeviceArgs {
    pub fn device(&self) -> Result<Device> {
        ensure!(matches!(self.device, Device::Cpu) || self.kernel.is_none(), "--kernel is for the CPU, not for a GPU");
        Ok(self.device)
    }

    /// The product, and the name of the kernel that made it.
    pub fn matmul(&self, layer: &PackedLayer, x: &[f32], bias: Option<&[f32]>) -> Result<(Vec<f32>, String)> {
        let mut y = Vec::new();
        let outputs = x.len() / layer.in_features() * layer.out_features();
        if y.try_reserve_exact(outputs).is_err() {
            bail!("`y` needs {:.2} GB of memory, which the system refused", 4e-9 * outputs as f64);
        }
        y.resize(outputs, 0.0);
        match self.device()? {
            Device::Cpu => {
                let layer =
                    self.kernel.map_or_else(|| CpuLayer::new(layer), |kernel| CpuLayer::with_kernel(layer, kernel))?;
                layer.matmul(x, bias, &mut y)?;
                Ok((y, layer.kernel().to_string()))
            }
            Device::Cuda(ordinal) => on_gpu(ordinal, layer, x, bias, &mut y).map(|kernel| (y, kernel)),
        }
    }
}

#[cfg(feature = "cuda")]
fn on_gpu(ordinal: usize, layer: &PackedLayer, x: &[f32], bias: Option<&[f32]>, y: &mut [f32]) -> Result<String> {
    let context = watersic::cuda::context(ordinal)?;
    let (layer, stream) = (watersic::cuda::CudaLayer::new(layer, &context)?, context.default_stream());
    let plan = layer.plan(x.len() / layer.in_features())?;
    if !x.is_empty() {
        let (x, bias) = (stream.clone_htod(x)?, bias.map(|bias| stream.clone_htod(bias)).transpose()?);
        let (mut product, mut workspace) =
            (stream.alloc_zeros::<f32>(y.len())?, stream.alloc_zeros(plan.workspace_bytes())?);
        layer.matmul(&stream, &x, bias.as_ref().map(|bias| bias.as_view()).as_ref(), &mut product, &mut workspace)?;
        stream.memcpy_dtoh(&product, y)?;
        stream.synchronize()?;
    }
    Ok(plan.kernel())
}

#[cfg(not(feature = "cuda"))]
pub const NO_GPU_BACKEND: &str = "this build has no GPU backend: install watersic with `--features cuda`";

#[cfg(not(feature = "cuda"))]
fn on_gpu(_: usize, _: &PackedLayer, _: &[f32], _: Option<&[f32]>, _: &mut [f32]) -> Result<String> {
    bail!(NO_GPU_BACKEND)
}
