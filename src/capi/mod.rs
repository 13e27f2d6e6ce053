//! The C interface. `include/watersic.h` is generated from this module, comments included: run `make header`.
//!
//! The rules that make every function here safe to call are stated once, at the top of the header.

mod arguments;
mod call;
mod cpu;
mod cuda;
mod experts;
mod file;
mod layer;
mod status;

use std::ffi::c_char;

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn watersic_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
