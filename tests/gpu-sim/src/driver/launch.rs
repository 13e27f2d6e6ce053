//! Launches.

use std::ffi::c_void;

use super::Handle;
use super::entry::entry;
use super::work::{Work, submit};
use crate::error::{Result, Status, bail};
use crate::exec::Shape;
use crate::kernel::Kernel;

/// The attribute of a programmatic dependent launch.
pub const PROGRAMMATIC_STREAM_SERIALIZATION: u32 = 6;

/// `CUlaunchConfig`.
#[repr(C)]
pub struct LaunchConfig {
    pub grid: [u32; 3],
    pub block: [u32; 3],
    pub dynamic_shared: u32,
    pub stream: Handle,
    pub attributes: *const LaunchAttribute,
    pub attribute_count: u32,
}

/// `CUlaunchAttribute`, with the first word of its value.
#[repr(C, align(8))]
pub struct LaunchAttribute {
    pub id: u32,
    pub padding: u32,
    pub value: u32,
    pub rest: std::mem::MaybeUninit<[u32; 15]>,
}

/// # Safety
/// `params` must hold, for each of the kernel's parameters, a pointer to as many bytes as that parameter has.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuLaunchKernel(
    function: Handle,
    grid_x: u32,
    grid_y: u32,
    grid_z: u32,
    block_x: u32,
    block_y: u32,
    block_z: u32,
    dynamic_shared: u32,
    stream: Handle,
    params: *const *const c_void,
    extra: *const *const c_void,
) -> Status {
    let shape = Shape { grid: [grid_x, grid_y, grid_z], block: [block_x, block_y, block_z], dynamic_shared };
    // SAFETY: the caller vouches for the parameters.
    entry("cuLaunchKernel", Some(stream), || unsafe { launch(function, shape, false, stream, params, extra) })
}

/// # Safety
/// As for [`cuLaunchKernel`], and the configuration must have as many attributes as it says.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuLaunchKernelEx(
    config: Option<&LaunchConfig>,
    function: Handle,
    params: *const *const c_void,
    extra: *const *const c_void,
) -> Status {
    entry("cuLaunchKernelEx", config.map(|config| config.stream), || {
        let Some(&LaunchConfig { grid, block, dynamic_shared, stream, attributes, attribute_count }) = config else {
            bail!(InvalidValue, "the configuration is null")
        };
        let mut overlaps = false;
        for index in 0..attribute_count as usize {
            // SAFETY: the caller vouches for the attributes.
            match unsafe { &*attributes.add(index) } {
                LaunchAttribute { id: PROGRAMMATIC_STREAM_SERIALIZATION, value, .. } => overlaps = *value != 0,
                LaunchAttribute { id, .. } => bail!(NotSupported, "launch attribute {id} is not modelled"),
            }
        }
        // SAFETY: the caller vouches for the parameters.
        unsafe { launch(function, Shape { grid, block, dynamic_shared }, overlaps, stream, params, extra) }
    })
}

/// # Safety
/// As for [`cuLaunchKernel`].
unsafe fn launch(
    function: Handle,
    shape: Shape,
    overlaps: bool,
    stream: Handle,
    params: *const *const c_void,
    extra: *const *const c_void,
) -> Result {
    submit(stream, |driver, context| {
        let current = driver.current()?.handle;
        let function = driver.functions.get(function)?;
        let kernel = function.kernel.clone();
        if function.context != current || context.handle != current {
            bail!(InvalidHandle, "kernel `{}` or its stream belongs to a context that is not current", kernel.name);
        }
        if !extra.is_null() {
            bail!(NotSupported, "parameters passed through `extra` are not modelled");
        }
        shape
            .check(&kernel, function.max_dynamic_shared)
            .map_err(|error| error.at(format!("kernel `{}`", kernel.name)))?;
        // SAFETY: the caller vouches for the parameters.
        let params = unsafe { copy_params(&kernel, params) }?;
        Ok(Work::Launch { kernel, shape, params, overlaps })
    })
}

/// # Safety
/// As for [`cuLaunchKernel`].
unsafe fn copy_params(kernel: &Kernel, params: *const *const c_void) -> Result<Vec<u8>> {
    let mut space = vec![0; kernel.params.extent()];
    for (index, range) in kernel.params.variables().iter().enumerate() {
        // SAFETY: the array is not null, and has an entry for each parameter.
        let source = (!params.is_null()).then(|| unsafe { params.add(index).read() });
        let Some(source) = source.filter(|source| !source.is_null()) else {
            bail!(InvalidValue, "parameter {index} of kernel `{}` is missing", kernel.name)
        };
        let target = &mut space[range.start as usize..range.end as usize];
        // SAFETY: `source` has as many bytes as the parameter, and so does `target`.
        unsafe { target.as_mut_ptr().copy_from_nonoverlapping(source.cast(), target.len()) };
    }
    Ok(space)
}
