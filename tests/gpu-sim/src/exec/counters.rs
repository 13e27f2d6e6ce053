//! The performance counters of a launch.

use std::collections::BTreeMap;

use super::Site;
use super::access::Place;
use crate::memory::allocation_base;
use crate::ptx::Space;
use crate::registers::{Lanes, Row, WARP, members};

const SECTOR: u64 = 32;
const BANKS: usize = 32;

#[derive(Default)]
pub struct Counters {
    /// By allocation.
    pub loads: BTreeMap<u64, Loads>,
    /// By step.
    pub shared: BTreeMap<usize, SharedAccesses>,
    /// By source allocation, the bytes in flight after each wait of each block.
    ///
    /// A block's n-th wait is the n-th wait of each of its threads, so the figures do not depend on the schedule.
    pub in_flight: BTreeMap<u64, Vec<u64>>,
    /// The waits of finished blocks, and of the running one.
    earlier_waits: usize,
    block_waits: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Loads {
    /// Lanes of one instruction that load the same address count once.
    pub bytes_requested: u64,
    pub sectors: u64,
}

#[derive(Default)]
pub struct SharedAccesses {
    pub executions: u64,
    pub extra_wavefronts: u64,
}

impl Counters {
    pub(super) fn global_load(&mut self, lanes: Lanes, places: &[Place; WARP], sizes: &Row) {
        let global = members(lanes).filter(|&lane| places[lane].space == Space::Global && sizes[lane] != 0);
        let mut requests: Vec<_> = global.map(|lane| (places[lane].address, sizes[lane])).collect();
        requests.sort_unstable();
        requests.dedup();
        for sector in requests.chunk_by(|a, b| a.0 / SECTOR == b.0 / SECTOR) {
            let loads = self.loads.entry(allocation_base(sector[0].0)).or_default();
            loads.sectors += 1;
            loads.bytes_requested += sector.iter().map(|&(_, size)| u64::from(size)).sum::<u64>();
        }
    }

    /// The hardware serves 128 bytes in a phase: a warp, or for wider accesses a half or a quarter of one. A phase
    /// takes a wavefront for each distinct word in its busiest bank.
    pub(super) fn shared_access(&mut self, site: Site, places: &[Place; WARP], size: usize) {
        let lanes = members(site.lanes).filter(|&lane| places[lane].space == Space::Shared);
        // Aligned accesses overlap in all of their banks or in none, so the first word stands for each.
        let mut words: Vec<_> = lanes.map(|lane| (lane * size.max(4) / 128, places[lane].address / 4)).collect();
        if words.is_empty() {
            return;
        }
        words.sort_unstable();
        words.dedup();
        let accesses = self.shared.entry(site.pc).or_default();
        accesses.executions += 1;
        for phase in words.chunk_by(|a, b| a.0 == b.0) {
            let mut depths = [0; BANKS];
            phase.iter().for_each(|&(_, word)| depths[word as usize % BANKS] += 1);
            accesses.extra_wavefronts += depths.into_iter().fold(1, u64::max) - 1;
        }
    }

    /// Gives an allocation its figures even if no wait ever leaves its bytes in flight.
    pub(super) fn async_source(&mut self, base: u64) {
        self.in_flight.entry(base).or_default();
    }

    /// Adds what a thread has in flight after its wait number `wait`, as allocations and byte counts.
    pub(super) fn async_wait(&mut self, wait: usize, copies: impl Iterator<Item = (u64, u32)>) {
        self.block_waits = self.block_waits.max(wait + 1);
        for (base, bytes) in copies.filter(|&(_, bytes)| bytes != 0) {
            let samples = self.in_flight.entry(base).or_default();
            samples.resize(self.earlier_waits + self.block_waits, 0);
            samples[self.earlier_waits + wait] += u64::from(bytes);
        }
    }

    pub(super) fn end_block(&mut self) {
        self.earlier_waits += std::mem::take(&mut self.block_waits);
        self.in_flight.values_mut().for_each(|samples| samples.resize(self.earlier_waits, 0));
    }
}
