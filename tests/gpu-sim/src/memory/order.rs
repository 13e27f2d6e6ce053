//! The happens-before relation of one launch.
//!
//! Barriers order the threads of a block. An access is ordered before another block's only along this path, each
//! arrow being happens-before: access → fence → atomic write, seen by an atomic read → fence → access.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::clocks::{Event, Times, View, merge};
use crate::registers::{Lanes, WARP, members};

#[derive(Default)]
pub struct Order {
    now: u32,
    /// When each turn of a block began, and its index. One block runs at a time, so a time identifies its block.
    turns: Vec<(u32, [u32; 3])>,
    turn_start: u32,
    running: Knowledge,
    sequences: Vec<Sequence>,
    sequence_at: BTreeMap<u64, usize>,
}

/// What the threads of one block know.
#[derive(Default)]
pub struct Knowledge {
    block: [u32; 3],
    start: u32,
    views: Vec<View>,
    /// Its fences, each with what its warp knew then.
    fences: Vec<(Event, Rc<View>)>,
    /// What its atomic reads have seen, and what its fences have since acquired of that.
    observed: Vec<(Event, Prefix)>,
    acquired: Vec<(Event, Prefix)>,
}

/// The releases that a run of atomic writes to one address carries, oldest first.
#[derive(Default)]
struct Sequence {
    releases: Vec<Release>,
    /// What the release at each position had itself acquired.
    inherited: Vec<(usize, Prefix)>,
}

struct Release {
    block: [u32; 3],
    fences: Vec<(Event, Rc<View>)>,
}

/// The first `length` releases of a sequence.
#[derive(Clone, Copy, PartialEq)]
struct Prefix {
    sequence: usize,
    length: usize,
}

impl Order {
    pub fn begin_block(&mut self, block: [u32; 3], warps: usize) {
        let (start, views) = (self.now + 1, vec![View::default(); warps]);
        self.resume(Knowledge { block, start, views, ..Knowledge::default() });
    }

    /// Sets the running block aside.
    pub fn suspend(&mut self) -> Knowledge {
        std::mem::take(&mut self.running)
    }

    pub fn resume(&mut self, block: Knowledge) {
        self.turn_start = self.tick();
        self.turns.push((self.now, block.block));
        self.running = block;
    }

    #[inline]
    pub fn now(&self) -> u32 {
        self.now
    }

    #[inline]
    pub fn in_running_block(&self, time: u32) -> bool {
        time >= self.turn_start || time >= self.running.start && self.block_at(time) == self.running.block
    }

    /// The index of the block that ran at `time`.
    pub fn block_at(&self, time: u32) -> [u32; 3] {
        self.turns[self.turns.partition_point(|&(start, _)| start <= time) - 1].1
    }

    pub fn sync_block(&mut self) {
        let now = self.tick();
        self.running.views.iter_mut().for_each(|view| view.block = now);
    }

    pub fn sync_lanes(&mut self, warp: usize, lanes: Lanes, whole_warp: bool) {
        let now = self.tick();
        if whole_warp {
            self.running.views[warp].warps[warp] = now
        } else {
            self.running.views[warp].join_lanes(lanes, now)
        }
    }

    /// Adds a warp's past to what a barrier of only some warps hands on.
    pub fn arrive(&mut self, warp: usize, pooled: &mut Times) {
        merge(pooled, &self.running.views[warp].warps);
        pooled[warp] = self.tick();
    }

    pub fn depart(&mut self, warp: usize, pooled: &Times) {
        merge(&mut self.running.views[warp].warps, pooled);
    }

    /// The releasing half of a fence.
    pub fn fence_writes(&mut self, warp: usize, lanes: Lanes) {
        let event = Event { warp, lanes, time: self.tick() };
        self.running.fences.push((event, Rc::new(self.running.views[warp].clone())));
    }

    /// The acquiring half of a fence.
    pub fn fence_reads(&mut self, warp: usize, lanes: Lanes) {
        let time = self.tick();
        for &(read, prefix) in &self.running.observed {
            let after = members(lanes).filter(|lane| self.running.views[warp].preceding(read, warp * WARP + lane) != 0);
            let lanes = after.fold(0, |lanes, lane| lanes | 1 << lane);
            if lanes != 0 {
                self.running.acquired.push((Event { warp, lanes, time }, prefix));
            }
        }
    }

    /// Records an atomic read of `address`.
    pub fn observe(&mut self, thread: usize, address: u64) {
        let Some(&sequence) = self.sequence_at.get(&address) else { return };
        let prefix = Prefix { sequence, length: self.sequences[sequence].releases.len() };
        let event = Event::of_thread(thread, self.now);
        let repeats = |(old, seen): &(Event, Prefix)| (old.warp, old.lanes, *seen) == (event.warp, event.lanes, prefix);
        if !self.running.observed.iter().any(repeats) {
            self.running.observed.push((event, prefix));
        }
    }

    /// Records an atomic write to `address`, which releases the fences that happen before it.
    pub fn publish(&mut self, thread: usize, address: u64) {
        let view = &self.running.views[thread / WARP];
        let fences = self.running.fences.iter().filter_map(|(fence, known)| {
            let lanes = view.preceding(*fence, thread);
            (lanes != 0).then(|| (Event { lanes, ..*fence }, known.clone()))
        });
        let release = Release { block: self.running.block, fences: fences.collect() };
        if release.fences.is_empty() {
            return;
        }
        let index = *self.sequence_at.entry(address).or_insert_with(|| {
            self.sequences.push(Sequence::default());
            self.sequences.len() - 1
        });
        let sequence = &mut self.sequences[index];
        for &(event, prefix) in &self.running.acquired {
            let inherited = (sequence.releases.len(), prefix);
            if view.preceding(event, thread) != 0 && sequence.inherited.last() != Some(&inherited) {
                sequence.inherited.push(inherited);
            }
        }
        sequence.releases.push(release);
    }

    /// Records a store to `address`, which ends the sequence of releases there.
    #[inline]
    pub fn overwrite(&mut self, address: u64) {
        self.sequence_at.remove(&address);
    }

    /// Those lanes of `event` in which it happens before what `thread` of the running block does now.
    #[inline]
    pub fn preceding(&self, event: Event, thread: usize) -> Lanes {
        if self.in_running_block(event.time) {
            self.running.views[thread / WARP].preceding(event, thread)
        } else {
            self.preceding_from_other_block(event, thread)
        }
    }

    fn preceding_from_other_block(&self, event: Event, thread: usize) -> Lanes {
        let block = self.block_at(event.time);
        let view = &self.running.views[thread / WARP];
        let acquired = || self.running.acquired.iter().rev().filter(|(fence, _)| view.preceding(*fence, thread) != 0);
        let mut lanes = 0;
        for &(_, prefix) in acquired() {
            lanes |= self.released(prefix, event, block);
            if lanes == event.lanes {
                return lanes;
            }
        }
        // The rare case: the order passes through further blocks.
        let mut pending: Vec<_> = acquired().map(|&(_, prefix)| prefix).collect();
        let mut searched = vec![0; self.sequences.len()];
        while let Some(prefix) = pending.pop().filter(|_| lanes != event.lanes) {
            let fresh = searched[prefix.sequence]..prefix.length;
            if !fresh.is_empty() {
                searched[prefix.sequence] = prefix.length;
                lanes |= self.released(prefix, event, block);
                let inherited = self.sequences[prefix.sequence].inherited.iter();
                pending.extend(inherited.filter(|(position, _)| fresh.contains(position)).map(|&(_, prefix)| prefix));
            }
        }
        lanes
    }

    /// Those lanes of `event` that its own block released within `prefix`.
    fn released(&self, prefix: Prefix, event: Event, block: [u32; 3]) -> Lanes {
        let releases = &self.sequences[prefix.sequence].releases[..prefix.length];
        let own = releases.iter().filter(|release| release.block == block);
        let mut lanes = 0;
        for (fence, known) in own.flat_map(|release| &release.fences).filter(|(fence, _)| event.time < fence.time) {
            // Within its own warp a fence covers its lanes. Otherwise they all know the same, so one stands for all.
            let asked = if fence.warp == event.warp { WARP } else { 1 };
            for lane in members(fence.lanes).take(asked) {
                lanes |= known.preceding(event, fence.warp * WARP + lane);
                if lanes == event.lanes {
                    return lanes;
                }
            }
        }
        lanes
    }

    fn tick(&mut self) -> u32 {
        self.now += 1;
        self.now
    }
}
