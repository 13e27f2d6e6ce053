//! The scheduler and the instruction loop.

use rand::Rng;
use rand::seq::IteratorRandom;

use super::blocks::Pause;
use super::paths::Wait;
use super::{Machine, Site};
use crate::error::{Result, bail, error};
use crate::kernel::{Op, Step};
use crate::registers::{Lanes, Reg, members};

/// The most instructions that a warp runs before the scheduler chooses again.
const MAX_TURN: u64 = 2048;
/// A block that runs more warp instructions than this is taken to loop for ever.
const MAX_BLOCK_INSTRUCTIONS: u64 = 1 << 29;
/// Likewise for atomic reads with no change to memory between them.
const MAX_IDLE_POLLS: u32 = 1 << 18;

/// What becomes of the lanes that execute an instruction.
enum Flow {
    Next,
    Jump(usize),
    /// They go separate ways.
    Scatter(Vec<(usize, Lanes)>),
    Stall(Wait),
    Exit,
}

impl Machine<'_> {
    /// Runs the block until it ends, or until others may have a turn.
    pub(super) fn run_block(&mut self) -> Result<Option<Pause>> {
        while let Some(warp) = (0..self.warps.len()).filter(|&warp| self.warps[warp].paths.can_run()).choose(self.rng) {
            let end_of_turn = self.warp_instructions + self.rng.random_range(1..=MAX_TURN);
            let before = self.warp_instructions;
            while self.warp_instructions < end_of_turn
                && self.pause.is_none()
                && let Some(path) = self.warps[warp].paths.take()
            {
                let site = Site { warp, pc: path.pc, lanes: path.lanes };
                if self.block_instructions > MAX_BLOCK_INSTRUCTIONS || self.idle_polls > MAX_IDLE_POLLS {
                    let error =
                        error!(LaunchFailed, "deadlock: an endless loop, or a wait for a block that has not started");
                    return Err(self.blame(site, site.name_thread(error)));
                }
                self.run_path(site, end_of_turn)?;
            }
            self.block_instructions += self.warp_instructions - before;
            self.settle(warp)?;
            if self.pause.is_some() {
                return Ok(self.pause.take());
            }
        }
        for (warp, state) in self.warps.iter().enumerate() {
            if let Some(path) = state.paths.parked.first() {
                let site = Site { warp, pc: path.pc, lanes: path.lanes };
                let error = error!(LaunchFailed, "deadlock: the threads that it waits for never arrive");
                return Err(self.blame(site, site.name_thread(error)));
            }
        }
        if self.warps.iter().all(|warp| warp.early == Lanes::MAX) {
            bail!(
                LaunchFailed,
                "block {:?} ends with no griddepcontrol.wait, and so lets later kernels overtake",
                self.block
            );
        }
        if let Some(counters) = &mut self.counters {
            counters.end_block();
        }
        Ok(None)
    }

    /// Runs lanes that are together until they part, stall or exit, or the turn ends.
    fn run_path(&mut self, Site { warp, mut pc, lanes }: Site, end_of_turn: u64) -> Result {
        let kernel = self.kernel;
        while self.warp_instructions < end_of_turn && self.pause.is_none() && !self.warps[warp].paths.is_held(pc, lanes)
        {
            let step = &kernel.code[pc];
            let active = step.guard.map_or(lanes, |guard| lanes & guard.lanes(&self.warps[warp].registers));
            let site = Site { warp, pc, lanes: active };
            let flow = match active {
                0 => Flow::Next,
                _ => self.execute(site, step).map_err(|error| self.blame(site, error))?,
            };
            self.warp_instructions += u64::from(!matches!(flow, Flow::Stall(Wait::Lanes)));
            let paths = &mut self.warps[warp].paths;
            let mut moves = match flow {
                Flow::Next => {
                    pc += 1;
                    continue;
                }
                Flow::Jump(target) if active == lanes => {
                    pc = target;
                    continue;
                }
                Flow::Jump(target) => vec![(target, active)],
                Flow::Scatter(moves) => moves,
                Flow::Stall(wait) => {
                    paths.park(pc, active, wait);
                    Vec::new()
                }
                Flow::Exit => {
                    paths.exit(active);
                    Vec::new()
                }
            };
            moves.extend((active != lanes).then_some((pc + 1, lanes & !active)));
            if moves.iter().any(|&(_, part)| part != lanes) {
                paths.diverge(lanes, step.join);
                if self.rng.random() {
                    moves.reverse();
                }
            }
            moves.into_iter().for_each(|(pc, lanes)| paths.park(pc, lanes, Wait::Nothing));
            return Ok(());
        }
        self.warps[warp].paths.park(pc, lanes, Wait::Nothing);
        Ok(())
    }

    #[inline]
    fn execute(&mut self, site: Site, step: &Step) -> Result<Flow> {
        match &step.op {
            Op::Nothing => {}
            Op::LaunchDependents => self.launches_dependents = true,
            Op::Compute(compute) => compute(&mut self.warps[site.warp].registers, site.lanes),
            Op::Collective { members, compute } => {
                if self.expected_lanes(site, *members)? != site.lanes {
                    return Ok(Flow::Stall(Wait::Lanes));
                }
                compute(&mut self.warps[site.warp].registers, site.lanes);
            }
            Op::LoadMatrix(load) => {
                if self.expected_lanes(site, None)? != site.lanes {
                    return Ok(Flow::Stall(Wait::Lanes));
                }
                self.load_matrix(site, load)?;
            }
            Op::Load(transfer) => self.load(site, transfer)?,
            Op::Store(transfer) => self.store(site, transfer)?,
            Op::Atomic(atomic) => self.atomic(site, atomic)?,
            Op::AsyncCopy(copy) => self.async_copy(site, copy)?,
            Op::AsyncCommit => self.async_commit(site),
            &Op::AsyncWait { commit, pending } => {
                if commit {
                    self.async_commit(site);
                }
                self.async_wait(site, pending);
            }
            Op::DeviceFence => {
                self.order.fence_reads(site.warp, site.lanes);
                self.order.fence_writes(site.warp, site.lanes);
            }
            Op::GridWait => self.warps[site.warp].early &= !site.lanes,
            Op::WarpBarrier { members } => {
                if !self.warp_barrier(site, *members)? {
                    return Ok(Flow::Stall(Wait::Lanes));
                }
            }
            Op::Barrier(_) => return Ok(Flow::Stall(Wait::Barrier)),
            Op::Branch(label) => return Ok(Flow::Jump(self.kernel.labels[*label])),
            Op::Switch { index, targets } => return self.switch(site, *index, targets),
            Op::Exit => return Ok(Flow::Exit),
            Op::Trap => return Err(site.name_thread(error!(LaunchFailed, "the kernel trapped"))),
        }
        Ok(Flow::Next)
    }

    /// The lanes that a warp-wide instruction needs: the live ones that `group` names, or else all 32.
    pub(super) fn expected_lanes(&self, site: Site, group: Option<Reg>) -> Result<Lanes> {
        let warp = &self.warps[site.warp];
        let Some(group) = group else {
            if warp.paths.live != Lanes::MAX {
                return Err(site.name_thread(error!(IllegalInstruction, "the instruction needs all 32 lanes")));
            }
            return Ok(Lanes::MAX);
        };
        let groups = warp.registers.row(group.low);
        let mut expected = 0;
        for lane in members(site.lanes) {
            if groups[lane] >> lane & 1 == 0 {
                let error = error!(IllegalInstruction, "the lane is not in its member mask {:#010x}", groups[lane]);
                return Err(Site { lanes: 1 << lane, ..site }.name_thread(error));
            }
            expected |= groups[lane];
        }
        Ok(expected & warp.paths.live)
    }

    fn switch(&self, site: Site, index: Reg, targets: &[usize]) -> Result<Flow> {
        let indices = self.warps[site.warp].registers.row(index.low);
        let mut moves: Vec<(usize, Lanes)> = Vec::new();
        for lane in members(site.lanes) {
            let Some(&label) = targets.get(indices[lane] as usize) else {
                let thread = site.thread(lane);
                bail!(IllegalInstruction, "thread {thread}: there is no branch target {}", indices[lane])
            };
            let target = self.kernel.labels[label];
            match moves.iter_mut().find(|(pc, _)| *pc == target) {
                Some((_, lanes)) => *lanes |= 1 << lane,
                None => moves.push((target, 1 << lane)),
            }
        }
        Ok(Flow::Scatter(moves))
    }
}
