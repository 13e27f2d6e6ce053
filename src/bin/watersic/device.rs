//! `--device` and `--kernel`.

use anyhow::{Result, ensure};
use watersic::cpu::Kernel;

use crate::args::Misuse;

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
        ensure!(
            matches!(self.device, Device::Cpu) || self.kernel.is_none(),
            Misuse("--kernel is for the CPU, not for a GPU".into())
        );
        Ok(self.device)
    }
}

#[cfg(not(feature = "cuda"))]
pub const NO_GPU_BACKEND: &str = "this build has no GPU backend: install watersic with `--features cuda`";
