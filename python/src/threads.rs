//! How many threads the kernels and the encoder use, and where those may run.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

static CPUS: OnceLock<Vec<usize>> = OnceLock::new();

/// Sets how many threads the CPU kernels and the encoder use. Zero restores the default: the environment variable
/// `WATERSIC_THREADS`, or else the number of CPUs available.
///
/// A `watersic.torch.Linear` on the CPU sets this to `torch.get_num_threads()` whenever it runs.
#[pyfunction]
pub fn set_threads(threads: usize) {
    watersic::cpu::set_threads(threads);
}

/// Names the CPUs for threads that are started from now on. Only the first call counts.
#[pyfunction]
pub fn set_cpus(cpus: Vec<usize>) {
    CPUS.get_or_init(|| cpus);
}

/// A new thread inherits its parent's affinity, and OpenMP's binding leaves the caller on one CPU. So `work`, which
/// may start the pool's threads, runs with the caller allowed on all the CPUs of [`set_cpus`].
#[cfg(target_os = "linux")]
pub fn unpinned<T>(work: impl FnOnce() -> T) -> T {
    use libc::{CPU_SET, CPU_SETSIZE, cpu_set_t, sched_getaffinity, sched_setaffinity};

    let Some(cpus) = CPUS.get() else { return work() };
    // SAFETY: a set is a plain bit mask, each call gets a live one with its size, and every CPU is within it.
    let pinned = unsafe {
        let [mut pinned, mut wide]: [cpu_set_t; 2] = std::mem::zeroed();
        cpus.iter().filter(|&&cpu| cpu < CPU_SETSIZE as usize).for_each(|&cpu| CPU_SET(cpu, &mut wide));
        let size = size_of::<cpu_set_t>();
        (sched_getaffinity(0, size, &mut pinned) == 0 && sched_setaffinity(0, size, &wide) == 0).then_some(pinned)
    };
    let outcome = work();
    // SAFETY: as above.
    pinned.map(|pinned| unsafe { sched_setaffinity(0, size_of::<cpu_set_t>(), &pinned) });
    outcome
}

#[cfg(not(target_os = "linux"))]
pub fn unpinned<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// The encoder's threads. Rayon's global pool cannot be resized, and hangs in a forked child.
pub fn encoder_pool() -> PyResult<Arc<ThreadPool>> {
    static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let (process, threads) = (std::process::id(), watersic::cpu::threads());
    let mut slot = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    // Dropping the parent's pool would signal threads that this process does not have.
    std::mem::forget(slot.take_if(|(owner, _)| *owner != process));
    if let Some((_, pool)) = slot.as_ref().filter(|(_, pool)| pool.current_num_threads() == threads) {
        return Ok(Arc::clone(pool));
    }
    let pool = unpinned(|| ThreadPoolBuilder::new().num_threads(threads).build()).map_err(std::io::Error::other)?;
    Ok(Arc::clone(&slot.insert((process, Arc::new(pool))).1))
}
