//! The simulated GPUs and their limits.

use crate::error::{Result, bail};

pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65535, 65535];
/// Shared bytes that a block may use without opting in to more.
pub const DEFAULT_SHARED: u32 = 48 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Device {
    /// The compute capability, as 10 × major + minor.
    pub capability: u32,
    pub name: &'static str,
    pub multiprocessors: u32,
    pub threads_per_multiprocessor: u32,
    pub blocks_per_multiprocessor: u32,
    pub shared_per_multiprocessor: u32,
    pub memory_bytes: u64,
    l2_bytes: u32,
    clock_khz: u32,
    memory_clock_khz: u32,
    bus_bits: u32,
}

impl Device {
    pub fn with_capability(capability: u32) -> Result<Self> {
        let (name, multiprocessors, threads, blocks, shared_kb, l2_mb, memory_gb, mhz, memory_mhz, bus_bits) =
            match capability {
                75 => ("Simulated T4", 40, 1024, 16, 64, 4, 16, 1590, 5001, 256),
                80 => ("Simulated A100", 108, 2048, 32, 164, 40, 80, 1410, 1593, 5120),
                86 => ("Simulated RTX 3090", 82, 1536, 16, 100, 6, 24, 1695, 9751, 384),
                89 => ("Simulated RTX 4090", 128, 1536, 24, 100, 72, 24, 2520, 10501, 384),
                90 => ("Simulated H100", 132, 2048, 32, 228, 50, 80, 1980, 2619, 5120),
                100 => ("Simulated B200", 148, 2048, 32, 228, 126, 180, 1965, 3996, 7680),
                120 => ("Simulated RTX 5090", 170, 1536, 24, 100, 96, 32, 2407, 14001, 512),
                _ => bail!(InvalidValue, "compute capability {capability} is not one of 75, 80, 86, 89, 90, 100, 120"),
            };
        Ok(Self {
            capability,
            name,
            multiprocessors,
            threads_per_multiprocessor: threads,
            blocks_per_multiprocessor: blocks,
            shared_per_multiprocessor: shared_kb << 10,
            memory_bytes: memory_gb << 30,
            l2_bytes: l2_mb << 20,
            clock_khz: mhz * 1000,
            memory_clock_khz: memory_mhz * 1000,
            bus_bits,
        })
    }

    /// Shared bytes that the system takes for each resident block.
    pub fn reserved_shared(&self) -> u32 {
        if self.capability >= 80 { 1024 } else { 0 }
    }

    /// The most shared bytes that a block can opt in to.
    pub fn opt_in_shared(&self) -> u32 {
        self.shared_per_multiprocessor - self.reserved_shared()
    }

    /// The value of a `CUdevice_attribute`.
    pub fn attribute(&self, attribute: u32) -> Result<u32> {
        Ok(match attribute {
            1 => MAX_THREADS,
            2..=4 => MAX_BLOCK[attribute as usize - 2],
            5..=7 => MAX_GRID[attribute as usize - 5],
            8 => DEFAULT_SHARED,
            // Constant memory; registers per block and per multiprocessor.
            9 | 12 | 82 => 65536,
            // Warp size.
            10 => 32,
            13 => self.clock_khz,
            16 => self.multiprocessors,
            // Watchdog, integrated, compute mode, managed memory, cooperative and cluster launch.
            17 | 18 | 20 | 83 | 95 | 120 => 0,
            // Concurrent kernels, unified addressing, stream priorities, memory pools.
            31 | 41 | 78 | 115 => 1,
            36 => self.memory_clock_khz,
            37 => self.bus_bits,
            38 => self.l2_bytes,
            39 => self.threads_per_multiprocessor,
            75 => self.capability / 10,
            76 => self.capability % 10,
            81 => self.shared_per_multiprocessor,
            97 => self.opt_in_shared(),
            106 => self.blocks_per_multiprocessor,
            111 => self.reserved_shared(),
            _ => bail!(InvalidValue, "device attribute {attribute} is not modelled"),
        })
    }
}
