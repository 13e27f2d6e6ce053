//! Each thread's settings, and the report of what it has done.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::c_char;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::Handle;
use crate::exec::{Counters, Outcome, Shape};
use crate::kernel::Kernel;
use crate::memory::Footprint;

#[derive(Default)]
struct Caller {
    /// Seeds each launch in turn.
    rng: Option<ChaCha8Rng>,
    counting: bool,
    calls: Vec<Call>,
    allocated: Vec<usize>,
    launches: Vec<Value>,
    touched: Footprint,
}

struct Call {
    name: &'static str,
    stream: Option<Handle>,
    error: Option<String>,
}

/// Gives a default value if the thread is exiting and its state has gone.
fn with_caller<T: Default>(body: impl FnOnce(&mut Caller) -> T) -> T {
    thread_local! {
        static CALLER: RefCell<Caller> = RefCell::default();
    }
    CALLER.try_with(|caller| body(&mut caller.borrow_mut())).unwrap_or_default()
}

pub(super) fn record_call(name: &'static str, stream: Option<Handle>, error: Option<String>) {
    with_caller(|caller| caller.calls.push(Call { name, stream, error }));
}

pub(super) fn record_allocation(bytes: usize) {
    with_caller(|caller| caller.allocated.push(bytes));
}

/// The generator for the next launch's schedule, and whether to count.
pub(super) fn launch_settings(default_seed: u64) -> (ChaCha8Rng, bool) {
    let default = || ChaCha8Rng::seed_from_u64(default_seed);
    let rng = with_caller(|caller| Some(ChaCha8Rng::from_rng(caller.rng.get_or_insert_with(default))));
    (rng.unwrap_or_else(default), with_caller(|caller| caller.counting))
}

pub(super) fn record_launch(kernel: &Kernel, stream: Handle, shape: Shape, outcome: Outcome) {
    let mut launch = json!({
        "kernel": kernel.name,
        "stream": stream,
        "grid": shape.grid,
        "block": shape.block,
        "shared_bytes": kernel.shared.packed_bytes() + shape.dynamic_shared,
        "warp_instructions": outcome.warp_instructions,
        "launches_dependents": outcome.launches_dependents,
    });
    if let Some(counters) = &outcome.counters {
        launch["allocations"] = allocations(&outcome, counters);
        launch["shared_instructions"] = shared_instructions(kernel, counters);
        launch["async_in_flight"] = in_flight(counters);
    }
    with_caller(|caller| {
        caller.launches.push(launch);
        caller.touched.add(&outcome.read);
        caller.touched.add(&outcome.written);
    });
}

fn allocations(outcome: &Outcome, counters: &Counters) -> Value {
    let (read, written) = (outcome.read.bytes(), outcome.written.bytes());
    let bases: BTreeSet<_> = read.keys().chain(written.keys()).collect();
    let rows = bases.into_iter().map(|base| {
        let loads = counters.loads.get(base).copied().unwrap_or_default();
        json!({
            "base": base,
            "distinct_bytes_read": read.get(base).unwrap_or(&0),
            "distinct_bytes_written": written.get(base).unwrap_or(&0),
            "bytes_requested": loads.bytes_requested,
            "sectors_fetched": loads.sectors,
        })
    });
    rows.collect()
}

fn shared_instructions(kernel: &Kernel, counters: &Counters) -> Value {
    let rows = counters.shared.iter().map(|(&pc, accesses)| {
        json!({
            "line": kernel.origins[pc].line,
            "opcode": kernel.origins[pc].opcode,
            "executions": accesses.executions,
            "extra_wavefronts": accesses.extra_wavefronts,
        })
    });
    rows.collect()
}

fn in_flight(counters: &Counters) -> Value {
    let rows = counters.in_flight.iter().map(|(base, samples)| {
        let mut sorted = samples.clone();
        sorted.sort_unstable();
        json!({
            "base": base,
            "max_bytes": sorted.last().unwrap_or(&0),
            "median_bytes": sorted.get(sorted.len() / 2).unwrap_or(&0),
        })
    });
    rows.collect()
}

impl Caller {
    fn report(&self) -> String {
        let calls =
            self.calls.iter().map(|call| json!({"name": call.name, "stream": call.stream, "error": call.error}));
        let report = json!({
            "calls": calls.collect::<Value>(),
            "allocated": self.allocated,
            "distinct_global_bytes": self.touched.bytes().values().sum::<u64>(),
            "launches": self.launches,
        });
        report.to_string()
    }
}

/// Restarts the sequence of schedules that this thread's launches follow.
#[unsafe(no_mangle)]
pub extern "C" fn gpuSimSetSeed(seed: u64) {
    with_caller(|caller| caller.rng = Some(ChaCha8Rng::seed_from_u64(seed)));
}

/// Turns the costly counters on or off for this thread's launches.
#[unsafe(no_mangle)]
pub extern "C" fn gpuSimSetCounting(counting: i32) {
    with_caller(|caller| caller.counting = counting != 0);
}

/// Returns the length of this thread's JSON report. If it fits, writes it, with no NUL after it, and clears it.
///
/// # Safety
/// `buffer` must be null or valid for writes of `capacity` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gpuSimTakeReport(buffer: *mut c_char, capacity: usize) -> usize {
    with_caller(|caller| {
        let report = caller.report();
        if !buffer.is_null() && report.len() <= capacity {
            // SAFETY: the buffer is not null, and the report is within the capacity that the caller vouches for.
            unsafe { buffer.copy_from_nonoverlapping(report.as_ptr().cast(), report.len()) };
            *caller = Caller { rng: caller.rng.take(), counting: caller.counting, ..Caller::default() };
        }
        report.len()
    })
}
