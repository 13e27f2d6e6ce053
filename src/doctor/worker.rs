//! The process that runs one suite's checks.

use std::fmt::Display;

use super::protocol::{Job, Message, Status, Suite};
use super::{cpu, model};
use crate::Result;
use crate::error::error;

pub enum Verdict {
    /// With what was found.
    Passed(String),
    /// With the reason.
    Skipped(String),
}

/// An error is its failure.
pub struct Check<'a> {
    name: String,
    run: Box<dyn FnOnce() -> Result<Verdict> + 'a>,
}

impl<'a> Check<'a> {
    pub fn new(name: impl Display, run: impl FnOnce() -> Result<Verdict> + 'a) -> Self {
        Self { name: name.to_string(), run: Box::new(run) }
    }
}

/// Says what is about to run, which a fault or a hang is then blamed on.
#[cfg(feature = "cuda")]
pub fn announce(case: impl Display) {
    Message::Case(case.to_string(), 1).send();
}

/// The same for work on the host, which may take far longer than a kernel.
pub fn announce_slow(case: impl Display) {
    Message::Case(case.to_string(), super::supervisor::STARTING).send();
}

pub fn serve(job: &Job) -> Result<()> {
    for check in checks(job)?.into_iter().skip(job.first) {
        Message::Begin(check.name).send();
        match (check.run)() {
            Ok(Verdict::Passed(detail)) => Message::End(Status::Passed, detail).send(),
            Ok(Verdict::Skipped(reason)) => Message::End(Status::Skipped, reason).send(),
            Err(cause) => {
                Message::End(Status::Failed, cause.to_string()).send();
                return Ok(());
            }
        }
    }
    Message::Done.send();
    Ok(())
}

fn checks(job: &Job) -> Result<Vec<Check<'_>>> {
    match (job.suite, job.gpu, &job.model) {
        (Suite::Cpu, ..) => Ok(cpu::checks()),
        (Suite::Model, None, Some(selection)) => model::checks(selection, cpu::check_own),
        #[cfg(feature = "cuda")]
        _ => super::gpu::checks(job),
        #[cfg(not(feature = "cuda"))]
        _ => Ok(vec![Check::new("the GPU", || no_gpu(job, error!(Unsupported, "this build has no GPU backend")))]),
    }
}

/// The lack of a GPU is a failure only where one was asked for.
pub fn no_gpu(job: &Job, reason: crate::Error) -> Result<Verdict> {
    match job.gpu {
        Some(gpu) => Err(error!(Device, "GPU {gpu} was asked for, but {reason}")),
        None => Ok(Verdict::Skipped(reason.to_string())),
    }
}
