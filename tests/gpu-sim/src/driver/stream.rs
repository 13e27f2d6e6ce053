//! Streams and events.

use std::time::Instant;

use super::capture::Position;
use super::entry::locked;
use super::queues::{Clock, Queue};
use super::state::{Context, Driver, lock, new_handle};
use super::{Handle, Out};
use crate::error::{Result, Status, bail};

const PER_THREAD: Handle = 2;
const NON_BLOCKING: u32 = 1;
const DISABLE_TIMING: u32 = 2;

/// Null and `CU_STREAM_LEGACY` both name the legacy default stream.
pub(super) fn is_legacy(stream: Handle) -> bool {
    stream < PER_THREAD
}

pub(super) fn is_default(stream: Handle) -> bool {
    stream <= PER_THREAD
}

pub(super) struct Stream {
    pub context: Handle,
    /// Whether it synchronises with the legacy stream.
    pub blocking: bool,
    pub capture: Option<Position>,
}

pub(super) struct Event {
    pub context: Handle,
    timed: bool,
    recorded: Option<Record>,
}

#[derive(Clone)]
enum Record {
    At(Instant, Clock),
    Captured(Position),
}

impl Driver {
    pub(super) fn context_of(&mut self, stream: Handle) -> Result<Context> {
        if is_default(stream) {
            return self.current();
        }
        let context = self.streams.get(stream)?.context;
        self.context(context)
    }

    pub(super) fn queue(&mut self, stream: Handle) -> Result<Queue> {
        thread_local! {
            static OWN: u64 = new_handle() as u64;
        }
        Ok(match stream {
            PER_THREAD => Queue { id: OWN.with(|id| *id), blocking: true },
            _ if is_legacy(stream) => Queue::LEGACY,
            _ => Queue { id: stream as u64, blocking: self.streams.get(stream)?.blocking },
        })
    }

    fn ensure_not_capturing(&mut self, stream: Handle) -> Result {
        if let Some(position) = self.enter_stream(stream)? {
            self.invalidate(&position);
            bail!(CaptureUnsupported, "the stream is capturing");
        }
        Ok(())
    }

    /// The point that a stream has reached.
    fn clock(&mut self, stream: Handle) -> Result<Clock> {
        Ok(lock(&self.context_of(stream)?.queues).now(self.queue(stream)?).clone())
    }

    fn wait_for_event(&mut self, event: Handle) -> Result {
        self.event_time(event)?;
        self.forbid_during_capture()?;
        let Event { context, recorded, .. } = self.events.get(event)?;
        if let (context, Some(Record::At(_, point))) = (*context, recorded.clone()) {
            lock(&self.context(context)?.queues).wait_for(&point);
        }
        Ok(())
    }

    /// The time at which an event was recorded, if it has been.
    fn event_time(&mut self, event: Handle) -> Result<Option<Instant>> {
        match self.events.get(event)?.recorded.clone() {
            Some(Record::Captured(position)) => {
                self.invalidate(&position);
                bail!(CapturedEvent, "the event was last recorded in a capture")
            }
            Some(Record::At(time, _)) => Ok(Some(time)),
            None => Ok(None),
        }
    }
}

fn create(name: &'static str, stream: Out<Handle>, flags: u32) -> Status {
    locked(name, None, |driver| {
        let context = driver.current()?.handle;
        stream.set(driver.streams.add(Stream { context, blocking: flags & NON_BLOCKING == 0, capture: None }))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamCreate(stream: Out<Handle>, flags: u32) -> Status {
    create("cuStreamCreate", stream, flags)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamCreateWithPriority(stream: Out<Handle>, flags: u32, _priority: i32) -> Status {
    create("cuStreamCreateWithPriority", stream, flags)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamDestroy_v2(stream: Handle) -> Status {
    locked("cuStreamDestroy_v2", Some(stream), |driver| {
        driver.abandon_capture(stream);
        driver.streams.remove(stream).map(drop)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamGetCtx(stream: Handle, context: Out<Handle>) -> Status {
    locked("cuStreamGetCtx", Some(stream), |driver| context.set(driver.context_of(stream)?.handle))
}

fn synchronise(name: &'static str, stream: Handle) -> Status {
    locked(name, Some(stream), |driver| {
        driver.ensure_not_capturing(stream)?;
        driver.forbid_during_capture()?;
        lock(&driver.context_of(stream)?.queues).wait_for_queue(driver.queue(stream)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamGetId(stream: Handle, id: Out<u64>) -> Status {
    locked("cuStreamGetId", Some(stream), |driver| {
        driver.ensure_not_capturing(stream)?;
        id.set(driver.queue(stream)?.id)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamSynchronize(stream: Handle) -> Status {
    synchronise("cuStreamSynchronize", stream)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamQuery(stream: Handle) -> Status {
    synchronise("cuStreamQuery", stream)
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamWaitEvent(stream: Handle, event: Handle, flags: u32) -> Status {
    const WAIT_EXTERNAL: u32 = 1;
    locked("cuStreamWaitEvent", Some(stream), |driver| {
        match (driver.enter_stream(stream)?, driver.events.get(event)?.recorded.clone()) {
            (_, Some(Record::Captured(position))) => driver.join_capture(stream, position),
            (Some(position), Some(Record::At(..))) if flags & WAIT_EXTERNAL == 0 => {
                driver.invalidate(&position);
                bail!(CaptureIsolation, "a capturing stream waits for an event recorded outside its capture")
            }
            (None, Some(Record::At(_, point))) => {
                lock(&driver.context_of(stream)?.queues).now(driver.queue(stream)?).join(&point);
                Ok(())
            }
            _ => Ok(()),
        }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventCreate(event: Out<Handle>, flags: u32) -> Status {
    locked("cuEventCreate", None, |driver| {
        let context = driver.current()?.handle;
        event.set(driver.events.add(Event { context, timed: flags & DISABLE_TIMING == 0, recorded: None }))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventDestroy_v2(event: Handle) -> Status {
    locked("cuEventDestroy_v2", None, |driver| driver.events.remove(event).map(drop))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventRecord(event: Handle, stream: Handle) -> Status {
    locked("cuEventRecord", Some(stream), |driver| {
        if driver.context_of(stream)?.handle != driver.events.get(event)?.context {
            bail!(InvalidHandle, "the event and the stream belong to different contexts");
        }
        let record = match driver.enter_stream(stream)? {
            Some(position) => Record::Captured(position),
            None => Record::At(Instant::now(), driver.clock(stream)?),
        };
        driver.events.get(event)?.recorded = Some(record);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventQuery(event: Handle) -> Status {
    locked("cuEventQuery", None, |driver| driver.wait_for_event(event))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventSynchronize(event: Handle) -> Status {
    locked("cuEventSynchronize", None, |driver| driver.wait_for_event(event))
}

/// The host's time between two records, which says nothing of a GPU's.
fn elapsed(name: &'static str, milliseconds: Out<f32>, events: [Handle; 2]) -> Status {
    locked(name, None, |driver| {
        let [start, end] = events.map(|event| match driver.event_time(event)? {
            Some(time) if driver.events.get(event)?.timed => Ok(time),
            _ => bail!(InvalidHandle, "the event {event:#x} is untimed or has not been recorded"),
        });
        milliseconds.set(end?.duration_since(start?).as_secs_f32() * 1e3)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventElapsedTime(milliseconds: Out<f32>, start: Handle, end: Handle) -> Status {
    elapsed("cuEventElapsedTime", milliseconds, [start, end])
}

#[unsafe(no_mangle)]
pub extern "C" fn cuEventElapsedTime_v2(milliseconds: Out<f32>, start: Handle, end: Handle) -> Status {
    elapsed("cuEventElapsedTime_v2", milliseconds, [start, end])
}
