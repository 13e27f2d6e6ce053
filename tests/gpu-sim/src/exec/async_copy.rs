//! `cp.async`. The bytes move at once, but their destination faults until the issuing thread has waited for them.

use std::array::from_fn;
use std::collections::VecDeque;

use super::{Machine, Site};
use crate::error::{Result, error};
use crate::kernel::AsyncCopy;
use crate::memory::{Read, allocation_base};
use crate::registers::{Row, members};

/// One thread's copies in flight, oldest first.
#[derive(Clone, Default)]
pub struct CopyQueue {
    copies: VecDeque<InFlight>,
    committed_groups: u32,
    waits: usize,
}

#[derive(Clone)]
struct InFlight {
    group: u32,
    destination: u64,
    bytes: usize,
    source: u64,
    source_bytes: u32,
}

impl CopyQueue {
    pub fn clear(&mut self) {
        self.copies.clear();
        (self.committed_groups, self.waits) = (0, 0);
    }
}

impl Machine<'_> {
    pub(super) fn async_copy(&mut self, site: Site, copy: &AsyncCopy) -> Result {
        let (destinations, sources) = (self.places(site, copy.destination), self.places(site, copy.source));
        let registers = &self.warps[site.warp].registers;
        let (sizes, ignored) = (registers.row(copy.source_bytes.low), registers.row(copy.ignore_source.low));
        let sizes: Row = from_fn(|lane| if ignored[lane] == 0 { sizes[lane] } else { 0 });
        for lane in members(site.lanes) {
            let actor = self.actor(site, lane, None);
            let (destination, source, size) = (destinations[lane], sources[lane], sizes[lane] as usize);
            let value = match size {
                0 => Ok(0),
                _ if size > copy.bytes => Err(error!(IllegalInstruction, "the source size {size} exceeds the copy's")),
                _ => source
                    .check_alignment(copy.bytes)
                    .and_then(|()| self.check_early_read(actor, source.address, size))
                    .and_then(|()| self.global.read(&self.order, actor, source.address, size, Read::Streamed))
                    .map(|value| value & u128::MAX >> (128 - 8 * size)),
            };
            self.write(actor, destination, copy.bytes, value.map_err(|error| source.name(actor, error))?)?;
            self.shared.suspend(destination.address, copy.bytes);
            let queue = &mut self.copies[site.thread(lane)];
            queue.copies.push_back(InFlight {
                group: queue.committed_groups,
                destination: destination.address,
                bytes: copy.bytes,
                source: source.address,
                source_bytes: sizes[lane],
            });
        }
        if let Some(counters) = &mut self.counters {
            counters.shared_access(site, &destinations, copy.bytes);
            counters.global_load(site.lanes, &sources, &sizes);
            for lane in members(site.lanes).filter(|&lane| sizes[lane] != 0) {
                counters.async_source(allocation_base(sources[lane].address));
            }
        }
        Ok(())
    }

    pub(super) fn async_commit(&mut self, site: Site) {
        members(site.lanes).for_each(|lane| self.copies[site.thread(lane)].committed_groups += 1);
    }

    pub(super) fn async_wait(&mut self, site: Site, pending: u32) {
        for lane in members(site.lanes) {
            let queue = &mut self.copies[site.thread(lane)];
            let complete = queue.committed_groups.saturating_sub(pending);
            while let Some(copy) = queue.copies.pop_front_if(|copy| copy.group < complete) {
                self.shared.complete(&self.order, copy.destination, copy.bytes);
            }
            if let Some(counters) = &mut self.counters {
                let in_flight = queue.copies.iter().map(|copy| (allocation_base(copy.source), copy.source_bytes));
                counters.async_wait(queue.waits, in_flight);
            }
            queue.waits += 1;
        }
    }
}
