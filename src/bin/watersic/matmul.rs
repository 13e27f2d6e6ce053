//! `watersic matmul`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;
use watersic::PackedLayer;
use watersic::cpu::CpuLayer;
use watersic::format::{FileWriter, PackedFile, Tensor, TensorFile};

use crate::args::{Dtype, ensure_writable};
use crate::device::{Device, DeviceArgs};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// A packed file
    packed: PathBuf,
    /// The layer's name. Its NAME.bias is added if the file has one
    #[arg(long)]
    layer: String,
    /// A safetensors file with the activations `x`, [M, K]
    #[arg(long)]
    input: PathBuf,
    /// Where to write `y`, [M, N]
    #[arg(short, long)]
    output: PathBuf,
    /// The type of `y`
    #[arg(long, default_value = "f32")]
    dtype: Dtype,
    #[command(flatten)]
    device: DeviceArgs,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let file = PackedFile::open(&args.packed)?;
    let layer = file.layer(&args.layer)?;
    let bias = file.bias(&args.layer)?;
    ensure_writable(&args.output, &[&args.packed, &args.input])?;

    let x = TensorFile::open(&args.input)?.tensor("x")?;
    let (n, k) = (layer.out_features(), layer.in_features());
    let Some((_, leading)) = x.shape().split_last().filter(|&(&last, _)| last == k) else {
        bail!("`x` has shape {:?}, but layer `{}` of [{n}, {k}] needs [tokens, {k}]", x.shape(), args.layer);
    };
    let (y, kernel) = multiply(&args.device, &layer, &x.to_f32().context("`x`")?, bias.as_deref())?;
    let shape = [leading, &[n]].concat();
    let mut writer = FileWriter::new();
    writer.add_tensor("y", Tensor::rounded(&shape, &y, args.dtype.into())?)?;
    writer.save_plain(&args.output)?;
    output.report(&json!({"kernel": kernel, "shape": shape}), || {
        format!("wrote {}: y {shape:?}, by the {kernel} kernel", args.output.display())
    })
}

/// The product, and the name of the kernel that made it.
fn multiply(device: &DeviceArgs, layer: &PackedLayer, x: &[f32], bias: Option<&[f32]>) -> Result<(Vec<f32>, String)> {
    let mut y = Vec::new();
    let outputs = x.len() / layer.in_features() * layer.out_features();
    if y.try_reserve_exact(outputs).is_err() {
        bail!("`y` needs {:.2} GB of memory, which the system refused", 4e-9 * outputs as f64);
    }
    y.resize(outputs, 0.0);
    match device.device()? {
        Device::Cpu => {
            let layer =
                device.kernel.map_or_else(|| CpuLayer::new(layer), |kernel| CpuLayer::with_kernel(layer, kernel))?;
            layer.matmul(x, bias, &mut y)?;
            Ok((y, layer.kernel().to_string()))
        }
        Device::Cuda(ordinal) => on_gpu(ordinal, layer, x, bias, &mut y).map(|kernel| (y, kernel)),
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
fn on_gpu(_: usize, _: &PackedLayer, _: &[f32], _: Option<&[f32]>, _: &mut [f32]) -> Result<String> {
    bail!(crate::device::NO_GPU_BACKEND)
}
