//! The order of a launch's blocks. One runs at a time, but it may be set aside at an atomic access to global memory.
//!
//! A block that polls gives way only to blocks that have already started. A GPU need not start any other while it
//! waits, so waiting for one is a deadlock.

use std::collections::VecDeque;
use std::mem::{replace, take};

use rand::Rng;

use super::async_copy::CopyQueue;
use super::barrier::Arrivals;
use super::{Machine, Warp};
use crate::error::Result;
use crate::memory::{Knowledge, Shared};

/// The most blocks that are set aside at once.
const MOST_RESIDENT: usize = 256;

/// Why the running block stops for now.
#[derive(Clone, Copy, PartialEq)]
pub enum Pause {
    /// It has changed memory that other blocks may watch.
    Signalled,
    /// It keeps reading such memory.
    Polls,
}

/// A block that has started, and is not running.
struct Resident {
    block: [u32; 3],
    shared: Shared,
    local: Vec<u8>,
    knowledge: Knowledge,
    warps: Vec<Warp>,
    copies: Vec<CopyQueue>,
    barriers: [Arrivals; 16],
    instructions: u64,
    idle_polls: u32,
}

impl Machine<'_> {
    /// Runs the blocks to their ends.
    pub(super) fn run_blocks(&mut self, mut unstarted: Vec<u64>) -> Result {
        // Half of all launches overlap their blocks. The counters follow one block at a time, so counted ones do not.
        let overlaps = self.counters.is_none() && self.rng.random();
        let mut residents = VecDeque::new();
        while let Some(block) = unstarted.pop() {
            self.begin_block(block);
            loop {
                match self.run_block()? {
                    Some(Pause::Signalled) if overlaps && !unstarted.is_empty() && residents.len() < MOST_RESIDENT => {
                        residents.push_back(self.suspend());
                        break;
                    }
                    Some(Pause::Polls) if !residents.is_empty() => residents.push_back(self.suspend()),
                    Some(_) => continue,
                    None => {}
                }
                let Some(resident) = residents.pop_front() else { break };
                self.resume(resident);
            }
        }
        Ok(())
    }

    fn suspend(&mut self) -> Resident {
        let (warps, copies) = (self.new_warps(), vec![CopyQueue::default(); self.copies.len()]);
        Resident {
            block: self.block,
            shared: self.shared.take(),
            local: self.local.clone(),
            knowledge: self.order.suspend(),
            warps: replace(&mut self.warps, warps),
            copies: replace(&mut self.copies, copies),
            barriers: take(&mut self.barriers),
            instructions: self.block_instructions,
            idle_polls: self.idle_polls,
        }
    }

    fn resume(&mut self, resident: Resident) {
        let Resident { block, shared, local, knowledge, warps, copies, barriers, instructions, idle_polls } = resident;
        (self.block, self.shared, self.local, self.barriers) = (block, shared, local, barriers);
        (self.warps, self.copies, self.block_instructions, self.idle_polls) = (warps, copies, instructions, idle_polls);
        self.order.resume(knowledge);
    }
}
