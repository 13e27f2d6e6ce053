//! Parallel loops on the kernels' own pool, so that they and the packed matmuls never compete for cores.
//!
//! A loop inside another runs on its caller's thread.

use std::sync::{Mutex, PoisonError};

use crate::Result;
use crate::threads::pool;

/// The results of `task`, in the order of `items`.
pub fn map<T: Send, R: Send>(items: impl IntoIterator<Item = T>, task: impl Fn(T) -> R + Sync) -> Vec<R> {
    let slots: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
    pool::for_ranges(slots.len(), usize::MAX, &|range| {
        for slot in &slots[range] {
            let (item, result) = &mut *slot.lock().unwrap_or_else(PoisonError::into_inner);
            *result = item.take().map(&task);
        }
    });
    slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
}

/// As [`map`], for tasks with parallel loops of their own: those get the threads if the items are too few.
pub fn map_sequences<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    task: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items: Vec<T> = items.into_iter().collect();
    if items.len() < pool::threads() {
        items.into_iter().map(task).collect()
    } else {
        map(items, task).into_iter().collect()
    }
}
