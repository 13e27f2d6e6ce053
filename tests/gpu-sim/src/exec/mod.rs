//! Runs a launch: one block at a time in a shuffled order, and within a block one warp at a time.

mod access;
mod async_copy;
mod barrier;
mod blocks;
mod counters;
mod paths;
mod run;
mod shape;

use std::array::from_fn;

use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use self::async_copy::CopyQueue;
use self::barrier::Arrivals;
use self::blocks::Pause;
pub use self::counters::Counters;
use self::paths::Paths;
pub use self::shape::Shape;
use crate::error::{Error, Result};
use crate::kernel::{Kernel, Preset};
use crate::memory::{Footprint, Global, Memory, Order, Shared};
use crate::registers::{Lanes, Registers, WARP, Word};

/// What a finished launch did.
pub struct Outcome {
    pub warp_instructions: u64,
    /// Whether it lets the next kernel start early.
    pub launches_dependents: bool,
    pub read: Footprint,
    pub written: Footprint,
    pub counters: Option<Counters>,
}

/// Runs `kernel`. `params` backs its parameter space. If it may start while earlier kernels run, `overlapped` is
/// what they write.
pub fn launch(
    kernel: &Kernel,
    shape: Shape,
    params: &[u8],
    overlapped: Option<&Footprint>,
    memory: &mut Memory,
    rng: &mut ChaCha8Rng,
    counting: bool,
) -> Result<Outcome> {
    let mut blocks: Vec<u64> = (0..shape.blocks()).collect();
    blocks.shuffle(rng);
    let mut shared = kernel.shared.clone();
    let dynamic_shared = shared.place(shape.dynamic_shared, 16);
    let threads = shape.threads() as usize;
    let mut machine = Machine {
        kernel,
        shape,
        params,
        overlapped,
        rng,
        global: Global::new(memory),
        shared: Shared::new(shared),
        local: vec![0xff; threads * kernel.local.extent()],
        order: Order::default(),
        dynamic_shared,
        warps: Vec::new(),
        copies: vec![CopyQueue::default(); threads],
        barriers: Default::default(),
        counters: counting.then(Counters::default),
        block: [0; 3],
        warp_instructions: 0,
        block_instructions: 0,
        idle_polls: 0,
        pause: None,
        launches_dependents: false,
    };
    machine.warps = machine.new_warps();
    machine.run_blocks(blocks)?;
    let (read, written) = machine.global.footprints();
    let Machine { warp_instructions, launches_dependents, counters, .. } = machine;
    Ok(Outcome { warp_instructions, launches_dependents, read, written, counters })
}

struct Warp {
    registers: Registers,
    paths: Paths,
    /// Whether it has arrived at a barrier that has not yet opened.
    blocked: bool,
    /// The lanes that have yet to wait for the kernels that the launch overlaps.
    early: Lanes,
}

impl Warp {
    fn new(kernel: &Kernel) -> Self {
        Self { registers: Registers::new(kernel.rows), paths: Paths::default(), blocked: false, early: 0 }
    }
}

/// An instruction, and the lanes of a warp that execute it.
#[derive(Clone, Copy)]
struct Site {
    warp: usize,
    pc: usize,
    lanes: Lanes,
}

/// The state of a launch and of its running block.
struct Machine<'a> {
    kernel: &'a Kernel,
    shape: Shape,
    params: &'a [u8],
    overlapped: Option<&'a Footprint>,
    rng: &'a mut ChaCha8Rng,
    global: Global<'a>,
    shared: Shared,
    /// Where the dynamic part of it starts.
    dynamic_shared: u32,
    /// Each thread's local space in turn.
    local: Vec<u8>,
    order: Order,
    warps: Vec<Warp>,
    /// One for each thread.
    copies: Vec<CopyQueue>,
    barriers: [Arrivals; 16],
    counters: Option<Counters>,
    block: [u32; 3],
    warp_instructions: u64,
    block_instructions: u64,
    /// Atomic reads since the block last changed memory.
    idle_polls: u32,
    pause: Option<Pause>,
    launches_dependents: bool,
}

impl Machine<'_> {
    fn begin_block(&mut self, linear: u64) {
        let block = shape::coordinates(linear, self.shape.grid);
        self.block = block;
        set_presets(self.kernel, &mut self.warps, |preset, _| {
            if let Preset::Block(axis) = preset { Some(block[axis].into()) } else { None }
        });
        self.order.begin_block(block, self.warps.len());
        self.shared.clear();
        self.copies.iter_mut().for_each(CopyQueue::clear);
        self.barriers = Default::default();
        (self.block_instructions, self.idle_polls) = (0, 0);
        for (index, warp) in self.warps.iter_mut().enumerate() {
            let threads = (self.shape.threads() as usize - index * WARP).min(WARP);
            warp.paths = Paths::new(Lanes::MAX >> (WARP - threads));
            warp.early = if self.overlapped.is_some() { Lanes::MAX } else { 0 };
        }
    }

    /// The warps of a block, with the presets that are the same in every block.
    fn new_warps(&self) -> Vec<Warp> {
        let mut warps: Vec<_> = (0..self.shape.warps()).map(|_| Warp::new(self.kernel)).collect();
        set_presets(self.kernel, &mut warps, |preset, thread| self.shape.preset(preset, thread, self.dynamic_shared));
        warps
    }

    /// Says where an error arose. A lane's error names its thread itself.
    #[cold]
    fn blame(&self, site: Site, error: Box<Error>) -> Box<Error> {
        let origin = &self.kernel.origins[site.pc];
        error.at(format!("PTX line {} `{}`, block {:?}", origin.line, origin.opcode, self.block))
    }
}

/// Sets the preset registers for which `value` gives a thread's value.
fn set_presets(kernel: &Kernel, warps: &mut [Warp], value: impl Fn(Preset, usize) -> Option<u64>) {
    for &(reg, preset) in kernel.presets.iter().filter(|(_, preset)| value(*preset, 0).is_some()) {
        for (index, warp) in warps.iter_mut().enumerate() {
            let values = from_fn(|lane| value(preset, index * WARP + lane).unwrap_or(0));
            u64::write(&mut warp.registers, reg, Lanes::MAX, &values);
        }
    }
}

impl Site {
    /// A lane's linear index in the block.
    #[inline]
    fn thread(self, lane: usize) -> usize {
        self.warp * WARP + lane
    }

    /// Names the first thread at this site in an error that concerns them all.
    #[cold]
    fn name_thread(self, error: Box<Error>) -> Box<Error> {
        error.at(format!("thread {}", self.thread(self.lanes.trailing_zeros() as usize)))
    }
}
