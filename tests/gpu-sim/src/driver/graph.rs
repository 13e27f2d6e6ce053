//! Graphs, and the user objects that they keep alive.

use std::ffi::c_void;
use std::sync::Arc;

use super::entry::{entry, locked};
use super::queues::Clock;
use super::state::{Context, Driver, lock};
use super::work::{Job, submit};
use super::{Handle, Out};
use crate::error::{Status, bail};

#[derive(Clone, Default)]
pub(super) struct Graph {
    /// In an order that respects their dependencies.
    pub jobs: Vec<Job>,
    objects: Vec<Arc<UserObject>>,
    /// The end of an executable's last launch.
    launched: Option<(Context, Clock)>,
}

/// Its destructor runs under the driver's lock, so one that calls the driver, as it must not, hangs.
pub(super) struct UserObject {
    pointer: usize,
    destroy: unsafe extern "C" fn(*mut c_void),
}

impl Drop for UserObject {
    fn drop(&mut self) {
        // SAFETY: the caller of `cuUserObjectCreate` vouched for this one call.
        unsafe { (self.destroy)(std::ptr::with_exposed_provenance_mut(self.pointer)) }
    }
}

/// # Safety
/// `destroy` must be safe to call once with `pointer`, on any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuUserObjectCreate(
    object: Out<Handle>,
    pointer: *mut c_void,
    destroy: Option<unsafe extern "C" fn(*mut c_void)>,
    references: u32,
    flags: u32,
) -> Status {
    const NO_DESTRUCTOR_SYNC: u32 = 1;
    locked("cuUserObjectCreate", None, |driver| {
        let Some(destroy) = destroy.filter(|_| flags == NO_DESTRUCTOR_SYNC) else {
            bail!(InvalidValue, "a user object needs a destructor and CU_USER_OBJECT_NO_DESTRUCTOR_SYNC")
        };
        if references != 1 {
            bail!(NotSupported, "only user objects of one reference are modelled");
        }
        object.set(driver.objects.add(UserObject { pointer: pointer.expose_provenance(), destroy }))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphRetainUserObject(graph: Handle, object: Handle, references: u32, flags: u32) -> Status {
    const MOVE: u32 = 1;
    locked("cuGraphRetainUserObject", None, |driver| {
        if (references, flags) != (1, MOVE) {
            bail!(NotSupported, "only the move of one reference is modelled");
        }
        let graph = match driver.captures.get(graph) {
            Ok(capture) => &mut capture.graph,
            Err(_) => driver.graphs.get(graph)?,
        };
        graph.objects.push(Arc::new(driver.objects.remove(object)?));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphInstantiateWithFlags(executable: Out<Handle>, graph: Handle, _flags: u64) -> Status {
    locked("cuGraphInstantiateWithFlags", None, |driver| {
        executable.set(driver.executables.add(driver.graphs.get(graph)?.clone()))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphUpload(executable: Handle, stream: Handle) -> Status {
    locked("cuGraphUpload", Some(stream), |driver| {
        driver.enter_stream(stream)?;
        driver.executables.get(executable).map(drop)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphLaunch(executable: Handle, stream: Handle) -> Status {
    entry("cuGraphLaunch", Some(stream), || {
        let (jobs, context, queue) = Driver::with(|driver| {
            driver.enter_stream(stream)?;
            let (context, queue) = (driver.context_of(stream)?, driver.queue(stream)?);
            let graph = driver.executables.get(executable)?;
            // An executable's launches follow each other, whatever their streams.
            graph.launched.iter().for_each(|(_, end)| lock(&context.queues).now(queue).join(end));
            Ok((graph.jobs.clone(), context, queue))
        })?;
        jobs.into_iter().try_for_each(|job| {
            submit(stream, |_, context| {
                if job.context.handle != context.handle {
                    bail!(InvalidHandle, "the graph and the stream belong to different contexts");
                }
                Ok(job.work)
            })
        })?;
        let end = lock(&context.queues).now(queue).clone();
        Driver::with(|driver| driver.executables.get(executable).map(|graph| graph.launched = Some((context, end))))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphDestroy(graph: Handle) -> Status {
    locked("cuGraphDestroy", None, |driver| driver.graphs.remove(graph).map(drop))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphExecDestroy(executable: Handle) -> Status {
    locked("cuGraphExecDestroy", None, |driver| {
        let graph = driver.executables.remove(executable)?;
        // A real driver releases the objects only when the last launch has ended.
        if let Some((context, end)) = graph.launched.as_ref().filter(|_| !graph.objects.is_empty()) {
            lock(&context.queues).wait_for(end);
        }
        Ok(())
    })
}
