//! Allocation, copies, fills and pointer queries.

use std::ffi::c_void;

use super::entry::{entry, locked};
use super::state::{Buffer, Context, Driver, lock};
use super::work::{HostBuffer, Work, submit};
use super::{Handle, Out};
use crate::error::{Result, Status, bail, error};
use crate::memory::{Allocation, allocation_base};

impl Driver {
    /// Accounts for an allocation. The caller adds it to the context's memory once it has let go of the driver.
    pub(super) fn reserve(&mut self, context: &Context, size: usize) -> Result<Allocation> {
        let free = self.free_bytes(context);
        if size as u64 > free {
            bail!(OutOfMemory, "{size} bytes are more than the {free} that are free");
        }
        let base = Allocation::base_of(self.buffers_made);
        self.buffers_made += 1;
        self.buffers.insert(base, Buffer { context: context.handle, ordinal: context.ordinal, size });
        Ok(Allocation::new(base, size))
    }

    fn free_bytes(&self, context: &Context) -> u64 {
        let on_device = self.buffers.values().filter(|buffer| buffer.ordinal == context.ordinal);
        context.device.memory_bytes - on_device.map(|buffer| buffer.size as u64).sum::<u64>()
    }

    fn buffer_at(&self, address: u64) -> Result<Buffer> {
        let base = allocation_base(address);
        let buffer = self.buffers.get(&base).filter(|buffer| address.wrapping_sub(base) < buffer.size as u64);
        buffer.copied().ok_or_else(|| error!(InvalidValue, "{address:#x} is in no live allocation"))
    }
}

/// A call without a stream is synchronous.
fn allocate(name: &'static str, address: Out<u64>, size: usize, stream: Option<Handle>) -> Status {
    entry(name, stream, || {
        let (context, allocation) = Driver::with(|driver| {
            match stream {
                Some(stream) => _ = driver.enter_stream(stream)?,
                None if size == 0 => bail!(InvalidValue, "the size is zero"),
                None => driver.forbid_during_capture()?,
            }
            let context = driver.context_of(stream.unwrap_or(0))?;
            let allocation = (size != 0).then(|| driver.reserve(&context, size)).transpose()?;
            Ok((context, allocation))
        })?;
        let Some(allocation) = allocation else { return address.set(0) };
        super::report::record_allocation(size);
        address.set(allocation.base)?;
        lock(&context.memory).insert(allocation);
        Ok(())
    })
}

fn free(name: &'static str, address: u64, stream: Option<Handle>) -> Status {
    entry(name, stream, || {
        let owner = Driver::with(|driver| {
            let captured = match stream {
                Some(stream) => driver.enter_stream(stream)?.is_some(),
                None => driver.forbid_during_capture().map(|()| false)?,
            };
            // What is freed in a capture stays, since the graph uses it at every launch.
            if address == 0 || captured {
                return Ok(None);
            }
            let Some(buffer) = driver.buffers.remove(&address) else {
                bail!(InvalidValue, "{address:#x} is not the start of a live allocation")
            };
            let (context, queue) = (driver.context(buffer.context)?, stream.map(|stream| driver.queue(stream)));
            lock(&context.queues).ensure_unused(address, queue.transpose()?)?;
            Ok(Some(context))
        })?;
        owner.inspect(|context| lock(&context.memory).remove(address));
        Ok(())
    })
}

/// A call without a stream is synchronous, and goes to the legacy stream.
fn transfer(
    name: &'static str,
    stream: Option<Handle>,
    make: impl FnOnce(&mut Driver, &Context) -> Result<Work>,
) -> Status {
    entry(name, stream, || submit(stream.unwrap_or(0), make))
}

fn fill(name: &'static str, stream: Option<Handle>, address: u64, word: [u8; 4], width: usize, count: usize) -> Status {
    transfer(name, stream, |_, _| {
        if !address.is_multiple_of(width as u64) {
            bail!(InvalidValue, "{address:#x} is not aligned to {width} bytes");
        }
        Ok(Work::Fill { address, size: count.saturating_mul(width), word })
    })
}

fn copy(name: &'static str, stream: Option<Handle>, address: u64, source: u64, size: usize) -> Status {
    transfer(name, stream, |_, context| Ok(Work::Copy { address, size, source, source_context: context.clone() }))
}

fn repeated(half: u16) -> [u8; 4] {
    (u32::from(half) * 0x1_0001).to_le_bytes()
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemAlloc_v2(address: Out<u64>, size: usize) -> Status {
    allocate("cuMemAlloc_v2", address, size, None)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemAllocAsync(address: Out<u64>, size: usize, stream: Handle) -> Status {
    allocate("cuMemAllocAsync", address, size, Some(stream))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemFree_v2(address: u64) -> Status {
    free("cuMemFree_v2", address, None)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemFreeAsync(address: u64, stream: Handle) -> Status {
    free("cuMemFreeAsync", address, Some(stream))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemGetInfo_v2(free: Out<u64>, total: Out<u64>) -> Status {
    locked("cuMemGetInfo_v2", None, |driver| {
        let context = driver.current()?;
        free.set(driver.free_bytes(&context))?;
        total.set(context.device.memory_bytes)
    })
}

/// # Safety
/// `source` must be valid for reads of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoD_v2(address: u64, source: *const c_void, size: usize) -> Status {
    // SAFETY: the caller vouches for the buffer, and the copy runs before this call returns.
    let host = unsafe { HostBuffer::new(source, size) };
    transfer("cuMemcpyHtoD_v2", None, |_, _| Ok(Work::Upload { address, host }))
}

/// # Safety
/// `source` must be valid for reads of `size` bytes, and if the copy is captured, at every launch of its graph.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoDAsync_v2(
    address: u64,
    source: *const c_void,
    size: usize,
    stream: Handle,
) -> Status {
    // SAFETY: the caller vouches for the buffer whenever the copy runs.
    let host = unsafe { HostBuffer::new(source, size) };
    transfer("cuMemcpyHtoDAsync_v2", Some(stream), |_, _| Ok(Work::Upload { address, host }))
}

/// # Safety
/// `target` must be valid for writes of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoH_v2(target: *mut c_void, address: u64, size: usize) -> Status {
    // SAFETY: the caller vouches for the buffer, and the copy runs before this call returns.
    let host = unsafe { HostBuffer::new(target, size) };
    transfer("cuMemcpyDtoH_v2", None, |_, _| Ok(Work::Download { address, host }))
}

/// # Safety
/// `target` must be valid for writes of `size` bytes, and if the copy is captured, at every launch of its graph.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoHAsync_v2(
    target: *mut c_void,
    address: u64,
    size: usize,
    stream: Handle,
) -> Status {
    // SAFETY: the caller vouches for the buffer whenever the copy runs.
    let host = unsafe { HostBuffer::new(target, size) };
    transfer("cuMemcpyDtoHAsync_v2", Some(stream), |_, _| Ok(Work::Download { address, host }))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoD_v2(address: u64, source: u64, size: usize) -> Status {
    copy("cuMemcpyDtoD_v2", None, address, source, size)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoDAsync_v2(address: u64, source: u64, size: usize, stream: Handle) -> Status {
    copy("cuMemcpyDtoDAsync_v2", Some(stream), address, source, size)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyPeerAsync(
    address: u64,
    context: Handle,
    source: u64,
    source_context: Handle,
    size: usize,
    stream: Handle,
) -> Status {
    transfer("cuMemcpyPeerAsync", Some(stream), |driver, own| {
        if context != own.handle {
            bail!(NotSupported, "a peer copy is modelled only on a stream of the destination's context");
        }
        Ok(Work::Copy { address, size, source, source_context: driver.context(source_context)? })
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8_v2(address: u64, value: u8, count: usize) -> Status {
    fill("cuMemsetD8_v2", None, address, [value; 4], 1, count)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8Async(address: u64, value: u8, count: usize, stream: Handle) -> Status {
    fill("cuMemsetD8Async", Some(stream), address, [value; 4], 1, count)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD16_v2(address: u64, value: u16, count: usize) -> Status {
    fill("cuMemsetD16_v2", None, address, repeated(value), 2, count)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD16Async(address: u64, value: u16, count: usize, stream: Handle) -> Status {
    fill("cuMemsetD16Async", Some(stream), address, repeated(value), 2, count)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD32_v2(address: u64, value: u32, count: usize) -> Status {
    fill("cuMemsetD32_v2", None, address, value.to_le_bytes(), 4, count)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD32Async(address: u64, value: u32, count: usize, stream: Handle) -> Status {
    fill("cuMemsetD32Async", Some(stream), address, value.to_le_bytes(), 4, count)
}

/// # Safety
/// `data` must be null or valid for a write of the attribute's type.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuPointerGetAttribute(data: *mut c_void, attribute: u32, address: u64) -> Status {
    const MEMORY_TYPE_DEVICE: u64 = 2;
    locked("cuPointerGetAttribute", None, |driver| {
        let buffer = driver.buffer_at(address)?;
        let (value, bytes) = match attribute {
            _ if data.is_null() => bail!(InvalidValue, "the result pointer is null"),
            1 => (buffer.context as u64, size_of::<Handle>()),
            2 => (MEMORY_TYPE_DEVICE, 4),
            3 => (address, 8),
            9 => (buffer.ordinal as u64, 4),
            11 => (allocation_base(address), 8),
            12 => (buffer.size as u64, size_of::<usize>()),
            _ => bail!(InvalidValue, "pointer attribute {attribute} is not modelled"),
        };
        // SAFETY: `data` is not null, and `bytes` is the size of the attribute's type, for which the caller vouches.
        unsafe { data.cast::<u8>().copy_from_nonoverlapping(value.to_le_bytes().as_ptr(), bytes) };
        Ok(())
    })
}
