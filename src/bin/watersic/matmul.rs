//! `watersic matmul`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;
use watersic::cpu::Repacker;
use watersic::format::{FileWriter, PackedFile, Tensor, TensorFile};
use watersic::{Batch, PackedLayer};

use crate::args::{Dtype, ensure_writable};
use crate::device::{Device, DeviceArgs};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// A packed file
    packed: PathBuf,
    /// The layer's name. Its NAME.bias is added if the file has one. Repeat it for layers that share the input: their
    /// outputs are side by side
    #[arg(long, required = true)]
    layer: Vec<String>,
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
    let layers = args.layer.iter().map(|name| file.layer(name)).collect::<Result<Vec<_>, _>>()?;
    let bias = joined_bias(&file, &args.layer, &layers)?;
    ensure_writable(&args.output, &[&args.packed, &args.input])?;

    let x = TensorFile::open(&args.input)?.tensor("x")?;
    for (name, layer) in args.layer.iter().zip(&layers) {
        let (n, k) = (layer.out_features(), layer.in_features());
        if x.shape().last() != Some(&k) {
            bail!("`x` has shape {:?}, but layer `{name}` of [{n}, {k}] needs [tokens, {k}]", x.shape());
        }
    }
    let (y, kernel) = multiply(&args.device, &layers, &x.to_f32().context("`x`")?, bias.as_deref())?;
    let shape = [&x.shape()[..x.shape().len() - 1], &[outputs_of(&layers)]].concat();
    let mut writer = FileWriter::new();
    writer.add_tensor("y", Tensor::rounded(&shape, &y, args.dtype.into())?)?;
    writer.save_plain(&args.output)?;
    output.report(&json!({"kernel": kernel, "shape": shape}), || {
        format!("wrote {}: y {shape:?}, by the {kernel} kernel", args.output.display())
    })
}

fn outputs_of(layers: &[PackedLayer]) -> usize {
    layers.iter().map(PackedLayer::out_features).sum()
}

/// The layers' biases side by side, with zeros for a layer that has none.
fn joined_bias(file: &PackedFile, names: &[String], layers: &[PackedLayer]) -> Result<Option<Vec<f32>>> {
    let biases = names.iter().map(|name| file.bias(name)).collect::<Result<Vec<_>, _>>()?;
    if biases.iter().all(Option::is_none) {
        return Ok(None);
    }
    let or_zeros = |(bias, layer): (Option<_>, &PackedLayer)| bias.unwrap_or_else(|| vec![0.0; layer.out_features()]);
    Ok(Some(biases.into_iter().zip(layers).flat_map(or_zeros).collect()))
}

/// The product, and the name of the kernel that made it.
fn multiply(
    device: &DeviceArgs,
    layers: &[PackedLayer],
    x: &[f32],
    bias: Option<&[f32]>,
) -> Result<(Vec<f32>, String)> {
    let (mut y, tokens) = (Vec::new(), x.len() / layers[0].in_features());
    let outputs = tokens * outputs_of(layers);
    if y.try_reserve_exact(outputs).is_err() {
        bail!("`y` needs {:.2} GB of memory, which the system refused", 4e-9 * outputs as f64);
    }
    y.resize(outputs, 0.0);
    let kernel = match device.device()? {
        Device::Cpu => on_cpu(device, layers, x, bias, &mut y)?,
        Device::Cuda(ordinal) => on_gpu(ordinal, layers, x, bias, &mut y)?,
    };
    Ok((y, kernel))
}

fn on_cpu(
    device: &DeviceArgs,
    layers: &[PackedLayer],
    x: &[f32],
    bias: Option<&[f32]>,
    y: &mut [f32],
) -> Result<String> {
    let group: Vec<_> = layers.iter().collect();
    let group =
        device.kernel.map_or_else(|| Repacker::new(&group), |kernel| Repacker::with_kernel(&group, kernel))?.layer()?;
    let batch = Batch::new(x.len() / group.in_features()).activations(device.activations.rounding);
    group.matmul_batch(batch, x, bias, y)?;
    Ok(group.kernel().to_string())
}

#[cfg(feature = "cuda")]
fn on_gpu(ordinal: usize, layers: &[PackedLayer], x: &[f32], bias: Option<&[f32]>, y: &mut [f32]) -> Result<String> {
    use watersic::cuda::{self, CudaLayer, Workspace};

    let context = cuda::context(ordinal)?;
    let (group, stream) = (CudaLayer::group(&Vec::from_iter(layers), &context)?, context.default_stream());
    let tokens = x.len() / group.in_features();
    let plan = group.plan(tokens)?;
    if tokens > 0 {
        let (x, bias) = (stream.clone_htod(x)?, bias.map(|bias| stream.clone_htod(bias)).transpose()?);
        let bias = bias.as_ref().map(|bias| bias.as_view());
        let mut product = stream.alloc_zeros::<f32>(y.len())?;
        let mut workspace = Workspace::new(&stream, plan.workspace_bytes())?;
        group.matmul_in(&stream, Batch::new(tokens), &x, bias.as_ref(), &mut product, &mut workspace)?;
        stream.memcpy_dtoh(&product, y)?;
        stream.synchronize()?;
    }
    Ok(plan.kernel())
}

#[cfg(not(feature = "cuda"))]
fn on_gpu(_: usize, _: &[PackedLayer], _: &[f32], _: Option<&[f32]>, _: &mut [f32]) -> Result<String> {
    bail!(crate::device::NO_GPU_BACKEND)
}
