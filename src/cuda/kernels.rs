//! The embedded kernels, loaded once in each context that has a layer.

use std::ffi::{CString, c_void};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use cudarc::driver::sys::{
    self, CUdevice_attribute as Attribute, CUfunction, CUfunction_attribute, CUmodule, CUresult, CUstream,
};
use cudarc::driver::{DriverError, result};

use super::abi::WS_SHARED_BYTES;
use super::driver::{Context, driver_too_old, failure};
use super::plan::{DeviceSpec, VARIANTS, Variant};
use crate::error::{ensure, error};
use crate::{Codebook, Result};

/// The driver reads a fatbin's header in place, so it must be aligned.
#[repr(C, align(16))]
struct Aligned<T: ?Sized>(T);

static FATBIN: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/watersic.fatbin")));
static LOADED: Mutex<Vec<Weak<Kernels>>> = Mutex::new(Vec::new());

const CODEBOOKS: [Codebook; 2] = [Codebook::Int, Codebook::Trellis];

/// Every function is resolved at load time, because the driver may not load one lazily during a graph capture.
#[derive(Debug)]
pub(super) struct Kernels {
    pub context: Context,
    pub device: DeviceSpec,
    module: CUmodule,
    prologue: CUfunction,
    /// By codebook, then by variant.
    matmuls: Vec<CUfunction>,
    dequantizers: Vec<CUfunction>,
}

// SAFETY: modules and functions are handles that the driver lets any thread use.
unsafe impl Send for Kernels {}
// SAFETY: as above; nothing is changed after loading.
unsafe impl Sync for Kernels {}

impl Kernels {
    pub fn get(context: Context) -> Result<Arc<Self>> {
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.retain(|kernels| kernels.strong_count() > 0);
        let mut alive = loaded.iter().filter_map(Weak::upgrade);
        if let Some(kernels) = alive.find(|kernels| kernels.context.handle() == context.handle()) {
            return Ok(kernels);
        }
        let kernels = Arc::new(context.enter(|| Self::load(context.clone()))?);
        loaded.push(Arc::downgrade(&kernels));
        Ok(kernels)
    }

    fn load(context: Context) -> Result<Self> {
        let device = current_device()?;
        // SAFETY: the image is a complete fatbin that lives for ever.
        let module = unsafe { result::module::load_data(FATBIN.0.as_ptr().cast()) }.map_err(loading_failure)?;
        let (prologue, matmuls, dequantizers) = (std::ptr::null_mut(), Vec::new(), Vec::new());
        let mut kernels = Self { context, device, module, prologue, matmuls, dequantizers };
        kernels.prologue = kernels.function("ws_prologue")?;
        for codebook in CODEBOOKS {
            kernels.dequantizers.push(kernels.function(&format!("ws_dequantize_{codebook}"))?);
            for variant in VARIANTS {
                let matmul = kernels.function(&variant.name(codebook))?;
                let limit = CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
                // SAFETY: the function belongs to the loaded module.
                unsafe { result::function::set_function_attribute(matmul, limit, variant.shared_bytes() as i32) }
                    .map_err(failure("reserving shared memory"))?;
                kernels.matmuls.push(matmul);
            }
        }
        Ok(kernels)
    }

    /// Looks a kernel up by name. The context must be current.
    pub fn function(&self, name: &str) -> Result<CUfunction> {
        let name = CString::new(name).map_err(|_| error!(Device, "`{name}` is not a kernel name"))?;
        // SAFETY: the module is loaded.
        unsafe { result::module::get_function(self.module, name) }.map_err(loading_failure)
    }

    pub fn prologue(&self) -> CUfunction {
        self.prologue
    }

    pub fn matmul(&self, codebook: Codebook, variant: Variant) -> CUfunction {
        self.matmuls[index_of(codebook) * VARIANTS.len() + variant.index()]
    }

    pub fn dequantizer(&self, codebook: Codebook) -> CUfunction {
        self.dequantizers[index_of(codebook)]
    }
}

impl Drop for Kernels {
    fn drop(&mut self) {
        // SAFETY: the module is ours, and `release` waits for its running kernels.
        self.context.release(|| unsafe { result::module::unload(self.module) });
    }
}

fn index_of(codebook: Codebook) -> usize {
    match codebook {
        Codebook::Int => 0,
        Codebook::Trellis => 1,
    }
}

fn loading_failure(cause: DriverError) -> crate::Error {
    match cause.0 {
        CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => driver_too_old(),
        _ => failure("loading the kernels")(cause),
    }
}

/// The current context's GPU, if the kernels can run on it.
fn current_device() -> Result<DeviceSpec> {
    let mut device = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuCtxGetDevice(&mut device) }.result().map_err(failure("finding the GPU"))?;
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
    let shared_bytes = get(Attribute::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR)?;
    Ok(DeviceSpec::new(multiprocessors as usize, shared_bytes as usize))
}

/// Enqueues a kernel. The driver copies the parameters before this returns.
///
/// # Safety
///
/// The function's context must be current, `parameters` must be those that it declares, and the memory that they
/// point to must stay valid until it has run.
pub(super) unsafe fn launch(
    function: CUfunction,
    [x, y, z]: [u32; 3],
    threads: u32,
    shared_bytes: u32,
    stream: CUstream,
    parameters: &mut [*mut c_void],
) -> Result<()> {
    // SAFETY: the caller's obligations are the driver's.
    unsafe { result::launch_kernel(function, (x, y, z), (threads, 1, 1), shared_bytes, stream, parameters) }
        .map_err(failure("launching a kernel"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// That form of `cp.async` is reported to fault on sm_120.
    #[test]
    fn no_copy_has_a_cache_policy() {
        let image = String::from_utf8_lossy(&FATBIN.0);
        assert!(image.contains("cp.async.cg") && !image.contains("cache_hint") && !image.contains("createpolicy"));
    }
}
