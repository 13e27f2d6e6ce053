//! Modules and their functions.

use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_void};
use std::sync::Arc;

use super::entry::{entry, locked};
use super::state::{Driver, lock};
use super::{Handle, Out, image};
use crate::compile::{TensorCores, compile};
use crate::device::{DEFAULT_SHARED, MAX_THREADS};
use crate::error::{Result, Status, bail, error};
use crate::kernel::Kernel;
use crate::ptx::{Module, Space};

const MAX_DYNAMIC_SHARED: u32 = 8;
const PREFERRED_CARVEOUT: u32 = 9;

pub(super) struct LoadedModule {
    pub context: Handle,
    ptx: Module,
    /// The addresses of its global and constant variables.
    variables: HashMap<String, u64>,
    functions: HashMap<String, Handle>,
}

pub(super) struct Function {
    pub context: Handle,
    pub kernel: Arc<Kernel>,
    pub max_dynamic_shared: u32,
}

/// # Safety
/// `name` must be null or a NUL-terminated string that outlives `'a`.
unsafe fn text<'a>(name: *const c_char) -> Result<&'a str> {
    // SAFETY: the pointer is not null, and the caller vouches for the rest.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) });
    name.and_then(|name| name.to_str().ok()).ok_or_else(|| error!(InvalidValue, "the name is null or not UTF-8"))
}

/// # Safety
/// `image` must be null, or point at a whole fatbin, a cubin or NUL-terminated PTX.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleLoadData(module: Out<Handle>, image: *const c_void) -> Status {
    entry("cuModuleLoadData", None, || {
        if image.is_null() {
            bail!(InvalidValue, "the image is null");
        }
        let (context, version) = Driver::with(|driver| {
            driver.forbid_during_capture()?;
            Ok((driver.current()?, driver.version))
        })?;
        // SAFETY: the pointer is not null, and the caller vouches for the image.
        let ptx = image::load(unsafe { image::bytes(image) }?, context.device.capability, version)?;
        let mut variables = HashMap::new();
        for variable in ptx.variables.iter().filter(|variable| matches!(variable.space, Space::Global | Space::Const)) {
            let allocation = Driver::with(|driver| driver.reserve(&context, variable.bytes as usize))?;
            let (base, size) = (allocation.base, allocation.size);
            let mut memory = lock(&context.memory);
            memory.insert(allocation);
            memory.fill(base, size, [0; 4])?;
            memory.upload(base, &variable.initial)?;
            variables.insert(variable.name.clone(), base);
        }
        let loaded = LoadedModule { context: context.handle, ptx, variables, functions: HashMap::new() };
        Driver::with(|driver| module.set(driver.modules.add(loaded)))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuModuleUnload(module: Handle) -> Status {
    entry("cuModuleUnload", None, || {
        let (module, context) = Driver::with(|driver| {
            let module = driver.modules.remove(module)?;
            module.functions.values().for_each(|function| _ = driver.functions.entries.remove(function));
            module.variables.values().for_each(|base| _ = driver.buffers.remove(base));
            driver.context(module.context).map(|context| (module, context))
        })?;
        module.variables.values().for_each(|&base| lock(&context.memory).remove(base));
        Ok(())
    })
}

/// # Safety
/// `name` must be null or a NUL-terminated string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleGetFunction(function: Out<Handle>, module: Handle, name: *const c_char) -> Status {
    locked("cuModuleGetFunction", None, |driver| {
        // SAFETY: the caller vouches for the string.
        let name = unsafe { text(name) }?;
        let module = driver.modules.get(module)?;
        if !module.functions.contains_key(name) {
            let capability = driver.contexts[&module.context].device.capability;
            let cores = if driver.exact_products { TensorCores::EXACT } else { TensorCores::of(capability) };
            let kernel = compile(&module.ptx, &module.variables, name, cores)
                .map_err(|error| error.at(format!("kernel `{name}`")))?;
            let Some(max_dynamic_shared) = DEFAULT_SHARED.checked_sub(kernel.shared.packed_bytes()) else {
                bail!(InvalidPtx, "kernel `{name}` has more than {DEFAULT_SHARED} bytes of static shared memory")
            };
            let compiled = Function { context: module.context, kernel: Arc::new(kernel), max_dynamic_shared };
            module.functions.insert(name.to_owned(), driver.functions.add(compiled));
        }
        function.set(module.functions[name])
    })
}

/// # Safety
/// `name` must be null or a NUL-terminated string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleGetGlobal_v2(
    address: Out<u64>,
    size: Out<usize>,
    module: Handle,
    name: *const c_char,
) -> Status {
    locked("cuModuleGetGlobal_v2", None, |driver| {
        // SAFETY: the caller vouches for the string.
        let name = unsafe { text(name) }?;
        let Some(&base) = driver.modules.get(module)?.variables.get(name) else {
            bail!(NotFound, "the module has no variable `{name}`")
        };
        address.offer(base);
        size.offer(driver.buffers[&base].size);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuFuncSetAttribute(function: Handle, attribute: u32, value: i32) -> Status {
    locked("cuFuncSetAttribute", None, |driver| {
        let function = driver.functions.get(function)?;
        let limit = driver.contexts[&function.context].device.opt_in_shared() - function.kernel.shared.packed_bytes();
        match attribute {
            MAX_DYNAMIC_SHARED if value as u32 <= limit => function.max_dynamic_shared = value as u32,
            MAX_DYNAMIC_SHARED => bail!(InvalidValue, "{value} bytes of dynamic shared memory exceed the {limit} left"),
            PREFERRED_CARVEOUT if (-1..=100).contains(&value) => {}
            _ => bail!(InvalidValue, "function attribute {attribute} cannot be set to {value}"),
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuFuncGetAttribute(value: Out<u32>, attribute: u32, function: Handle) -> Status {
    locked("cuFuncGetAttribute", None, |driver| {
        let Function { kernel, max_dynamic_shared, .. } = driver.functions.get(function)?;
        value.set(match attribute {
            0 => kernel.max_threads.unwrap_or(MAX_THREADS),
            1 => kernel.shared.packed_bytes(),
            3 => kernel.local.packed_bytes(),
            MAX_DYNAMIC_SHARED => *max_dynamic_shared,
            _ => bail!(NotSupported, "function attribute {attribute} is not modelled"),
        })
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuFuncSetCacheConfig(function: Handle, _config: u32) -> Status {
    locked("cuFuncSetCacheConfig", None, |driver| driver.functions.get(function).map(drop))
}

/// Counts threads and shared memory. Registers are unknown before `ptxas`, so they do not limit the result.
#[unsafe(no_mangle)]
pub extern "C" fn cuOccupancyMaxActiveBlocksPerMultiprocessor(
    blocks: Out<u32>,
    function: Handle,
    threads: u32,
    dynamic_shared: usize,
) -> Status {
    locked("cuOccupancyMaxActiveBlocksPerMultiprocessor", None, |driver| {
        if !(1..=MAX_THREADS).contains(&threads) {
            bail!(InvalidValue, "a block cannot have {threads} threads");
        }
        let function = driver.functions.get(function)?;
        if dynamic_shared > function.max_dynamic_shared as usize {
            return blocks.set(0);
        }
        let device = driver.contexts[&function.context].device;
        let shared = dynamic_shared as u32 + function.kernel.shared.packed_bytes() + device.reserved_shared();
        let by_shared = device.shared_per_multiprocessor / shared.max(1).next_multiple_of(128);
        let by_threads = device.threads_per_multiprocessor / threads.next_multiple_of(32);
        blocks.set(device.blocks_per_multiprocessor.min(by_shared).min(by_threads))
    })
}

/// A program that links the driver needs this symbol, even if it loads no file.
#[unsafe(no_mangle)]
pub extern "C" fn cuModuleLoad(_module: Out<Handle>, _path: *const c_char) -> Status {
    locked("cuModuleLoad", None, |_| Err(error!(NotSupported, "modules are loaded only from memory")))
}
