//! The checked layer over the driver: finding it, naming its errors, and owning its resources.
//!
//! Everything here goes through cudarc's `result` and `sys` layers. Its safe layer would destroy a caller's
//! context on drop and change the thread's current one.

use std::ffi::c_void;
use std::sync::{Arc, OnceLock};

use cudarc::driver::sys::{self, CUcontext, CUdeviceptr, CUresult};
use cudarc::driver::{CudaContext, DriverError, result};

use crate::error::{ensure, error};
use crate::{Error, Result};

/// The version of the nvcc that built the kernels: 13000 for 13.0.
const TOOLKIT: i32 = match i32::from_str_radix(env!("WATERSIC_TOOLKIT"), 10) {
    Ok(version) => version,
    Err(_) => panic!("build.rs sets a number"),
};

/// The primary context of GPU number `ordinal`.
///
/// Unlike [`CudaContext::new`], this gives an error, not a panic, where there is no driver.
pub fn context(ordinal: usize) -> Result<Arc<CudaContext>> {
    initialise()?;
    let count = result::device::get_count().map_err(failure("counting the GPUs"))? as usize;
    ensure!(ordinal < count, Device, "there is no GPU number {ordinal}: the driver sees {count}");
    CudaContext::new(ordinal).map_err(failure("opening the GPU"))
}

/// Fails unless a driver is installed that can run the kernels.
pub(super) fn initialise() -> Result<()> {
    static DRIVER: OnceLock<Result<libloading::Library>> = OnceLock::new();
    DRIVER.get_or_init(load).as_ref().map(|_| ()).map_err(Error::clone)
}

/// cudarc's own probe is compiled out when another crate, such as candle, links the driver directly.
fn load() -> Result<libloading::Library> {
    // SAFETY: this is the library that cudarc loads under the same names, and its initialisers have no conditions.
    let open = |name: &str| unsafe { libloading::Library::new(name) }.ok();
    let library = ["libcuda.so", "libcuda.so.1", "nvcuda.dll"].into_iter().find_map(open).ok_or_else(|| {
        error!(Device, "no NVIDIA driver was found (libcuda is missing): install the driver, or use the CPU")
    })?;
    match result::init() {
        Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE | CUresult::CUDA_ERROR_STUB_LIBRARY)) => {
            return Err(error!(Device, "the NVIDIA driver sees no GPU: check CUDA_VISIBLE_DEVICES, or use the CPU"));
        }
        other => other.map_err(failure("starting the driver"))?,
    }
    // Machine code runs on any driver of its toolkit's major version.
    if driver_version()? / 1000 < TOOLKIT / 1000 {
        return Err(driver_too_old());
    }
    Ok(library)
}

fn driver_version() -> Result<i32> {
    let mut version = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result().map_err(failure("asking the driver's version"))?;
    Ok(version)
}

pub(super) fn driver_too_old() -> Error {
    let name = |version: i32| format!("{}.{}", version / 1000, version % 1000 / 10);
    let (driver, toolkit) = (name(driver_version().unwrap_or(0)), name(TOOLKIT));
    error!(
        Device,
        "the NVIDIA driver supports CUDA {driver}, but the kernels were built with CUDA {toolkit}: \
         install a newer driver, or rebuild watersic with NVCC set to nvcc {driver}"
    )
}

/// Turns a driver error into one that says what was being done.
pub(crate) fn failure(doing: &'static str) -> impl Fn(DriverError) -> Error {
    move |cause| match cause.0 {
        CUresult::CUDA_ERROR_OUT_OF_MEMORY => error!(OutOfMemory, "{doing}: the GPU is out of memory"),
        code => {
            let text = cause.error_string().map(|text| text.to_string_lossy()).unwrap_or_default();
            error!(Device, "{doing}: {text} ({code:?})")
        }
    }
}

/// A context that outlives this value: kept alive by it, or by the promise of whoever made it.
#[derive(Clone, Debug)]
pub(super) struct Context {
    handle: CUcontext,
    owner: Option<Arc<CudaContext>>,
}

// SAFETY: the driver API is thread-safe, and a context may be current on any number of threads.
unsafe impl Send for Context {}
// SAFETY: as above; the handle is never changed.
unsafe impl Sync for Context {}

impl Context {
    pub fn shared(owner: &Arc<CudaContext>) -> Result<Self> {
        initialise()?;
        Ok(Self { handle: owner.cu_ctx(), owner: Some(Arc::clone(owner)) })
    }

    /// # Safety
    ///
    /// The context that is current on this thread must outlive the result and its clones.
    pub unsafe fn current() -> Result<Self> {
        initialise()?;
        let handle = result::ctx::get_current().map_err(failure("finding the current context"))?;
        let handle =
            handle.ok_or_else(|| error!(Device, "no CUDA context is current on this thread: set a device first"))?;
        Ok(Self { handle, owner: None })
    }

    pub fn handle(&self) -> CUcontext {
        self.handle
    }

    /// Runs `action` with this context current, and then puts the thread's own back.
    pub fn enter<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        if result::ctx::get_current().map_err(failure("finding the current context"))? == Some(self.handle) {
            return action();
        }
        // SAFETY: the context is alive while `self` is.
        unsafe { sys::cuCtxPushCurrent_v2(self.handle) }.result().map_err(failure("entering the layer's context"))?;
        let outcome = action();
        let mut popped = std::ptr::null_mut();
        // SAFETY: this pops what was pushed above, into a live variable.
        let left = unsafe { sys::cuCtxPopCurrent_v2(&mut popped) }.result();
        outcome.and_then(|value| left.map(|()| value).map_err(failure("leaving the layer's context")))
    }

    /// Frees a resource once the GPU has finished with it. Errors are dropped: at exit the driver may be gone.
    pub fn release(&self, free: impl FnOnce() -> Result<(), DriverError>) {
        let _ = self.enter(|| result::ctx::synchronize().and(free()).map_err(failure("freeing")));
    }
}

/// cudarc makes a context current as it drops it, which would move the caller's later work to this GPU.
impl Drop for Context {
    fn drop(&mut self) {
        let Some(owner) = self.owner.take().and_then(Arc::into_inner) else { return };
        let current = result::ctx::get_current();
        drop(owner);
        if let Ok(current) = current
            && current != Some(self.handle)
        {
            // SAFETY: this is null, or the context that the thread had a moment ago.
            let _ = unsafe { result::ctx::set_current(current.unwrap_or(std::ptr::null_mut())) };
        }
    }
}

/// Read-only device memory that this value owns.
#[derive(Debug)]
pub(super) struct Buffer {
    pub address: CUdeviceptr,
    pub bytes: usize,
    context: Context,
}

impl Buffer {
    /// When this returns, the data is there for work on any stream.
    pub fn upload(context: &Context, data: &[u8]) -> Result<Self> {
        context.enter(|| {
            // SAFETY: a context is current.
            let address = unsafe { result::malloc_sync(data.len()) }.map_err(failure("allocating the layer"))?;
            let buffer = Self { address, bytes: data.len(), context: context.clone() };
            // SAFETY: the allocation is as long as `data`.
            unsafe { result::memcpy_htod_sync(address, data) }.map_err(failure("uploading the layer"))?;
            // A copy from pageable memory may return once it is staged, and non-blocking streams do not wait for it.
            // SAFETY: the null stream always exists.
            unsafe { result::stream::synchronize(result::stream::null()) }.map_err(failure("uploading the layer"))?;
            Ok(buffer)
        })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the allocation is ours, and `release` waits for the work that may read it.
        self.context.release(|| unsafe { result::free_sync(self.address) });
    }
}

/// The address of a kernel parameter.
pub(super) fn parameter<T>(value: &mut T) -> *mut c_void {
    std::ptr::from_mut(value).cast()
}
