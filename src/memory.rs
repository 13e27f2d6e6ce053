//! Refuses work that cannot fit in memory before it starts.
//!
//! Linux overcommits, so a large allocation succeeds and the process is killed later. The limits are read
//! beforehand instead. On other systems only the allocator's own refusal is reported.

use std::fs;

use crate::Result;
use crate::error::{ensure, error};

/// Smaller requests are not worth three file reads.
const ALWAYS_GRANTED: u64 = 64 << 20;

/// Fails if `bytes` more cannot be had for `purpose`.
pub(crate) fn ensure_room(bytes: u64, purpose: &str) -> Result<()> {
    if bytes > ALWAYS_GRANTED
        && let Some(available) = available()
    {
        let (needed, left) = (gigabytes(bytes), gigabytes(available));
        ensure!(bytes <= available, OutOfMemory, "{purpose} needs {needed} of memory, and {left} is available");
    }
    Ok(())
}

/// A zeroed vector, or an error that names `purpose`.
pub(crate) fn zeroed<T: bytemuck::Zeroable>(len: usize, purpose: &str) -> Result<Vec<T>> {
    let bytes = (len as u64).saturating_mul(size_of::<T>() as u64);
    ensure_room(bytes, purpose)?;
    bytemuck::try_zeroed_vec(len)
        .map_err(|()| error!(OutOfMemory, "{purpose} needs {} of memory, which the system refused", gigabytes(bytes)))
}

fn gigabytes(bytes: u64) -> String {
    format!("{:.2} GB", bytes as f64 / 1e9)
}

/// The tightest of free memory, the container's limit and the process's own limits.
fn available() -> Option<u64> {
    let used = |key| number_after("/proc/self/status", key).unwrap_or(0) * 1024;
    let left = |path, key, used| number_after(path, key).map(|limit| limit.saturating_sub(used));
    [
        number_after("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes * 1024),
        left("/sys/fs/cgroup/memory.max", "", used("RssAnon:")),
        left("/sys/fs/cgroup/memory/memory.limit_in_bytes", "", used("RssAnon:")),
        left("/proc/self/limits", "Max address space", used("VmSize:")),
        left("/proc/self/limits", "Max data size", used("VmData:")),
    ]
    .into_iter()
    .flatten()
    .min()
}

fn number_after(path: &str, key: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}
