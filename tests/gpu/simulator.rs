//! The stand-in driver's extra functions. With a real driver there are none.

use std::sync::LazyLock;

use libloading::Library;
use serde_json::Value;

/// An H100 and an A100, then GPUs of 1, 3, 5 and 7 SMs, which cut small layers as real ones cut large layers.
/// The last is kept for one test.
pub const DEVICES: &str = "90,80,80/1,90/3,80/5,90/7,80";

static LIBRARY: LazyLock<Option<Library>> = LazyLock::new(|| {
    // SAFETY: this is the driver library that the crate loads anyway, and the symbol is only looked up.
    unsafe { Library::new("libcuda.so").ok().filter(|library| library.get::<fn()>("gpuSimSetSeed").is_ok()) }
});

fn function<T: Copy>(name: &str) -> Option<T> {
    // SAFETY: each caller gives the signature that the simulator's README states, and the library is never unloaded.
    LIBRARY.as_ref().map(|library| unsafe { *library.get::<T>(name).unwrap() })
}

pub fn is_present() -> bool {
    LIBRARY.is_some()
}

/// This one of [`DEVICES`], or the first GPU of a real driver.
pub fn device(ordinal: usize) -> usize {
    if is_present() { ordinal } else { 0 }
}

/// Seeds the order of blocks and warps for this thread's launches.
pub fn shuffle(seed: u64) {
    function::<extern "C" fn(u64)>("gpuSimSetSeed").inspect(|set| set(seed));
}

/// What the driver saw of `action`, with the counters on.
pub fn observe(action: impl FnOnce()) -> Value {
    let count = function::<extern "C" fn(i32)>("gpuSimSetCounting").expect("the stand-in driver is not loaded");
    take_report();
    count(1);
    action();
    count(0);
    take_report()
}

fn take_report() -> Value {
    let take = function::<extern "C" fn(*mut u8, usize) -> usize>("gpuSimTakeReport").unwrap();
    let mut text = vec![0; take(std::ptr::null_mut(), 0)];
    take(text.as_mut_ptr(), text.len());
    serde_json::from_slice(&text).unwrap()
}
