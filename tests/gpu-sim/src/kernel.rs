//! A kernel with its instructions decoded, ready to run.

use crate::memory::{Layout, Scope};
use crate::ptx::{Space, Type};
use crate::registers::{Compute, Lanes, Reg, Registers};

pub struct Kernel {
    pub name: String,
    pub code: Vec<Step>,
    /// Where each step comes from.
    pub origins: Vec<Origin>,
    /// The size of a warp's register file.
    pub rows: u32,
    /// Registers whose values are set before a block starts.
    pub presets: Vec<(Reg, Preset)>,
    /// The step that each label stands before.
    pub labels: Vec<usize>,
    pub params: Layout,
    pub shared: Layout,
    pub local: Layout,
    pub max_threads: Option<u32>,
    pub required_block: Option<[u32; 3]>,
}

pub struct Origin {
    pub line: u32,
    pub opcode: String,
}

pub struct Step {
    pub guard: Option<Predicate>,
    pub op: Op,
    /// Where lanes that part at this step meet again: its immediate post-dominator.
    pub join: Option<usize>,
}

#[derive(Clone, Copy)]
pub struct Predicate {
    pub reg: Reg,
    pub negated: bool,
}

impl Predicate {
    /// The lanes in which it holds.
    #[inline]
    pub fn lanes(self, registers: &Registers) -> Lanes {
        if self.negated { !registers.ballot(self.reg) } else { registers.ballot(self.reg) }
    }
}

/// An index into [`Kernel::labels`].
pub type Label = usize;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Preset {
    Literal(u64),
    Thread(usize),
    BlockSize(usize),
    Block(usize),
    GridSize(usize),
    Lane,
    Warp,
    /// The lanes below, equal to and above one's own, each included or not.
    LaneMask([bool; 3]),
    DynamicSharedAddress,
    DynamicSharedBytes,
}

pub enum Op {
    Nothing,
    Compute(Compute),
    /// Waits for the lanes that `members` names, or for the whole warp, then computes across them.
    Collective {
        members: Option<Reg>,
        compute: Compute,
    },
    Load(Transfer),
    Store(Transfer),
    Atomic(Atomic),
    LoadMatrix(LoadMatrix),
    AsyncCopy(AsyncCopy),
    AsyncCommit,
    /// Waits until at most `pending` committed groups remain; `cp.async.wait_all` commits first.
    AsyncWait {
        commit: bool,
        pending: u32,
    },
    DeviceFence,
    /// Waits for the kernels that this launch overlaps.
    GridWait,
    LaunchDependents,
    WarpBarrier {
        members: Reg,
    },
    Barrier(Barrier),
    Branch(Label),
    Switch {
        index: Reg,
        targets: Vec<Label>,
    },
    Exit,
    Trap,
}

#[derive(Clone, Copy)]
pub struct Address {
    /// `None` for a generic address.
    pub space: Option<Space>,
    pub base: Reg,
    pub offset: i64,
}

/// How an access takes part in the memory model.
#[derive(Clone, Copy, Default)]
pub struct Semantics {
    /// The threads that the access is atomic towards, if any.
    pub scope: Option<Scope>,
    pub acquire: bool,
    pub release: bool,
    /// `ld.global.nc`.
    pub non_coherent: bool,
}

pub struct Transfer {
    pub address: Address,
    pub semantics: Semantics,
    pub ty: Type,
    pub values: Vec<Reg>,
}

pub struct Atomic {
    pub address: Address,
    pub semantics: Semantics,
    pub ty: Type,
    pub old: Reg,
    pub operands: [Reg; 2],
    pub update: Update,
}

/// An atomic's new value, from the old one and the two operands.
pub type Update = Box<dyn Fn([u64; 3]) -> u64 + Send + Sync>;

pub struct LoadMatrix {
    pub address: Address,
    pub transposed: bool,
    pub matrices: Vec<Reg>,
}

pub struct AsyncCopy {
    pub destination: Address,
    pub source: Address,
    pub bytes: usize,
    /// How many of the bytes come from the source. The rest are zero.
    pub source_bytes: Reg,
    pub ignore_source: Reg,
}

pub struct Barrier {
    pub id: Reg,
    /// How many threads take part; all of the block if absent.
    pub threads: Option<Reg>,
    /// Whether all threads must arrive at this very instruction.
    pub aligned: bool,
    /// False for `bar.arrive`.
    pub waits: bool,
    pub reduction: Option<(Reduction, Reg, Predicate)>,
}

#[derive(Clone, Copy)]
pub enum Reduction {
    Count,
    All,
    Any,
}
