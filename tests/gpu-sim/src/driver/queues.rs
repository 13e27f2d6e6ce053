//! What a real GPU might still be running.
//!
//! Work runs here as it is submitted, but a program may rely only on the order that streams, events and waits give.
//! So a launch counts as running until the host has waited for it, and vector clocks say what is ordered after it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::error::{Result, bail};
use crate::exec::Outcome;
use crate::kernel::Kernel;
use crate::memory::Footprint;

/// A stream, under a number that no other has: one handle names another stream in each thread.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Queue {
    pub id: u64,
    /// Whether it synchronises with the legacy stream.
    pub blocking: bool,
}

impl Queue {
    pub const LEGACY: Self = Self { id: 1, blocking: true };
}

/// For each queue, how many of its launches have ended before some point.
#[derive(Clone, Default)]
pub(super) struct Clock(BTreeMap<Queue, u64>);

impl Clock {
    pub fn join(&mut self, other: &Self) {
        for (&queue, &ticks) in &other.0 {
            let own = self.0.entry(queue).or_default();
            *own = ticks.max(*own);
        }
    }

    fn is_after(&self, launch: &Running) -> bool {
        self.0.get(&launch.queue).is_some_and(|&ticks| ticks >= launch.tick)
    }
}

struct Running {
    queue: Queue,
    tick: u64,
    kernel: Arc<Kernel>,
    /// The base of each that it touches.
    allocations: Vec<u64>,
    written: Footprint,
}

/// The streams of one context.
#[derive(Default)]
pub(super) struct Queues {
    clocks: HashMap<Queue, Clock>,
    running: Vec<Running>,
    /// For each queue, what has been written by the kernels that its next one could overlap.
    pub overlappable: HashMap<Queue, Footprint>,
}

impl Queues {
    /// The point at which work submitted now would start.
    pub fn now(&mut self, queue: Queue) -> &mut Clock {
        let mut implied = Clock::default();
        for (&other, clock) in &self.clocks {
            if queue.blocking && other.blocking && [queue, other].contains(&Queue::LEGACY) {
                implied.join(clock);
            }
        }
        let own = self.clocks.entry(queue).or_default();
        own.join(&implied);
        own
    }

    pub fn wait_for(&mut self, point: &Clock) {
        self.running.retain(|launch| !point.is_after(launch));
    }

    pub fn wait_for_queue(&mut self, queue: Queue) {
        let point = self.now(queue).clone();
        self.wait_for(&point);
    }

    pub fn wait_for_all(&mut self) {
        self.running.clear();
    }

    /// Fails if the launch touches what one that may run beside it writes.
    pub fn add(&mut self, queue: Queue, kernel: &Arc<Kernel>, outcome: &Outcome) -> Result {
        let start = self.now(queue).clone();
        for other in self.running.iter().filter(|other| !start.is_after(other)) {
            if other.written.overlaps(&outcome.written) || other.written.overlaps(&outcome.read) {
                bail!(
                    LaunchFailed,
                    "race with `{}`, which writes the same memory on another stream",
                    other.kernel.name
                );
            }
        }
        let tick = self.now(queue).0.entry(queue).or_default();
        *tick += 1;
        let (tick, written) = (*tick, outcome.written.clone());
        let allocations = outcome.read.bytes().into_keys().chain(written.bytes().into_keys()).collect();
        self.running.push(Running { queue, tick, kernel: Arc::clone(kernel), allocations, written });
        Ok(())
    }

    /// Fails if a launch may still use an allocation that is freed now, or in the order of a queue.
    pub fn ensure_unused(&mut self, base: u64, queue: Option<Queue>) -> Result {
        let point = queue.map(|queue| self.now(queue).clone()).unwrap_or_default();
        match self.running.iter().find(|launch| !point.is_after(launch) && launch.allocations.contains(&base)) {
            Some(launch) => bail!(IllegalAddress, "memory is freed while `{}` may still use it", launch.kernel.name),
            None => Ok(()),
        }
    }
}
