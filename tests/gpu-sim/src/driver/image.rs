//! Finds the PTX in a module image, and checks it against the device and the driver.

use std::ffi::{CStr, c_void};

use crate::error::{Result, bail, error};
use crate::ptx::Module;

const FATBIN_MAGIC: &[u8] = b"\x50\xed\x55\xba";
const ELF_MAGIC: &[u8] = b"\x7fELF";
const FATBIN_HEADER: usize = 16;
const KIND_PTX: usize = 1;
/// The flags of an entry that is compressed, by either of the two methods.
const COMPRESSED: usize = 0x2000 | 0x8000;

/// The bytes of an image, whose length only its contents tell.
///
/// # Safety
/// `image` must point at a whole fatbin, a cubin or NUL-terminated text, which outlives `'a`.
pub(super) unsafe fn bytes<'a>(image: *const c_void) -> Result<&'a [u8]> {
    // SAFETY: text ends with a NUL, and the headers of both binary formats hold one.
    let text = unsafe { CStr::from_ptr(image.cast()) }.to_bytes();
    if !text.starts_with(FATBIN_MAGIC) {
        return Ok(text);
    }
    // SAFETY: a fatbin begins with a header of this size.
    let header = unsafe { std::slice::from_raw_parts(image.cast(), FATBIN_HEADER) };
    // SAFETY: the header gives its own size and the size of what follows it.
    Ok(unsafe { std::slice::from_raw_parts(image.cast(), field(header, 6, 2)? + field(header, 8, 8)?) })
}

pub(super) fn load(image: &[u8], capability: u32, driver_version: u32) -> Result<Module> {
    if image.starts_with(ELF_MAGIC) {
        bail!(NoBinaryForGpu, "the simulator runs only PTX, and the image is a cubin");
    }
    let text = if image.starts_with(FATBIN_MAGIC) { fatbin_ptx(image, capability)? } else { image };
    let text = str::from_utf8(text).map_err(|_| error!(InvalidImage, "the image is neither a fatbin nor text"))?;
    let module = Module::index(text.trim_end_matches('\0').to_owned())?;
    let (major, minor) = module.version;
    let needed = first_driver(major, minor);
    if driver_version < needed {
        bail!(UnsupportedPtxVersion, "PTX {major}.{minor} needs driver version {needed}, not {driver_version}");
    }
    if module.target > capability {
        bail!(NoBinaryForGpu, "the PTX targets sm_{}, and the device is sm_{capability}", module.target);
    }
    Ok(module)
}

/// The PTX entry with the newest target that the device can run.
fn fatbin_ptx(image: &[u8], capability: u32) -> Result<&[u8]> {
    let mut candidates = Vec::new();
    let mut rest = slice(image, field(image, 6, 2)?, field(image, 8, 8)?)?;
    while !rest.is_empty() {
        let (header, size) = (field(rest, 4, 4)?, field(rest, 8, 8)?);
        let (payload, target) = (slice(rest, header, size)?, field(rest, 28, 4)?);
        if header == 0 {
            bail!(InvalidImage, "an entry of the fatbin has no header");
        }
        if field(rest, 0, 2)? == KIND_PTX && target <= capability as usize {
            candidates.push((target, field(rest, 40, 8)? & COMPRESSED != 0, payload));
        }
        rest = &rest[header + size..];
    }
    match candidates.into_iter().max_by_key(|&(target, ..)| target) {
        None => bail!(NoBinaryForGpu, "the fatbin has no PTX for sm_{capability} or earlier"),
        Some((_, true, _)) => bail!(InvalidImage, "the fatbin's PTX is compressed; build it with --no-compress"),
        Some((_, false, text)) => Ok(text),
    }
}

/// The first driver that reads a PTX version. PTX 8.5 served two releases, so later 8.x versions are one behind.
fn first_driver(major: u32, minor: u32) -> u32 {
    (major + 4) * 1000 + (minor + u32::from(major == 8 && minor > 5)) * 10
}

fn slice(bytes: &[u8], offset: usize, size: usize) -> Result<&[u8]> {
    bytes.get(offset..).and_then(|rest| rest.get(..size)).ok_or_else(|| error!(InvalidImage, "the fatbin is truncated"))
}

/// A little-endian integer.
fn field(bytes: &[u8], offset: usize, size: usize) -> Result<usize> {
    Ok(slice(bytes, offset, size)?.iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte)))
}
