//! Barriers across a block and across a warp.

use super::paths::{Path, Wait};
use super::{Machine, Site};
use crate::error::{Result, bail};
use crate::kernel::{Barrier, Op, Reduction};
use crate::memory::Times;
use crate::registers::{Reg, WARP, members};

/// Who has reached one of a block's barriers since it last opened.
#[derive(Default)]
pub struct Arrivals {
    /// Sets of warps. One that ran `bar.arrive` does not wait.
    arrived: u32,
    waiting: u32,
    /// The number of threads expected; all of the block if absent.
    expected: Option<u32>,
    /// Where the first warp arrived.
    pc: usize,
    pooled: Times,
    voters: u32,
    votes: u32,
}

impl<'a> Machine<'a> {
    /// After a warp's turn: counts it in if all its lanes are at a barrier, and opens the barriers that are full.
    pub(super) fn settle(&mut self, warp: usize) -> Result {
        let state = &self.warps[warp];
        if !state.blocked
            && let Some(&Path { pc, lanes, .. }) = state.paths.parked.first()
            && state.paths.parked.iter().all(|path| path.wait == Wait::Barrier)
        {
            let site = Site { warp, pc, lanes };
            self.arrive(site).map_err(|error| self.blame(site, site.name_thread(error)))?;
        }
        // Threads that have exited count as having arrived at a barrier of the whole block.
        let live = self.warps.iter().rev().fold(0, |live, warp| live << 1 | u32::from(warp.paths.live != 0));
        for id in 0..self.barriers.len() {
            let Arrivals { arrived, expected, .. } = self.barriers[id];
            if arrived != 0 && expected.map_or(live & !arrived == 0, |count| arrived.count_ones() * 32 >= count) {
                self.open(id);
            }
        }
        Ok(())
    }

    /// Returns whether the lanes may go on. Their partners may be waiting at another `bar.warp.sync`.
    pub(super) fn warp_barrier(&mut self, site: Site, group: Reg) -> Result<bool> {
        let expected = self.expected_lanes(site, Some(group))?;
        let (code, warp) = (&self.kernel.code, &mut self.warps[site.warp]);
        let is_partner = |path: &Path| {
            path.wait == Wait::Lanes && path.lanes & expected != 0 && matches!(code[path.pc].op, Op::WarpBarrier { .. })
        };
        let partners = warp.paths.parked.iter().filter(|path| is_partner(path));
        if expected & !partners.fold(site.lanes, |present, path| present | path.lanes) != 0 {
            return Ok(false);
        }
        warp.paths.release(is_partner);
        let mut rest = site.lanes;
        while let Some(lane) = members(rest).next() {
            let lanes = warp.registers.row(group.low)[lane];
            self.order.sync_lanes(site.warp, lanes, warp.paths.live & !lanes == 0);
            rest &= !lanes;
        }
        Ok(true)
    }

    fn barrier_at(&self, pc: usize) -> &'a Barrier {
        let Op::Barrier(barrier) = &self.kernel.code[pc].op else { unreachable!("only a barrier waits as one") };
        barrier
    }

    fn arrive(&mut self, site: Site) -> Result {
        let barrier = self.barrier_at(site.pc);
        let warp = &self.warps[site.warp];
        let value = |reg: Reg, lanes: u32| warp.registers.row(reg.low)[lanes.trailing_zeros() as usize];
        let id = value(barrier.id, site.lanes) as usize;
        let expected = barrier.threads.map(|threads| value(threads, site.lanes));
        if id >= self.barriers.len() || expected.is_some_and(|count| count == 0 || count % 32 != 0) {
            bail!(IllegalInstruction, "barrier {id} must be below 16, and count a multiple of 32 threads");
        }
        let line = |pc: usize| self.kernel.origins[pc].line;
        let mut votes = 0;
        for path in &warp.paths.parked {
            let other = self.barrier_at(path.pc);
            if path.pc != site.pc && (barrier.aligned || other.aligned || value(other.id, path.lanes) as usize != id) {
                bail!(LaunchFailed, "divergent barrier: other lanes of the warp wait at PTX line {}", line(path.pc));
            }
            votes += other.reduction.map_or(0, |(.., vote)| (vote.lanes(&warp.registers) & path.lanes).count_ones());
        }
        let arrivals = &mut self.barriers[id];
        if arrivals.arrived == 0 {
            (arrivals.expected, arrivals.pc) = (expected, site.pc);
        } else if expected != arrivals.expected || barrier.aligned && expected.is_none() && arrivals.pc != site.pc {
            bail!(LaunchFailed, "divergent barrier: other warps wait at PTX line {}", line(arrivals.pc));
        }
        arrivals.arrived |= 1 << site.warp;
        arrivals.waiting |= u32::from(barrier.waits) << site.warp;
        arrivals.voters += warp.paths.live.count_ones();
        arrivals.votes += votes;
        self.order.arrive(site.warp, &mut arrivals.pooled);
        let warp = &mut self.warps[site.warp];
        warp.blocked = barrier.waits;
        warp.paths.release(|_| !barrier.waits);
        Ok(())
    }

    fn open(&mut self, id: usize) {
        let Arrivals { waiting, expected, mut pooled, voters, votes, .. } = std::mem::take(&mut self.barriers[id]);
        if expected.is_none() {
            self.order.sync_block();
        }
        // A warp that waited has done nothing since it arrived.
        members(waiting).for_each(|index| self.order.arrive(index, &mut pooled));
        for index in members(waiting) {
            self.order.depart(index, &pooled);
            for path in self.warps[index].paths.parked.clone() {
                if let Some((reduction, result, _)) = self.barrier_at(path.pc).reduction {
                    let value = match reduction {
                        Reduction::Count => votes,
                        Reduction::All => (votes == voters).into(),
                        Reduction::Any => (votes != 0).into(),
                    };
                    self.warps[index].registers.set_row(result.low, path.lanes, &[value; WARP]);
                }
            }
            self.warps[index].blocked = false;
            self.warps[index].paths.release(|_| true);
        }
    }
}
