//! `watersic matmul`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;
use watersic::format::{FileWriter, PackedFile, Tensor, TensorFile};

use crate::args::{Dtype, ensure_writable};
use crate::device::DeviceArgs;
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
    let (y, kernel) = args.device.matmul(&layer, &x.to_f32().context("`x`")?, bias.as_deref())?;
    let shape = [leading, &[n]].concat();
    let mut writer = FileWriter::new();
    writer.add_tensor("y", Tensor::rounded(&shape, &y, args.dtype.into())?)?;
    writer.save_plain(&args.output)?;
    output.report(&json!({"kernel": kernel, "shape": shape}), || {
        format!("wrote {}: y {shape:?}, by the {kernel} kernel", args.output.display())
    })
}
