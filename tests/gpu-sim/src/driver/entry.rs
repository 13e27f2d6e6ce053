//! What every exported function shares: its argument types, and the guard around its body.

use std::io::Write;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::report;
use super::state::Driver;
use crate::error::{Result, Status, error};

/// A context, stream, event, module, function or graph. It is a serial number in the place of a pointer.
pub type Handle = usize;

/// A pointer, possibly null, through which a function returns a value.
#[repr(transparent)]
pub struct Out<'a, T>(Option<&'a mut MaybeUninit<T>>);

impl<T> Out<'_, T> {
    pub(super) fn set(self, value: T) -> Result {
        self.0.ok_or_else(|| error!(InvalidValue, "a result pointer is null"))?.write(value);
        Ok(())
    }

    /// For a result that the caller may decline.
    pub(super) fn offer(self, value: T) {
        _ = self.set(value);
    }
}

impl<'a, T: Copy> From<&'a mut T> for Out<'a, T> {
    fn from(value: &'a mut T) -> Self {
        // SAFETY: `MaybeUninit<T>` has the layout of `T`, and `Out` only ever writes initialised values.
        Self(Some(unsafe { &mut *std::ptr::from_mut(value).cast() }))
    }
}

/// Runs the body of an exported function: logs the call, prints any diagnosis, and stops panics.
pub(super) fn entry(name: &'static str, stream: Option<Handle>, body: impl FnOnce() -> Result) -> Status {
    let result =
        catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| Err(error!(Unknown, "the simulator panicked")));
    let error = result.err();
    if let Some(error) = &error {
        // Unlike `eprintln!`, this cannot panic when stderr is closed.
        _ = writeln!(std::io::stderr(), "gpu-sim: {name}: {}", error.message);
    }
    let status = error.as_ref().map_or(Status::Success, |error| error.status);
    report::record_call(name, stream, error.map(|error| error.message));
    status
}

/// As [`entry`], holding the driver's lock throughout.
pub(super) fn locked(name: &'static str, stream: Option<Handle>, body: impl FnOnce(&mut Driver) -> Result) -> Status {
    entry(name, stream, || Driver::with(body))
}
