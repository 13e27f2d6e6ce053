//! `watersic bench`.

use std::time::Instant;

use anyhow::Result;
use serde::Serialize;
use watersic::bench::{CpuRotation, ReadBuffer, WORKING_SET, median, typical_group};
use watersic::{Codebook, PackedLayer};

use crate::device::{Device, DeviceArgs};
use crate::output::Output;

/// Calls are timed for about this long, and at least this many times.
const SECONDS: f64 = 2.0;
const LEAST_SAMPLES: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// The layer's outputs and inputs, as NxK. Layers that share an input are N+N+NxK
    #[arg(long, default_value = "14336x4096", value_parser = parse_shape)]
    shape: Shape,
    /// Stored bits per weight, from 1 to 8
    #[arg(long, default_value_t = 4.0, value_parser = crate::args::parse_bits)]
    bits: f64,
    /// Tokens in one call
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    tokens: u32,
    /// trellis or int
    #[arg(long, default_value_t)]
    codebook: Codebook,
    /// MiB of distinct weights to cycle through, so that no cache holds them
    #[arg(long, default_value_t = (WORKING_SET >> 20) as u32, value_parser = clap::value_parser!(u32).range(1..))]
    working_set: u32,
    #[command(flatten)]
    device: DeviceArgs,
}

#[derive(Clone)]
struct Shape {
    outputs: Vec<usize>,
    inputs: usize,
}

fn parse_shape(text: &str) -> Result<Shape, String> {
    let number = |word: &str| word.trim().parse().ok();
    let parse = || {
        let (outputs, inputs) = text.split_once(['x', 'X', '×'])?;
        Some(Shape { outputs: outputs.split('+').map(number).collect::<Option<_>>()?, inputs: number(inputs)? })
    };
    parse().ok_or_else(|| "write outputs by inputs, as in 14336x4096 or 4096+1024+1024x4096".into())
}

#[derive(Serialize)]
struct Timing {
    kernel: String,
    threads: Option<usize>,
    /// The median time of one call.
    seconds: f64,
    /// Of a plain read, in the same run.
    read_gb_per_second: f64,
}

#[derive(Serialize)]
struct Report {
    shape: [usize; 2],
    tokens: u32,
    codebook: Codebook,
    bits_per_weight: f64,
    #[serde(flatten)]
    timing: Timing,
    /// Of packed weights.
    gb_per_second: f64,
    gflops: f64,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let (tokens, bytes, k) = (args.tokens as usize, (args.working_set as usize) << 20, args.shape.inputs);
    let layers = typical_group(&args.shape.outputs, k, args.bits, args.codebook)?;
    let group: Vec<_> = layers.iter().collect();
    let n: usize = args.shape.outputs.iter().sum();
    let packed_bytes = layers.iter().map(|layer| layer.as_bytes().len()).sum::<usize>() as f64;
    let timing = match args.device.device()? {
        Device::Cpu => on_cpu(&group, &args.device, tokens, bytes)?,
        Device::Cuda(ordinal) => on_gpu(&group, ordinal, tokens, bytes)?,
    };
    let report = Report {
        shape: [n, k],
        tokens: args.tokens,
        codebook: args.codebook,
        bits_per_weight: 8.0 * packed_bytes / (n as f64 * k as f64),
        gb_per_second: packed_bytes / timing.seconds / 1e9,
        gflops: 2.0 * (n * k) as f64 * tokens as f64 / timing.seconds / 1e9,
        timing,
    };
    output.report(&report, || {
        let Report { codebook, bits_per_weight, gb_per_second, gflops, .. } = report;
        let Timing { ref kernel, threads, seconds, read_gb_per_second } = report.timing;
        let threads = threads.map_or(String::new(), |threads| format!(", threads: {threads}"));
        format!(
            "{n} x {k}, {codebook} at {bits_per_weight:.2} bits, M = {tokens}, kernel: {kernel}{threads}\n\
             {:.4} ms a call, {gflops:.0} GFLOP/s\n\
             {gb_per_second:.1} GB/s of packed weights: {:.0}% of a plain read's {read_gb_per_second:.1} GB/s",
            1e3 * seconds,
            100.0 * gb_per_second / read_gb_per_second
        )
    })
}

/// The CPU takes a group's layers one after another.
fn on_cpu(group: &[&PackedLayer], device: &DeviceArgs, tokens: usize, bytes: usize) -> Result<Timing> {
    let rotate = |layer: &&PackedLayer| CpuRotation::new(layer, device.kernel, bytes.div_ceil(group.len()));
    let mut rotations = group.iter().map(rotate).collect::<Result<Vec<_>, _>>()?;
    let (kernel, buffer) = (rotations[0].kernel().to_string(), ReadBuffer::new(bytes)?);
    let mut call = || rotations.iter_mut().map(|rotation| rotation.call(tokens)).sum::<Result<f64, _>>();
    let (mut calls, mut reads) = (Vec::new(), Vec::new());
    for _ in 0..LEAST_SAMPLES {
        reads.push(buffer.pass());
        let started = Instant::now();
        calls.push(call()?);
        while started.elapsed().as_secs_f64() < SECONDS / LEAST_SAMPLES as f64 {
            calls.push(call()?);
        }
    }
    Ok(Timing {
        kernel,
        threads: Some(watersic::cpu::threads()),
        seconds: median(calls),
        read_gb_per_second: buffer.bytes() as f64 / median(reads) / 1e9,
    })
}

#[cfg(feature = "cuda")]
fn on_gpu(group: &[&PackedLayer], ordinal: usize, tokens: usize, bytes: usize) -> Result<Timing> {
    let rotation = watersic::bench::CudaRotation::new(group, ordinal, bytes)?;
    let (mut calls, mut reads) = (Vec::new(), Vec::new());
    for _ in 0..LEAST_SAMPLES {
        reads.push(rotation.read(bytes)?);
        calls.push(rotation.pass(tokens, watersic::half::f16::from_f32)?);
    }
    let (kernel, read_gb_per_second) = (rotation.layer().plan(tokens)?.kernel(), bytes as f64 / median(reads) / 1e9);
    Ok(Timing { kernel, threads: None, seconds: median(calls), read_gb_per_second })
}

#[cfg(not(feature = "cuda"))]
fn on_gpu(_: &[&PackedLayer], _: usize, _: usize, _: usize) -> Result<Timing> {
    anyhow::bail!(crate::device::NO_GPU_BACKEND)
}
