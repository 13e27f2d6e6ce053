//! The checked layer over the driver: starting it, naming its errors, and entering its contexts.
//!
//! Everything here goes through cudarc's `result` and `sys` layers. Its safe layer would destroy a caller's
//! context on drop and change the thread's current one.

use std::ffi::c_void;
use std::sync::{Arc, OnceLock};

use cudarc::driver::sys::{self, CUcontext, CUresult};
use cudarc::driver::{CudaContext, DriverError, result};
use libloading::Library;

use super::capture::CaptureInfo;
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
    device(ordinal)?;
    CudaContext::new(ordinal).map_err(failure("opening the GPU"))
}

fn device(ordinal: usize) -> Result<sys::CUdevice> {
    let count = gpu_count()?;
    ensure!(ordinal < count, Device, "there is no GPU number {ordinal}: the driver sees {count}");
    result::device::get(ordinal as i32).map_err(failure("finding the GPU"))
}

pub(crate) fn gpu_count() -> Result<usize> {
    loaded()?;
    Ok(result::device::get_count().map_err(failure("counting the GPUs"))? as usize)
}

/// Why there is no GPU, as opposed to one that does not work.
#[cfg(feature = "command")]
pub(crate) fn absence() -> Option<Error> {
    let reason = loaded().err()?;
    let lacks = [CUresult::CUDA_ERROR_STUB_LIBRARY, CUresult::CUDA_ERROR_NO_DEVICE];
    super::library::open()
        .ok()
        .is_none_or(|_library| result::init().is_err_and(|cause| lacks.contains(&cause.0)))
        .then_some(reason)
}

/// The driver's library, which is never unloaded.
pub(super) struct Driver {
    _library: Library,
    pub capture_info: CaptureInfo,
}

/// Fails unless a driver is installed that can run the kernels.
pub(super) fn loaded() -> Result<&'static Driver> {
    static DRIVER: OnceLock<Result<Driver>> = OnceLock::new();
    DRIVER.get_or_init(load).as_ref().map_err(Error::clone)
}

fn load() -> Result<Driver> {
    let library = super::library::open()?;
    match result::init() {
        Err(DriverError(CUresult::CUDA_ERROR_STUB_LIBRARY)) => {
            return Err(error!(
                Device,
                "a CUDA toolkit's stub was loaded for the NVIDIA driver: take its `stubs` folder off the library \
                 path and install the driver, or use the CPU"
            ));
        }
        Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => {
            return Err(error!(Device, "the NVIDIA driver sees no GPU: check CUDA_VISIBLE_DEVICES, or use the CPU"));
        }
        other => other.map_err(failure("starting the driver"))?,
    }
    // Machine code runs on any driver of its toolkit's major version.
    if driver_version()? / 1000 < TOOLKIT / 1000 {
        return Err(driver_too_old());
    }
    // SAFETY: that is the function's signature, and the library is kept beside it.
    let capture_info = *unsafe { library.get("cuStreamGetCaptureInfo_v2") }.map_err(|_| driver_too_old())?;
    Ok(Driver { _library: library, capture_info })
}

pub(crate) fn driver_version() -> Result<i32> {
    let mut version = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result().map_err(failure("asking the driver's version"))?;
    Ok(version)
}

/// 13.0 for 13000.
pub(crate) fn release_name(version: i32) -> String {
    format!("{}.{}", version / 1000, version % 1000 / 10)
}

pub(super) fn driver_too_old() -> Error {
    let (driver, toolkit) = (release_name(driver_version().unwrap_or(0)), release_name(TOOLKIT));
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
        loaded()?;
        Ok(Self { handle: owner.cu_ctx(), owner: Some(Arc::clone(owner)) })
    }

    /// # Safety
    ///
    /// The context that is current on this thread must outlive the result and its clones.
    pub unsafe fn current() -> Result<Self> {
        loaded()?;
        let handle = result::ctx::get_current().map_err(failure("finding the current context"))?;
        let handle =
            handle.ok_or_else(|| error!(Device, "no CUDA context is current on this thread: set a device first"))?;
        Ok(Self { handle, owner: None })
    }

    /// The current context, if it is one of GPU number `ordinal`.
    ///
    /// # Safety
    ///
    /// As for [`Context::current`].
    pub unsafe fn current_on(ordinal: usize) -> Result<Option<Self>> {
        loaded()?;
        let Some(handle) = result::ctx::get_current().map_err(failure("finding the current context"))? else {
            return Ok(None);
        };
        Ok((current_device()? == device(ordinal)?).then_some(Self { handle, owner: None }))
    }

    /// A GPU's primary context, which is never released. It is not made current.
    pub fn primary_for_good(ordinal: usize) -> Result<Self> {
        // SAFETY: the driver has just named the device.
        let handle = unsafe { result::primary_ctx::retain(device(ordinal)?) }.map_err(failure("opening the GPU"))?;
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

    /// A number that, unlike the handle, no later context can have.
    pub fn id(&self) -> Result<u64> {
        let mut id = 0;
        // SAFETY: the context is alive, and the pointer is to a live integer.
        unsafe { sys::cuCtxGetId(self.handle, &mut id) }.result().map_err(failure("naming the context"))?;
        Ok(id)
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

/// The GPU of the current context.
pub(super) fn current_device() -> Result<sys::CUdevice> {
    let mut device = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuCtxGetDevice(&mut device) }.result().map_err(failure("finding the GPU"))?;
    Ok(device)
}

/// A number that, unlike the handle, no other stream has: `CU_STREAM_PER_THREAD` is another stream in each thread.
///
/// # Safety
///
/// The stream must be live.
pub(super) unsafe fn stream_id(stream: sys::CUstream) -> Result<u64> {
    let mut id = 0;
    // SAFETY: the stream is live, and the pointer is to a live integer.
    unsafe { sys::cuStreamGetId(stream, &mut id) }.result().map_err(failure("naming the stream"))?;
    Ok(id)
}

/// The address of a kernel parameter.
pub(super) fn parameter<T>(value: &mut T) -> *mut c_void {
    std::ptr::from_mut(value).cast()
}
