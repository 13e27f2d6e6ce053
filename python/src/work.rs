//! Runs the crate's code on behalf of Python: without the GIL, and with failures turned into exceptions.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pyo3::exceptions::{PyMemoryError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use watersic::ErrorKind;

use crate::threads;

/// For work that may start threads.
pub fn run<T: Send>(py: Python<'_>, work: impl FnOnce() -> watersic::Result<T> + Send) -> PyResult<T> {
    run_alone(py, || threads::unpinned(work))
}

/// Left to pyo3, a panic would be a `BaseException`, which a server's `except Exception` does not catch.
pub fn run_alone<T: Send>(py: Python<'_>, work: impl FnOnce() -> watersic::Result<T> + Send) -> PyResult<T> {
    match py.detach(|| catch_unwind(AssertUnwindSafe(work))) {
        Ok(outcome) => outcome.map_err(exception),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref().copied());
            Err(PyRuntimeError::new_err(format!("a bug in watersic: {}", text.unwrap_or("a panic"))))
        }
    }
}

pub fn exception(error: watersic::Error) -> PyErr {
    let message = error.to_string();
    match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Corrupt => PyValueError::new_err(message),
        ErrorKind::OutOfMemory => PyMemoryError::new_err(message),
        ErrorKind::Io => PyOSError::new_err(message),
        _ => PyRuntimeError::new_err(message),
    }
}
