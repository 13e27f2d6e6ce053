//! The calls that may still be reading a layer's memory.
//!
//! The driver does not promise that freeing waits for kernels, and waiting for a whole context would spoil any capture
//! in it. So each call is followed by an event.

use std::sync::{Mutex, PoisonError};

use cudarc::driver::result::event;
use cudarc::driver::sys::{CUevent, CUevent_flags, CUstream};

use super::capture::beside_captures;
use super::driver::{Context, failure, stream_id};
use crate::Result;

/// Past so many streams, those whose calls have ended are forgotten.
const MOST_STREAMS: usize = 64;

/// Dropping it waits for the calls.
#[derive(Debug, Default)]
pub(super) struct Pending(Mutex<Vec<LastCall>>);

/// The end of the last call on one stream.
#[derive(Debug)]
struct LastCall {
    stream: u64,
    event: CUevent,
    context: Context,
}

// SAFETY: an event is a handle that the driver lets any thread use.
unsafe impl Send for LastCall {}

impl Pending {
    /// Notes the call that has just been enqueued.
    ///
    /// # Safety
    ///
    /// The context must be current, and the stream a live one of it that is not capturing.
    pub unsafe fn note(&self, context: &Context, stream: CUstream) -> Result<()> {
        let failed = failure("marking the end of a call");
        // SAFETY: the stream is live.
        let id = unsafe { stream_id(stream) }?;
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let event = match calls.iter().find(|call| call.stream == id) {
            Some(call) => call.event,
            None => {
                if calls.len() >= MOST_STREAMS {
                    calls.retain(|call| !call.has_ended());
                }
                let event = event::create(CUevent_flags::CU_EVENT_DISABLE_TIMING).map_err(&failed)?;
                calls.push_mut(LastCall { stream: id, event, context: context.clone() }).event
            }
        };
        // SAFETY: the event and the stream are live, and of the current context.
        unsafe { event::record(event, stream) }.map_err(failed)
    }
}

impl LastCall {
    fn has_ended(&self) -> bool {
        // SAFETY: the event lives until this value is dropped.
        beside_captures(|| unsafe { event::query(self.event) }.map_err(failure("asking"))).is_ok()
    }
}

impl Drop for LastCall {
    fn drop(&mut self) {
        // SAFETY: the event is ours, and is not used again.
        let end = || unsafe { event::synchronize(self.event).and(event::destroy(self.event)) };
        // The wait fails only if the context has, and then nothing is running.
        let _ = self.context.enter(|| beside_captures(|| end().map_err(failure("waiting"))));
    }
}
