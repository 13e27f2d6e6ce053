//! The dimensions of a launch.

use crate::device::{MAX_BLOCK, MAX_GRID, MAX_THREADS};
use crate::error::{Result, bail};
use crate::kernel::{Kernel, Preset};
use crate::registers::WARP;

#[derive(Clone, Copy)]
pub struct Shape {
    pub grid: [u32; 3],
    pub block: [u32; 3],
    pub dynamic_shared: u32,
}

impl Shape {
    /// Checks the shape against the device's limits and the kernel's own.
    pub fn check(self, kernel: &Kernel, max_dynamic_shared: u32) -> Result {
        let Self { grid, block, dynamic_shared } = self;
        for (name, extent, limit) in [("grid", grid, MAX_GRID), ("block", block, MAX_BLOCK)] {
            if extent.iter().zip(limit).any(|(size, limit)| !(1..=limit).contains(size)) {
                bail!(InvalidValue, "the {name} {extent:?} is empty or exceeds {limit:?}");
            }
        }
        if self.threads() > MAX_THREADS {
            bail!(InvalidValue, "the block {block:?} exceeds {MAX_THREADS} threads");
        }
        if let Some(limit) = kernel.max_threads.filter(|&limit| self.threads() > limit) {
            bail!(InvalidValue, "the block {block:?} exceeds the {limit} threads of .maxntid");
        }
        if let Some(required) = kernel.required_block.filter(|&required| block != required) {
            bail!(InvalidValue, "the block {block:?} is not the {required:?} of .reqntid");
        }
        if dynamic_shared > max_dynamic_shared {
            bail!(
                InvalidValue,
                "{dynamic_shared} bytes of dynamic shared memory exceed the function's limit of {max_dynamic_shared}, \
                 which cuFuncSetAttribute sets"
            );
        }
        Ok(())
    }

    pub(super) fn blocks(self) -> u64 {
        self.grid.into_iter().map(u64::from).product()
    }

    pub(super) fn threads(self) -> u32 {
        self.block.iter().product()
    }

    pub(super) fn warps(self) -> usize {
        (self.threads() as usize).div_ceil(WARP)
    }

    /// A thread's value of a preset register that is the same in every block.
    pub(super) fn preset(self, preset: Preset, thread: usize, dynamic_shared_address: u32) -> Option<u64> {
        let value = match preset {
            Preset::Literal(bits) => return Some(bits),
            Preset::Block(_) => return None,
            Preset::Thread(axis) => coordinates(thread as u64, self.block)[axis],
            Preset::BlockSize(axis) => self.block[axis],
            Preset::GridSize(axis) => self.grid[axis],
            Preset::Lane => (thread % WARP) as u32,
            Preset::Warp => (thread / WARP) as u32,
            Preset::LaneMask(included) => {
                let own = 1u32 << (thread % WARP);
                let parts = [own - 1, own, !(own - 1) ^ own];
                parts.into_iter().zip(included).map(|(part, included)| if included { part } else { 0 }).sum()
            }
            Preset::DynamicSharedAddress => dynamic_shared_address,
            Preset::DynamicSharedBytes => self.dynamic_shared,
        };
        Some(value.into())
    }
}

pub(super) fn coordinates(linear: u64, extent: [u32; 3]) -> [u32; 3] {
    let [x, y, _] = extent.map(u64::from);
    [linear % x, linear / x % y, linear / (x * y)].map(|coordinate| coordinate as u32)
}
