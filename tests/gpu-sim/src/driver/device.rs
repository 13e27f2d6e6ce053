//! Initialisation, error texts and device queries.

use std::ffi::{CStr, c_char};

use super::Out;
use super::entry::{entry, locked};
use super::state::Driver;
use crate::error::{Result, Status, bail};

#[unsafe(no_mangle)]
pub extern "C" fn cuInit(_flags: u32) -> Status {
    entry("cuInit", None, Driver::initialise)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDriverGetVersion(version: Out<u32>) -> Status {
    entry("cuDriverGetVersion", None, || version.set(Driver::version()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorName(code: u32, name: Out<*const c_char>) -> Status {
    entry("cuGetErrorName", None, || describe(code, name, |(name, _)| name))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorString(code: u32, text: Out<*const c_char>) -> Status {
    entry("cuGetErrorString", None, || describe(code, text, |(_, text)| text))
}

fn describe<'a>(code: u32, out: Out<*const c_char>, pick: fn((&'a CStr, &'a CStr)) -> &'a CStr) -> Result {
    let text = Status::describe(code).map(pick);
    out.set(text.map_or(std::ptr::null(), CStr::as_ptr))?;
    if text.is_none() {
        bail!(InvalidValue, "the result code {code} is not modelled");
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetCount(count: Out<i32>) -> Status {
    locked("cuDeviceGetCount", None, |driver| count.set(driver.gpus.len() as i32))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGet(device: Out<i32>, ordinal: i32) -> Status {
    locked("cuDeviceGet", None, |driver| driver.gpu(ordinal).and_then(|_| device.set(ordinal)))
}

/// # Safety
/// `name` must be null or valid for writes of `capacity` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuDeviceGetName(name: *mut c_char, capacity: i32, device: i32) -> Status {
    locked("cuDeviceGetName", None, |driver| {
        if name.is_null() || capacity <= 0 {
            bail!(InvalidValue, "there is no room for the name");
        }
        let text: Vec<u8> = driver.gpu(device)?.device.name.bytes().take(capacity as usize - 1).chain([0]).collect();
        // SAFETY: `text` has at most `capacity` bytes, for which the caller vouches.
        unsafe { name.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetUuid_v2(uuid: Out<[u8; 16]>, device: i32) -> Status {
    locked("cuDeviceGetUuid_v2", None, |driver| driver.gpu(device).and_then(|_| uuid.set([device as u8 + 1; 16])))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetAttribute(value: Out<u32>, attribute: u32, device: i32) -> Status {
    locked("cuDeviceGetAttribute", None, |driver| value.set(driver.gpu(device)?.device.attribute(attribute)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceTotalMem_v2(bytes: Out<u64>, device: i32) -> Status {
    locked("cuDeviceTotalMem_v2", None, |driver| bytes.set(driver.gpu(device)?.device.memory_bytes))
}
