//! Divergence and reconvergence within a warp.
//!
//! Lanes that part at a branch wait for each other at its post-dominator. As on hardware since Volta, that wait is
//! given up if nothing else in the warp can run.

use crate::registers::Lanes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Nothing,
    /// For more lanes to reach a warp-wide instruction.
    Lanes,
    Barrier,
}

/// Lanes that are at the same instruction.
#[derive(Clone, Copy)]
pub struct Path {
    pub pc: usize,
    pub lanes: Lanes,
    pub wait: Wait,
}

#[derive(Default)]
pub struct Paths {
    /// The lanes that have not exited.
    pub live: Lanes,
    /// Every path but the running one.
    pub parked: Vec<Path>,
    /// Where sets of lanes are to meet again, outermost first.
    joins: Vec<(usize, Lanes)>,
}

impl Paths {
    pub fn new(live: Lanes) -> Self {
        Self { live, parked: vec![Path { pc: 0, lanes: live, wait: Wait::Nothing }], joins: Vec::new() }
    }

    /// Notes that `lanes` part here, to meet again at `join`.
    pub fn diverge(&mut self, lanes: Lanes, join: Option<usize>) {
        if let Some(pc) = join
            && !self.joins.iter().any(|&(at, expected)| at == pc && lanes & !expected == 0)
        {
            self.joins.push((pc, lanes));
        }
    }

    /// Whether `lanes` should stop at `pc` for others.
    #[inline]
    pub fn is_held(&self, pc: usize, lanes: Lanes) -> bool {
        self.joins.iter().any(|&(at, expected)| at == pc && expected & lanes != 0)
    }

    pub fn park(&mut self, pc: usize, lanes: Lanes, wait: Wait) {
        let at_barrier = wait == Wait::Barrier;
        match self.parked.iter_mut().find(|path| path.pc == pc && (path.wait == Wait::Barrier) == at_barrier) {
            Some(path) => {
                path.lanes |= lanes;
                path.wait = if at_barrier { Wait::Barrier } else { Wait::Nothing };
            }
            None => self.parked.push(Path { pc, lanes, wait }),
        }
    }

    /// Moves the parked paths that `chosen` picks past the instruction at which they wait.
    pub fn release(&mut self, chosen: impl Fn(&Path) -> bool) {
        let released: Vec<_> = self.parked.extract_if(.., |path| chosen(path)).collect();
        released.iter().for_each(|path| self.park(path.pc + 1, path.lanes, Wait::Nothing));
    }

    pub fn exit(&mut self, lanes: Lanes) {
        self.live &= !lanes;
        self.parked.iter_mut().filter(|path| path.wait == Wait::Lanes).for_each(|path| path.wait = Wait::Nothing);
    }

    pub fn can_run(&self) -> bool {
        self.parked.iter().any(|path| path.wait == Wait::Nothing)
    }

    /// Removes a path that can run.
    pub fn take(&mut self) -> Option<Path> {
        let ready = |path: &Path| path.wait == Wait::Nothing;
        self.joins.retain(|&(pc, lanes)| {
            let present = self.parked.iter().filter(|path| path.pc == pc).fold(0, |lanes, path| lanes | path.lanes);
            lanes & self.live & !present != 0
        });
        loop {
            if let Some(index) = self.parked.iter().position(|path| ready(path) && !self.is_held(path.pc, path.lanes)) {
                return Some(self.parked.remove(index));
            }
            let holds = |&(pc, _): &(usize, Lanes)| self.parked.iter().any(|path| ready(path) && path.pc == pc);
            self.joins.remove(self.joins.iter().rposition(holds)?);
        }
    }
}
