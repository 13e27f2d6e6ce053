//! Finds the driver's library, and sees to it that cudarc finds the same one.
//!
//! cudarc asks for `libcuda.so` first. Where a CUDA toolkit's `stubs` folder is on the library path, that name is a
//! stub, and the driver has only its own, `libcuda.so.1`.

use libloading::Library;

use crate::Result;
use crate::error::error;

/// cudarc's own probe is compiled out when another crate, such as candle, links the driver directly.
pub(super) fn open() -> Result<Library> {
    // The driver goes first, because a stub that is already loaded answers to its name too.
    let driver = load("libcuda.so.1").or_else(|| load("nvcuda.dll"));
    let found = match (load("libcuda.so"), driver) {
        #[cfg(target_os = "linux")]
        (Some(stub), Some(driver)) if is_stub(&stub) => {
            drop(stub);
            alias().or(Some(driver))
        }
        (first, driver) => first.or(driver),
    };
    found.ok_or_else(|| {
        error!(Device, "no NVIDIA driver was found (libcuda is missing): install the driver, or use the CPU")
    })
}

fn load(name: &str) -> Option<Library> {
    // SAFETY: this is the library that cudarc loads under the same names, and its initialisers have no conditions.
    unsafe { Library::new(name) }.ok()
}

#[cfg(target_os = "linux")]
fn is_stub(library: &Library) -> bool {
    let stub = cudarc::driver::sys::CUresult::CUDA_ERROR_STUB_LIBRARY as u32;
    // SAFETY: that is the signature of `cuInit`, which may be called at any time.
    unsafe { library.get::<unsafe extern "C" fn(u32) -> u32>("cuInit").is_ok_and(|init| init(0) == stub) }
}

/// Loads an empty library that is named `libcuda.so` and depends on the driver. The loader then gives it out for
/// that name without a search, and looks its symbols up in the driver.
#[cfg(target_os = "linux")]
fn alias() -> Option<Library> {
    let file = tempfile::NamedTempFile::new().ok()?;
    std::fs::write(file.path(), include_bytes!(concat!(env!("OUT_DIR"), "/driver.alias"))).ok()?;
    load(file.path().to_str()?)
}
