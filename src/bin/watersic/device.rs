//! `--device`, and the options of the CPU.

use anyhow::{Result, ensure};
use watersic::ActivationBits;
use watersic::cpu::Kernel;

use crate::args::{Activations, Misuse};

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
    /// The CPU kernel: avx512, avx2, neon, portable or reference [default: the fastest that runs here]
    #[arg(long)]
    pub kernel: Option<Kernel>,
    #[command(flatten)]
    pub activations: Activations,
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
        if let Device::Cuda(_) = self.device {
            let misuse = |option: &str| Misuse(format!("{option} is for the CPU, not for a GPU"));
            ensure!(self.kernel.is_none(), misuse("--kernel"));
            ensure!(self.activations.rounding == ActivationBits::Sixteen, misuse("--activations 8"));
        }
        Ok(self.device)
    }
}

#[cfg(not(feature = "cuda"))]
pub const NO_GPU_BACKEND: &str = "this build has no GPU backend: install watersic with `--features cuda`";
