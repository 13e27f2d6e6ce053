//! The last accesses to a location, and the race check against them.

use super::Order;
use super::clocks::Event;
use crate::error::{Error, Result, bail, error};
use crate::registers::{Lanes, WARP, members};

/// The threads towards which an access is atomic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Block,
    Device,
}

/// Who makes an access, and how.
#[derive(Clone, Copy, Default)]
pub struct Actor {
    /// The thread's linear index in its block.
    pub thread: u16,
    pub scope: Option<Scope>,
    pub line: u32,
}

/// The time of an access that has not happened.
const NEVER: u32 = 0;
/// The time of a `cp.async` write until its thread waits for it.
const IN_FLIGHT: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Access {
    actor: Actor,
    time: u32,
}

impl Access {
    #[inline]
    fn precedes(self, order: &Order, actor: Actor) -> bool {
        order.preceding(Event::of_thread(self.actor.thread.into(), self.time), actor.thread.into()) != 0
    }
}

#[derive(Clone, Copy, Default)]
pub struct History {
    write: Access,
    /// The latest read since the write.
    read: Access,
    /// The warps and lanes of that block's reads, leaving out reads that happen before a later one.
    read_warps: u32,
    read_lanes: Lanes,
    /// When the first of those reads was.
    first_read: u32,
    /// One read by an earlier block.
    foreign_read: Access,
}

impl History {
    #[inline]
    pub fn is_written(&self) -> bool {
        self.write.time != NEVER
    }

    /// Checks and records a read. Atomic reads leave no record.
    #[inline]
    pub fn read(&mut self, order: &Order, actor: Actor) -> Result {
        self.check_after_write(order, actor)?;
        if actor.scope.is_some() {
            return Ok(());
        }
        let foreign = self.read.time != NEVER && !order.in_running_block(self.read.time);
        if foreign {
            self.foreign_read = self.read;
        }
        if foreign || self.unordered_reader(order, actor).is_none() {
            (self.read_warps, self.read_lanes, self.first_read) = (0, 0, order.now());
        }
        self.read = Access { actor, time: order.now() };
        self.read_warps |= 1 << (usize::from(actor.thread) / WARP);
        self.read_lanes |= 1 << (usize::from(actor.thread) % WARP);
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, order: &Order, actor: Actor) -> Result {
        self.check_after_write(order, actor)?;
        if let Some(thread) = self.unordered_reader(order, actor) {
            // The sets of warps and lanes can only approximate the thread, so prefer the latest reader.
            let thread = if self.read.precedes(order, actor) { thread } else { self.read.actor.thread };
            return Err(race(order, "read", Access { actor: Actor { thread, ..self.read.actor }, ..self.read }));
        }
        if self.foreign_read.time != NEVER && !self.foreign_read.precedes(order, actor) {
            return Err(race(order, "read", self.foreign_read));
        }
        *self = Self { write: Access { actor, time: order.now() }, ..Self::default() };
        Ok(())
    }

    /// Marks the last write as a `cp.async` that is in flight.
    #[inline]
    pub fn suspend_write(&mut self) {
        self.write.time = IN_FLIGHT;
    }

    #[inline]
    pub fn complete_write(&mut self, order: &Order) {
        self.write.time = order.now();
    }

    #[inline]
    pub fn check_after_write(&self, order: &Order, actor: Actor) -> Result {
        let write = self.write;
        if write.time == IN_FLIGHT {
            let Actor { thread, line, .. } = write.actor;
            bail!(LaunchFailed, "the cp.async of thread {thread} at PTX line {line} has not been waited for");
        }
        let atomic = match (write.actor.scope, actor.scope) {
            (Some(Scope::Device), Some(Scope::Device)) => true,
            (Some(_), Some(_)) => order.in_running_block(write.time),
            _ => false,
        };
        if write.time == NEVER || atomic || write.precedes(order, actor) {
            Ok(())
        } else {
            Err(race(order, "write", write))
        }
    }

    #[inline]
    fn unordered_reader(&self, order: &Order, actor: Actor) -> Option<u16> {
        members(self.read_warps).find_map(|warp| {
            // Another warp may have read, and passed a barrier of only some warps, before the latest reader read.
            let is_other = [self.read.actor, actor].iter().all(|known| usize::from(known.thread) / WARP != warp);
            let reads =
                Event { warp, lanes: self.read_lanes, time: if is_other { self.first_read } else { self.read.time } };
            let lane = members(reads.lanes & !order.preceding(reads, actor.thread.into())).next()?;
            Some((warp * WARP + lane) as u16)
        })
    }
}

#[cold]
fn race(order: &Order, kind: &str, earlier: Access) -> Box<Error> {
    let Actor { thread, line, .. } = earlier.actor;
    if order.in_running_block(earlier.time) {
        return error!(LaunchFailed, "race: no barrier after the {kind} by thread {thread} at PTX line {line}");
    }
    let block = order.block_at(earlier.time);
    error!(
        LaunchFailed,
        "race: no release and acquire after the {kind} by block {block:?}, thread {thread} at PTX line {line}"
    )
}
