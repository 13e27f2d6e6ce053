//! The embedded kernels, loaded once in each context, and their launches.

use std::collections::BTreeMap;
use std::ffi::{CString, c_void};
use std::sync::{Arc, Mutex, PoisonError};

use cudarc::driver::sys::{
    self, CUdevice_attribute as Attribute, CUfunction, CUfunction_attribute, CUmodule, CUresult, CUstream,
};
use cudarc::driver::{DriverError, result};

use super::abi::WS_SHARED_BYTES;
use super::capture::beside_captures;
use super::catalog::Kernel;
use super::counters::CounterPool;
use super::driver::{Context, current_device, driver_too_old, driver_version, failure};
use crate::Result;
use crate::error::{ensure, error};

/// The driver reads a fatbin's header in place, so it must be aligned.
#[repr(C, align(16))]
struct Aligned<T: ?Sized>(T);

static FATBIN: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/watersic.fatbin")));
/// By the context's id. A module goes only with its context: unloading it could spoil a capture or a graph.
static LOADED: Mutex<BTreeMap<u64, Arc<Kernels>>> = Mutex::new(BTreeMap::new());

/// The first driver whose graphs can hold a programmatic dependent launch.
const FIRST_OVERLAPPING_DRIVER: i32 = 12_030;

/// Every function is resolved at load time, because the driver may not load one lazily during a graph capture.
#[derive(Debug)]
pub(crate) struct Kernels {
    pub multiprocessors: usize,
    /// Whether a kernel may start before the one ahead of it has ended.
    pub overlaps: bool,
    pub(super) counters: Arc<CounterPool>,
    functions: Vec<(Kernel, CUfunction)>,
}

// SAFETY: functions are handles that the driver lets any thread use.
unsafe impl Send for Kernels {}
// SAFETY: as above; nothing is changed after loading.
unsafe impl Sync for Kernels {}

impl Kernels {
    #[cfg(feature = "command")]
    pub fn of(context: &Arc<cudarc::driver::CudaContext>) -> Result<Arc<Self>> {
        Self::get(&Context::shared(context)?)
    }

    pub(super) fn get(context: &Context) -> Result<Arc<Self>> {
        let id = context.id()?;
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(kernels) = loaded.get(&id) {
            return Ok(Arc::clone(kernels));
        }
        let kernels = Arc::new(context.enter(|| beside_captures(Self::load))?);
        loaded.insert(id, Arc::clone(&kernels));
        Ok(kernels)
    }

    fn load() -> Result<Self> {
        let (multiprocessors, can_overlap) = suitable_device()?;
        let is_wanted = std::env::var_os("WATERSIC_PDL").is_none_or(|value| value != "0");
        // SAFETY: the image is a complete fatbin that lives for ever.
        let module = unsafe { result::module::load_data(FATBIN.0.as_ptr().cast()) }.map_err(loading_failure)?;
        Ok(Self {
            multiprocessors,
            overlaps: can_overlap && is_wanted && driver_version()? >= FIRST_OVERLAPPING_DRIVER,
            counters: Arc::default(),
            functions: Kernel::all().map(|kernel| Ok((kernel, resolve(module, kernel)?))).collect::<Result<_>>()?,
        })
    }

    /// Those that this GPU has.
    #[cfg(feature = "command")]
    pub fn list(&self) -> impl Iterator<Item = Kernel> {
        self.functions.iter().map(|&(kernel, _)| kernel)
    }

    pub(super) fn function(&self, kernel: Kernel) -> Result<CUfunction> {
        let found = self.functions.iter().find(|(own, _)| *own == kernel);
        found.map(|&(_, function)| function).ok_or_else(|| error!(Unsupported, "this GPU has no kernel `{kernel}`"))
    }
}

fn resolve(module: CUmodule, kernel: Kernel) -> Result<CUfunction> {
    let name = CString::new(kernel.to_string()).map_err(|_| error!(Device, "`{kernel}` is not a kernel name"))?;
    // SAFETY: the module is loaded.
    let function = unsafe { result::module::get_function(module, name) }.map_err(loading_failure)?;
    if kernel.shared_bytes() > 0 {
        let limit = CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
        // SAFETY: the function belongs to the loaded module.
        unsafe { result::function::set_function_attribute(function, limit, kernel.shared_bytes() as i32) }
            .map_err(failure("reserving shared memory"))?;
    }
    Ok(function)
}

fn loading_failure(cause: DriverError) -> crate::Error {
    match cause.0 {
        CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => driver_too_old(),
        _ => failure("loading the kernels")(cause),
    }
}

/// The SMs of the current context's GPU and whether its kernels can overlap, if ours can run on it at all.
fn suitable_device() -> Result<(usize, bool)> {
    let device = current_device()?;
    // SAFETY: the driver has just named this device.
    let get =
        |attribute| unsafe { result::device::get_attribute(device, attribute) }.map_err(failure("querying the GPU"));
    let major = get(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
    let minor = get(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
    ensure!(
        major >= 8,
        Device,
        "this GPU is sm_{major}{minor}, but the kernels need sm_80 (Ampere) or later: use the CPU"
    );
    let per_block = get(Attribute::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)? as u32;
    ensure!(
        per_block >= WS_SHARED_BYTES,
        Device,
        "this GPU gives a block {per_block} bytes of shared memory, not {WS_SHARED_BYTES}"
    );
    let multiprocessors = get(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)?;
    Ok((multiprocessors as usize, major >= 9))
}

/// How a kernel is started.
#[derive(Clone, Copy)]
pub(super) struct Launch {
    grid: [u32; 2],
    threads: u32,
    shared_bytes: u32,
    overlaps: bool,
}

impl Launch {
    pub fn new(grid: [u32; 2], threads: u32) -> Self {
        Self { grid, threads, shared_bytes: 0, overlaps: false }
    }

    pub fn shared_bytes(self, shared_bytes: u32) -> Self {
        Self { shared_bytes, ..self }
    }

    /// Lets the kernel start early. It must then wait for the one before it, with `wait_for_earlier_kernel`.
    pub fn overlaps(self, overlaps: bool) -> Self {
        Self { overlaps, ..self }
    }

    /// Enqueues a kernel. The driver copies the parameters before this returns.
    ///
    /// # Safety
    ///
    /// The function's context must be current, `parameters` must be those that it declares, and the memory that
    /// they point to must stay valid until it has run.
    pub unsafe fn enqueue(self, function: CUfunction, stream: CUstream, parameters: &mut [*mut c_void]) -> Result<()> {
        let Self { grid: [x, y], threads, shared_bytes, overlaps } = self;
        let failed = failure("launching a kernel");
        if !overlaps {
            // SAFETY: the caller's obligations are the driver's.
            return unsafe {
                result::launch_kernel(function, (x, y, 1), (threads, 1, 1), shared_bytes, stream, parameters)
            }
            .map_err(failed);
        }
        let mut attribute = sys::CUlaunchAttribute {
            id: sys::CUlaunchAttributeID::CU_LAUNCH_ATTRIBUTE_PROGRAMMATIC_STREAM_SERIALIZATION,
            pad: [0; 4],
            value: sys::CUlaunchAttributeValue { programmaticStreamSerializationAllowed: 1 },
        };
        let config = sys::CUlaunchConfig {
            gridDimX: x,
            gridDimY: y,
            gridDimZ: 1,
            blockDimX: threads,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: shared_bytes,
            hStream: stream,
            attrs: &mut attribute,
            numAttrs: 1,
        };
        // SAFETY: as above, and the configuration's one attribute outlives the call.
        unsafe { sys::cuLaunchKernelEx(&config, function, parameters.as_mut_ptr(), std::ptr::null_mut()) }
            .result()
            .map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_catalog_lists_every_entry_point() {
        let image = String::from_utf8_lossy(&FATBIN.0);
        let entries = image.split(".entry ").skip(1).map(|rest| rest.split('(').next().unwrap().to_owned());
        assert_eq!(
            std::collections::BTreeSet::from_iter(entries),
            Kernel::all().map(|kernel| kernel.to_string()).collect()
        );
    }

    /// That form of `cp.async` is reported to fault on sm_120.
    #[test]
    fn no_copy_has_a_cache_policy() {
        let image = String::from_utf8_lossy(&FATBIN.0);
        assert!(image.contains("cp.async.cg") && !image.contains("cache_hint") && !image.contains("createpolicy"));
    }
}
