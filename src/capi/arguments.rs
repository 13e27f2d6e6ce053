//! Checked conversions of C pointers, and the life of a handle.

use std::ffi::{CStr, c_char};
use std::slice;

use super::status::{WatersicStatus, guard};
use crate::Result;
use crate::error::ensure;

/// Fails unless `pointer` could be the address of `len` values.
pub(super) fn ensure_addressable<T>(pointer: *const T, len: usize, name: &str) -> Result<()> {
    let alignment = align_of::<T>();
    ensure!(!pointer.is_null(), InvalidInput, "`{name}` is a null pointer");
    ensure!(
        pointer.is_aligned(),
        InvalidInput,
        "`{name}` is at {pointer:p}, which is not aligned to {alignment} bytes"
    );
    let fits = len.checked_mul(size_of::<T>()).is_some_and(|bytes| bytes <= isize::MAX as usize);
    ensure!(fits, InvalidInput, "the {len} values of `{name}` exceed the address space");
    Ok(())
}

/// # Safety
///
/// `pointer` is null, or points to a value that lives for `'a`.
pub(super) unsafe fn reference<'a, T>(pointer: *const T, name: &str) -> Result<&'a T> {
    ensure_addressable(pointer, 1, name)?;
    // SAFETY: it is aligned and not null, and the caller vouches for the rest.
    Ok(unsafe { &*pointer })
}

/// # Safety
///
/// `pointer` is null, or points to `len` values that nothing changes for `'a`.
pub(super) unsafe fn values<'a, T>(pointer: *const T, len: usize, name: &str) -> Result<&'a [T]> {
    ensure_addressable(pointer, len, name)?;
    // SAFETY: the pointer and the length were checked, and the caller vouches for the memory.
    Ok(unsafe { slice::from_raw_parts(pointer, len) })
}

/// # Safety
///
/// `pointer` is null, or points to `len` values that nothing else touches for `'a`.
pub(super) unsafe fn values_mut<'a, T>(pointer: *mut T, len: usize, name: &str) -> Result<&'a mut [T]> {
    ensure_addressable(pointer, len, name)?;
    // SAFETY: the pointer and the length were checked, and the caller vouches for the memory.
    Ok(unsafe { slice::from_raw_parts_mut(pointer, len) })
}

/// # Safety
///
/// `pointer` is null, or points to a C string that lives for `'a`.
pub(super) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a CStr> {
    ensure_addressable(pointer, 1, name)?;
    // SAFETY: it is not null, and the caller vouches for the terminator.
    Ok(unsafe { CStr::from_ptr(pointer) })
}

/// Stores a new handle at `result`, or null if `make` fails.
///
/// # Safety
///
/// `result` is null or can be written.
pub(super) unsafe fn create<T>(result: *mut *mut T, make: impl FnOnce() -> Result<T>) -> WatersicStatus {
    guard(|| {
        ensure_addressable(result, 1, "result")?;
        // SAFETY: it is aligned and not null, and the caller lets it be written.
        let store = |handle| unsafe { result.write(handle) };
        store(std::ptr::null_mut());
        store(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

/// # Safety
///
/// `handle` is null, or came from [`create`] and is not used again.
pub(super) unsafe fn destroy<T>(handle: *mut T) {
    guard(|| {
        // SAFETY: `create` made it from a box, and the caller gives it up.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(())
    });
}
