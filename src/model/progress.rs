//! What a long job tells its caller while it runs.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::Result;
use crate::error::ensure;

/// News from a running job.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A step has been finished.
    Progress(Progress),
    /// Work that an interrupted run had finished is being used. It is sent once.
    Resumed,
    /// Something that the user should know.
    #[non_exhaustive]
    Warning {
        /// What it is, in words.
        message: String,
    },
}

/// How far a job has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The step that has just been finished, in words.
    pub step: String,
    /// The share of the whole job that is done, from 0 to 1.
    pub fraction: f64,
    /// The time left at the pace so far.
    pub time_left: Duration,
    cancelled: Arc<AtomicBool>,
}

impl Progress {
    /// Makes the job fail with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled): at once if the callback calls
    /// this, and otherwise after its next step. A cancelled [`quantize`](super::quantize()) keeps its work.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl Event {
    pub(crate) fn warning(message: String) -> Self {
        Self::Warning { message }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Progress(Progress { step, fraction, time_left, .. }) => {
                let seconds = time_left.as_secs();
                let (hours, minutes, seconds) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
                write!(formatter, "{:3.0}%  {hours}:{minutes:02}:{seconds:02} left  {step}", 100.0 * fraction)
            }
            Self::Resumed => write!(formatter, "resuming an interrupted run"),
            Self::Warning { message } => write!(formatter, "warning: {message}"),
        }
    }
}

/// Turns finished work into events. The unit of work is one token's pass through one dense weight.
#[doc(hidden)]
pub struct Tracker<'a> {
    pub notify: &'a mut dyn FnMut(Event),
    total: f64,
    done: f64,
    skipped: f64,
    started: Instant,
    cancelled: Arc<AtomicBool>,
}

#[doc(hidden)]
impl<'a> Tracker<'a> {
    pub fn new(total: f64, notify: &'a mut dyn FnMut(Event)) -> Self {
        Self { notify, total, done: 0.0, skipped: 0.0, started: Instant::now(), cancelled: Arc::default() }
    }

    pub fn advance(&mut self, work: f64, step: impl fmt::Display) -> Result<()> {
        self.done += work;
        let left = (self.total - self.done - self.skipped).max(0.0);
        let time_left = Duration::try_from_secs_f64(self.started.elapsed().as_secs_f64() * left / self.done);
        let (fraction, time_left) = (1.0 - left / self.total, time_left.unwrap_or_default());
        let cancelled = Arc::clone(&self.cancelled);
        (self.notify)(Event::Progress(Progress { step: step.to_string(), fraction, time_left, cancelled }));
        ensure!(!self.cancelled.load(Ordering::Relaxed), Cancelled, "cancelled after {step}");
        Ok(())
    }

    /// Counts work that an earlier run did.
    pub fn skip(&mut self, work: f64) {
        if self.skipped == 0.0 && work > 0.0 {
            (self.notify)(Event::Resumed);
        }
        self.skipped += work;
    }
}
