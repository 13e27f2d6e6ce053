//! Contexts, and each thread's stack of them.

use std::ffi::c_void;

use super::entry::locked;
use super::state::{CONTEXT_STACK, Context, Driver, new_handle};
use super::{Handle, Out};
use crate::error::{Result, Status, bail, error};

impl Driver {
    fn create_context(&mut self, handle: Handle, ordinal: i32) -> Result {
        let device = self.gpu(ordinal)?.device;
        let (id, ordinal, (memory, queues)) = (new_handle() as u64, ordinal as usize, Default::default());
        self.contexts.insert(handle, Context { handle, id, ordinal, device, memory, queues });
        Ok(())
    }

    fn destroy_context(&mut self, handle: Handle) {
        self.contexts.remove(&handle);
        self.buffers.retain(|_, buffer| buffer.context != handle);
        self.streams.entries.retain(|_, stream| stream.context != handle);
        self.events.entries.retain(|_, event| event.context != handle);
        self.modules.entries.retain(|_, module| module.context != handle);
        self.functions.entries.retain(|_, function| function.context != handle);
        self.captures.entries.retain(|_, capture| capture.context != handle);
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxRetain(context: Out<Handle>, device: i32) -> Status {
    locked("cuDevicePrimaryCtxRetain", None, |driver| {
        let gpu = driver.gpu(device)?;
        let handle = gpu.primary;
        context.set(handle)?;
        gpu.retained += 1;
        if gpu.retained == 1 { driver.create_context(handle, device) } else { Ok(()) }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxRelease_v2(device: i32) -> Status {
    locked("cuDevicePrimaryCtxRelease_v2", None, |driver| {
        let gpu = driver.gpu(device)?;
        gpu.retained = gpu.retained.checked_sub(1).ok_or_else(|| error!(InvalidContext, "it is not retained"))?;
        let handle = gpu.primary;
        if gpu.retained == 0 {
            driver.destroy_context(handle);
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxGetState(device: i32, flags: Out<u32>, active: Out<i32>) -> Status {
    locked("cuDevicePrimaryCtxGetState", None, |driver| {
        active.set((driver.gpu(device)?.retained > 0).into())?;
        flags.set(0)
    })
}

fn create(name: &'static str, context: Out<Handle>, device: i32) -> Status {
    locked(name, None, |driver| {
        let handle = new_handle();
        driver.create_context(handle, device)?;
        CONTEXT_STACK.with_borrow_mut(|stack| stack.push(handle));
        context.set(handle)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxCreate_v2(context: Out<Handle>, _flags: u32, device: i32) -> Status {
    create("cuCtxCreate_v2", context, device)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxCreate_v3(context: Out<Handle>, _: *mut c_void, _: i32, _flags: u32, device: i32) -> Status {
    create("cuCtxCreate_v3", context, device)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxCreate_v4(context: Out<Handle>, _: *mut c_void, _flags: u32, device: i32) -> Status {
    create("cuCtxCreate_v4", context, device)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxDestroy_v2(context: Handle) -> Status {
    locked("cuCtxDestroy_v2", None, |driver| {
        if driver.gpus[driver.context(context)?.ordinal].primary == context {
            bail!(InvalidContext, "a primary context is released, not destroyed");
        }
        driver.destroy_context(context);
        CONTEXT_STACK.with_borrow_mut(|stack| stack.pop_if(|current| *current == context));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetCurrent(context: Out<Handle>) -> Status {
    locked("cuCtxGetCurrent", None, |_| context.set(CONTEXT_STACK.with_borrow(|stack| *stack.last().unwrap_or(&0))))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSetCurrent(context: Handle) -> Status {
    locked("cuCtxSetCurrent", None, |driver| {
        let replacement = (context != 0).then(|| driver.context(context)).transpose()?;
        CONTEXT_STACK.with_borrow_mut(|stack| {
            stack.pop();
            stack.extend(replacement.map(|context| context.handle));
        });
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxPushCurrent_v2(context: Handle) -> Status {
    locked("cuCtxPushCurrent_v2", None, |driver| {
        driver.context(context).map(|_| CONTEXT_STACK.with_borrow_mut(|stack| stack.push(context)))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxPopCurrent_v2(context: Out<Handle>) -> Status {
    locked("cuCtxPopCurrent_v2", None, |_| {
        let popped = CONTEXT_STACK.with_borrow_mut(Vec::pop);
        context.offer(popped.ok_or_else(|| error!(InvalidContext, "this thread has no current context"))?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetDevice(device: Out<i32>) -> Status {
    locked("cuCtxGetDevice", None, |driver| device.set(driver.current()?.ordinal as i32))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetDevice_v2(device: Out<i32>, context: Handle) -> Status {
    locked("cuCtxGetDevice_v2", None, |driver| {
        device.set(if context == 0 { driver.current() } else { driver.context(context) }?.ordinal as i32)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSynchronize() -> Status {
    locked("cuCtxSynchronize", None, |driver| driver.current().and_then(|context| driver.synchronise(context.handle)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetId(context: Handle, id: Out<u64>) -> Status {
    locked("cuCtxGetId", None, |driver| {
        id.set(if context == 0 { driver.current() } else { driver.context(context) }?.id)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSetFlags(_flags: u32) -> Status {
    locked("cuCtxSetFlags", None, |driver| driver.current().map(drop))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetStreamPriorityRange(least: Out<i32>, greatest: Out<i32>) -> Status {
    locked("cuCtxGetStreamPriorityRange", None, |_| {
        least.offer(0);
        greatest.offer(-5);
        Ok(())
    })
}
