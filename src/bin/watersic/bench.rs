//! `watersic bench`.

use std::time::Instant;

use anyhow::{Result, bail};
use serde::Serialize;
use watersic::bench::{CpuExpertRotation, CpuRotation, ReadBuffer, TypicalExperts, WORKING_SET, median, typical_group};
use watersic::cpu::Kernel;
use watersic::{Codebook, PackedLayer};

use crate::args::Misuse;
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
    /// Time a layer of gated experts, of which each token chooses some, as in 8/128. --shape is then that of a gate
    #[arg(long, value_name = "CHOSEN/ALL", value_parser = parse_experts)]
    experts: Option<[usize; 2]>,
    /// Stored bits per weight, from 1 to 8
    #[arg(long, default_value_t = 4.0, value_parser = crate::args::parse_bits)]
    bits: f64,
    /// Tokens in one call
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    tokens: u32,
    /// trellis, int or window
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

fn parse_experts(text: &str) -> Result<[usize; 2], String> {
    let parse = || {
        let (chosen, all) = text.split_once('/')?;
        Some([chosen.trim().parse().ok()?, all.trim().parse().ok()?])
            .filter(|&[chosen, all]| (1..=all).contains(&chosen))
    };
    parse().ok_or_else(|| "write how many of the experts a token chooses, as in 8/128".into())
}

#[derive(Serialize)]
struct Timing {
    kernel: String,
    threads: Option<usize>,
    /// The median time of one call.
    seconds: f64,
    /// Of a plain read, in the same run.
    read_gb_per_second: f64,
    /// The packed weights that a call reads.
    #[serde(skip)]
    bytes: f64,
}

#[derive(Serialize)]
struct Report {
    shape: [usize; 2],
    #[serde(skip_serializing_if = "Option::is_none")]
    experts: Option<[usize; 2]>,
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
    let (n, k) = (args.shape.outputs.iter().fold(0, |sum: usize, &n| sum.saturating_add(n)), args.shape.inputs);
    let [chosen, all] = args.experts.map_or([1.0; 2], |[chosen, all]| [chosen as f64, 3.0 * all as f64]);
    let is_on_cpu = matches!(args.device.device()?, Device::Cpu);
    let values = f64::from(args.tokens) * chosen * (n as f64 + k as f64);
    let working_set = usize::from(is_on_cpu) * ((args.working_set as usize) << 20);
    if n <= PackedLayer::MAX_OUT_FEATURES * args.shape.outputs.len() && k <= PackedLayer::MAX_IN_FEATURES {
        watersic::bench::ensure_room(all * n as f64 * k as f64, args.bits, values, working_set)?;
    }
    let (timing, bits_per_weight) =
        args.experts.map_or_else(|| time_group(args), |experts| time_experts(args, experts))?;
    let layers = args.experts.map_or(1, |[chosen, _]| 3 * chosen);
    let report = Report {
        shape: [n, k],
        experts: args.experts,
        tokens: args.tokens,
        codebook: args.codebook,
        bits_per_weight,
        gb_per_second: timing.bytes / timing.seconds / 1e9,
        gflops: 2.0 * (layers * n * k) as f64 * f64::from(args.tokens) / timing.seconds / 1e9,
        timing,
    };
    output.report(&report, || {
        let Report { tokens, codebook, gb_per_second, gflops, .. } = report;
        let Timing { ref kernel, threads, seconds, read_gb_per_second, .. } = report.timing;
        let threads = threads.map_or(String::new(), |threads| format!(", threads: {threads}"));
        let experts = args.experts.map_or(String::new(), |[chosen, all]| format!("{chosen} of {all} experts of "));
        format!(
            "{experts}{n} x {k}, {codebook} at {bits_per_weight:.2} bits, M = {tokens}, kernel: {kernel}{threads}\n\
             {:.4} ms a call, {gflops:.0} GFLOP/s\n\
             {gb_per_second:.1} GB/s of packed weights: {:.0}% of a plain read's {read_gb_per_second:.1} GB/s",
            1e3 * seconds,
            100.0 * gb_per_second / read_gb_per_second
        )
    })
}

/// The timing, and the stored rate.
fn time_group(args: &Args) -> Result<(Timing, f64)> {
    let (tokens, working_set) = (args.tokens as usize, (args.working_set as usize) << 20);
    let layers = typical_group(&args.shape.outputs, args.shape.inputs, args.bits, args.codebook)?;
    let group: Vec<_> = layers.iter().collect();
    let bytes = layers.iter().map(|layer| layer.as_bytes().len()).sum::<usize>();
    let timing = match args.device.device()? {
        Device::Cpu => {
            let mut rotation = CpuRotation::new(&group, args.device.kernel, working_set)?;
            on_cpu(rotation.kernel(), working_set, || {
                Ok((rotation.call(tokens, args.device.activations.rounding)?, bytes))
            })?
        }
        Device::Cuda(ordinal) => gpu::group(&group, ordinal, tokens, working_set)?,
    };
    Ok((timing, 8.0 * bytes as f64 / (args.shape.outputs.iter().sum::<usize>() * args.shape.inputs) as f64))
}

fn time_experts(args: &Args, experts: [usize; 2]) -> Result<(Timing, f64)> {
    let (tokens, working_set, k) = (args.tokens as usize, (args.working_set as usize) << 20, args.shape.inputs);
    let [n] = args.shape.outputs[..] else {
        bail!(Misuse("with --experts, --shape is one layer, as in 768x2048".into()))
    };
    let typical = TypicalExperts::new(experts, (n, k), args.bits, args.codebook)?;
    let bits_per_weight = 8.0 * typical.expert_bytes() as f64 / (3 * n * k) as f64;
    let timing = match args.device.device()? {
        Device::Cpu => {
            let kernel = args.device.kernel.unwrap_or_else(Kernel::best);
            let mut rotation = CpuExpertRotation::new(typical, kernel, working_set)?;
            on_cpu(kernel, working_set, || rotation.call(tokens, args.device.activations.rounding))?
        }
        Device::Cuda(ordinal) => gpu::experts(typical, args.codebook, ordinal, tokens, working_set)?,
    };
    Ok((timing, bits_per_weight))
}

impl Timing {
    /// From the seconds and the bytes of each call, and the seconds of each read of `read_bytes`.
    fn new(kernel: String, calls: &[(f64, usize)], reads: Vec<f64>, read_bytes: usize) -> Self {
        Self {
            kernel,
            threads: None,
            seconds: median(calls.iter().map(|call| call.0).collect()),
            read_gb_per_second: read_bytes as f64 / median(reads) / 1e9,
            bytes: median(calls.iter().map(|call| call.1 as f64).collect()),
        }
    }
}

fn on_cpu(
    kernel: Kernel,
    working_set: usize,
    mut call: impl FnMut() -> watersic::Result<(f64, usize)>,
) -> Result<Timing> {
    let (buffer, mut calls, mut reads) = (ReadBuffer::new(working_set)?, Vec::new(), Vec::new());
    for _ in 0..LEAST_SAMPLES {
        reads.push(buffer.pass());
        let started = Instant::now();
        calls.push(call()?);
        while started.elapsed().as_secs_f64() < SECONDS / LEAST_SAMPLES as f64 {
            calls.push(call()?);
        }
    }
    let timing = Timing::new(kernel.to_string(), &calls, reads, buffer.bytes());
    Ok(Timing { threads: Some(watersic::cpu::threads()), ..timing })
}

#[cfg(feature = "cuda")]
mod gpu {
    use watersic::bench::{CudaExpertRotation, CudaRotation, time_of_read};

    use super::*;

    pub fn group(group: &[&PackedLayer], ordinal: usize, tokens: usize, working_set: usize) -> Result<Timing> {
        let rotation = CudaRotation::new(group, ordinal, working_set)?;
        let (bytes, mut calls, mut reads) = (group.iter().map(|layer| layer.as_bytes().len()).sum(), vec![], vec![]);
        for _ in 0..LEAST_SAMPLES {
            reads.push(rotation.read(working_set)?);
            calls.push((rotation.pass(tokens, watersic::half::f16::from_f32)?, bytes));
        }
        Ok(Timing::new(rotation.layer().plan(tokens)?.kernel(), &calls, reads, working_set))
    }

    pub fn experts(
        typical: TypicalExperts,
        codebook: Codebook,
        ordinal: usize,
        tokens: usize,
        working_set: usize,
    ) -> Result<Timing> {
        let (mut rotation, mut calls, mut reads) =
            (CudaExpertRotation::new(typical, ordinal, working_set)?, vec![], vec![]);
        for _ in 0..LEAST_SAMPLES {
            reads.push(time_of_read(rotation.stream(), working_set)?);
            calls.push(rotation.pass(tokens, watersic::half::f16::from_f32)?);
        }
        Ok(Timing::new(format!("ws_experts_{codebook}"), &calls, reads, working_set))
    }
}

#[cfg(not(feature = "cuda"))]
mod gpu {
    use super::*;
    use crate::device::NO_GPU_BACKEND;

    pub fn group(_: &[&PackedLayer], _: usize, _: usize, _: usize) -> Result<Timing> {
        bail!(NO_GPU_BACKEND)
    }

    pub fn experts(_: TypicalExperts, _: Codebook, _: usize, _: usize, _: usize) -> Result<Timing> {
        bail!(NO_GPU_BACKEND)
    }
}
