//! Failures that `GPU_SIM_PLANT` asks for, with which tests show that a program survives and reports them.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Result, bail};

/// After a fault, a real driver fails all of the process's later work.
static HAS_FAULTED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
enum Kind {
    Fault,
    Hang,
    Skip,
}

/// Each is for the kernels whose names start with some text.
#[derive(Clone)]
pub(super) struct Plants(Vec<(Kind, String)>);

impl Plants {
    pub fn parse(list: &str) -> Result<Self> {
        let plant = |entry: &str| match entry.split_once(':') {
            Some(("fault", prefix)) => Ok((Kind::Fault, prefix.into())),
            Some(("hang", prefix)) => Ok((Kind::Hang, prefix.into())),
            Some(("skip", prefix)) => Ok((Kind::Skip, prefix.into())),
            _ => bail!(InvalidValue, "`{entry}` in GPU_SIM_PLANT is not fault:KERNEL, hang:KERNEL or skip:KERNEL"),
        };
        list.split_terminator(',').map(plant).collect::<Result<_>>().map(Self)
    }

    /// Whether a launch of this kernel is to run.
    pub fn lets_run(&self, kernel: &str) -> Result<bool> {
        match self.0.iter().find(|(_, prefix)| kernel.starts_with(prefix)).map(|&(kind, _)| kind) {
            Some(Kind::Fault) => HAS_FAULTED.store(true, Ordering::Relaxed),
            Some(Kind::Hang) => loop {
                std::thread::park();
            },
            Some(Kind::Skip) => return Ok(false),
            None => {}
        }
        if HAS_FAULTED.load(Ordering::Relaxed) {
            bail!(IllegalAddress, "a planted fault has spoiled the process");
        }
        Ok(true)
    }
}
