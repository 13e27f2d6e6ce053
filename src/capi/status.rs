//! Turns errors and panics into status codes and a message.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{ErrorKind, Result};

/// How a call ended. Later versions may add failures, so compare with `WATERSIC_STATUS_OK`.
#[repr(i32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatersicStatus {
    /// It succeeded.
    Ok = 0,
    /// An argument is wrong: a null pointer, a size, a range, a name.
    InvalidInput = 1,
    /// A file or a layer is damaged.
    Corrupt = 2,
    /// The input is valid, but this version or build cannot handle it.
    Unsupported = 3,
    /// The work needs more memory than there is.
    OutOfMemory = 4,
    /// The operating system refused a read.
    Io = 5,
    /// The GPU or its driver is missing, unsuitable or has failed.
    Device = 6,
    /// A bug in the library.
    Internal = 7,
}

impl From<ErrorKind> for WatersicStatus {
    fn from(kind: ErrorKind) -> Self {
        match kind {
            ErrorKind::InvalidInput => Self::InvalidInput,
            ErrorKind::Corrupt => Self::Corrupt,
            ErrorKind::Unsupported => Self::Unsupported,
            ErrorKind::OutOfMemory => Self::OutOfMemory,
            ErrorKind::Io => Self::Io,
            ErrorKind::Device => Self::Device,
            // No C function starts a job that can be cancelled.
            ErrorKind::Cancelled => Self::Internal,
        }
    }
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// The cause of this thread's latest failure, in UTF-8, or "" if there has been none. It is valid until the
/// thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn watersic_last_error() -> *const c_char {
    // A C++ destructor can call in after the thread's locals are gone.
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Runs the body of an exported function.
pub(super) fn guard(body: impl FnOnce() -> Result<()>) -> WatersicStatus {
    // Handles are immutable, so a panic cannot leave one half changed.
    let (status, message) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return WatersicStatus::Ok,
        Ok(Err(error)) => (error.kind().into(), error.to_string()),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref().copied());
            (WatersicStatus::Internal, format!("a bug in watersic: {}", text.unwrap_or("a panic")))
        }
    };
    let _ = MESSAGE.try_with(|slot| slot.replace(CString::new(message.replace('\0', "\\0")).unwrap_or_default()));
    status
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;
    use crate::error::error;

    fn last_error() -> String {
        // SAFETY: the message is a C string that lasts until this thread's next failure.
        unsafe { CStr::from_ptr(watersic_last_error()) }.to_string_lossy().into_owned()
    }

    #[test]
    fn a_panic_becomes_a_status() {
        assert_eq!(guard(|| panic!("out of cheese")), WatersicStatus::Internal);
        assert_eq!(last_error(), "a bug in watersic: out of cheese");
    }

    #[test]
    fn each_thread_keeps_its_own_whole_message() {
        assert_eq!(guard(|| Err(error!(Corrupt, "a\0b"))), WatersicStatus::Corrupt);
        assert_eq!(std::thread::spawn(last_error).join().unwrap(), "");
        assert_eq!(last_error(), "a\\0b");
    }
}
