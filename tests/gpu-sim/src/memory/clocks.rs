//! What the threads of a block know of each other's past.
//!
//! A launch has one logical clock, which ticks at every barrier, fence and new block. A thread knows a time of
//! another thread if everything that the other did before that time happens before what it does now.

use crate::registers::{Lanes, WARP, members};

/// A time for each warp of a block, or for each lane of a warp.
pub type Times = [u32; WARP];

/// Something that some lanes of one warp did.
#[derive(Clone, Copy, Default)]
pub struct Event {
    pub warp: usize,
    pub lanes: Lanes,
    pub time: u32,
}

impl Event {
    #[inline]
    pub fn of_thread(thread: usize, time: u32) -> Self {
        Self { warp: thread / WARP, lanes: 1 << (thread % WARP), time }
    }
}

/// The knowledge of one warp.
#[derive(Clone, Default)]
pub struct View {
    /// Known of the whole block.
    pub block: u32,
    /// Known of each warp.
    pub warps: Times,
    /// What each lane knows of the others, once a `bar.warp.sync` has joined only some of them.
    lanes: Option<Box<[Times; WARP]>>,
}

impl View {
    /// Those lanes of `event` in which it happens before what `thread`, of this warp, does now.
    #[inline]
    pub fn preceding(&self, event: Event, thread: usize) -> Lanes {
        if event.time < self.block || event.time < self.warps[event.warp] {
            return event.lanes;
        } else if event.warp != thread / WARP {
            return 0;
        }
        let own = event.lanes & 1 << (thread % WARP);
        let Some(known) = &self.lanes else { return own };
        let known = &known[thread % WARP];
        members(event.lanes).filter(|&lane| event.time < known[lane]).fold(own, |lanes, lane| lanes | 1 << lane)
    }

    /// Makes `lanes` share all they know, up to `now`.
    pub fn join_lanes(&mut self, lanes: Lanes, now: u32) {
        let known = self.lanes.get_or_insert_default();
        let mut pooled = Times::default();
        for lane in members(lanes) {
            merge(&mut pooled, &known[lane]);
            pooled[lane] = now;
        }
        members(lanes).for_each(|lane| known[lane] = pooled);
    }
}

pub fn merge(into: &mut Times, from: &Times) {
    into.iter_mut().zip(from).for_each(|(into, &from)| *into = from.max(*into));
}
