//! What the doctor and its workers say to each other. `python/watersic/_doctor` speaks this too.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::model::Selection;
use crate::bench::Scale;

/// Starts each message's line, since other libraries print on standard output too.
pub const MARK: &str = "watersic-doctor: ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Suite {
    Driver,
    Cpu,
    Kernels,
    Streams,
    Model,
    Torch,
    Timings,
    Peers,
}

/// A worker's argument.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub suite: Suite,
    pub gpu: Option<usize>,
    /// How many of the suite's checks have been run already.
    pub first: usize,
    pub quick: bool,
    pub model: Option<Selection>,
    pub scale: Scale,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Passed,
    Failed,
    Skipped,
}

#[derive(Serialize, Deserialize)]
pub struct Gpu {
    pub index: usize,
    pub name: String,
    pub architecture: String,
    pub multiprocessors: usize,
    pub memory_bytes: usize,
    pub in_tested_range: bool,
    /// Whether the kernels have loaded on it.
    pub usable: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Driver {
    /// The newest CUDA that it supports.
    pub cuda_version: String,
    pub in_tested_range: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Timing {
    pub table: String,
    pub column: String,
    pub tokens: usize,
    pub seconds: f64,
}

/// One line of a worker's output.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Message {
    /// The next check starts.
    Begin(String),
    /// What it does now, and for how many time-outs that may last.
    Case(String, u32),
    /// After a failure the worker exits, since its GPU may be spoilt.
    End(Status, String),
    Driver(Driver),
    Gpu(Gpu),
    Timing(Timing),
    /// The suite has no further checks.
    Done,
}

impl Message {
    pub fn send(self) {
        // A worker whose supervisor has gone has nobody to tell.
        let _ = writeln!(io::stdout(), "{MARK}{}", serde_json::json!(self));
    }
}
