//! Stream capture.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::thread::{self, ThreadId};

use super::entry::{entry, locked};
use super::graph::Graph;
use super::state::{Driver, lock};
use super::stream::{is_default, is_legacy};
use super::work::Job;
use super::{Handle, Out};
use crate::error::{Result, Status, bail};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Global,
    ThreadLocal,
    Relaxed,
}

const MODES: [Mode; 3] = [Mode::Global, Mode::ThreadLocal, Mode::Relaxed];

thread_local! {
    /// Which captures restrict this thread's calls.
    static THREAD_MODE: Cell<Mode> = const { Cell::new(Mode::Global) };
}

pub(super) struct Capture {
    pub context: Handle,
    origin: Handle,
    thread: ThreadId,
    mode: Mode,
    blocking: bool,
    valid: bool,
    pub graph: Graph,
}

/// A point in a capture: the jobs that come before it.
#[derive(Clone)]
pub(super) struct Position {
    capture: Handle,
    after: BTreeSet<usize>,
}

impl Driver {
    /// Checks that a stream may be given work, and returns its position if it is capturing.
    pub(super) fn enter_stream(&mut self, stream: Handle) -> Result<Option<Position>> {
        let context = self.context_of(stream)?.handle;
        let thread = thread::current().id();
        let conflicts =
            |capture: &Capture| capture.context == context && (capture.blocking || capture.thread == thread);
        if is_legacy(stream) && self.invalidate_where(conflicts) {
            bail!(CaptureImplicit, "the legacy stream is used during a capture");
        }
        let position = self.position(stream)?;
        if let Some(position) = &position
            && !self.captures.get(position.capture)?.valid
        {
            bail!(CaptureInvalidated, "an earlier error invalidated the stream's capture");
        }
        Ok(position)
    }

    /// Adds a job to the stream's capture, or hands it back if there is none.
    pub(super) fn capture(&mut self, stream: Handle, job: Job) -> Result<Option<Job>> {
        let Some(position) = self.streams.entries.get_mut(&stream).and_then(|stream| stream.capture.as_mut()) else {
            return Ok(Some(job));
        };
        let graph = &mut self.captures.get(position.capture)?.graph.jobs;
        position.after.insert(graph.len());
        graph.push(job);
        Ok(None)
    }

    /// Guards a call that allocates or synchronises, which the modes of captures under way may forbid.
    pub(super) fn forbid_during_capture(&mut self) -> Result {
        let thread = thread::current().id();
        let forbids = |capture: &Capture| match (capture.mode, THREAD_MODE.get()) {
            (Mode::Relaxed, _) | (_, Mode::Relaxed) => false,
            (Mode::Global, Mode::Global) => true,
            _ => capture.thread == thread,
        };
        if self.invalidate_where(forbids) {
            bail!(CaptureUnsupported, "the call is not permitted during a capture");
        }
        Ok(())
    }

    /// Waiting for a whole context conflicts with each of its captures, in any mode.
    pub(super) fn synchronise(&mut self, context: Handle) -> Result {
        if self.invalidate_where(|capture| capture.context == context) {
            bail!(CaptureUnsupported, "a stream of the context is capturing");
        }
        self.forbid_during_capture()?;
        lock(&self.context(context)?.queues).wait_for_all();
        Ok(())
    }

    pub(super) fn invalidate(&mut self, position: &Position) {
        if let Ok(capture) = self.captures.get(position.capture) {
            capture.valid = false;
        }
    }

    /// Makes a stream wait for a captured event, which draws the stream into the capture.
    pub(super) fn join_capture(&mut self, stream: Handle, mut position: Position) -> Result {
        if self.captures.get(position.capture).is_err() {
            bail!(InvalidValue, "the event was last recorded in a capture that has ended");
        }
        if is_default(stream) {
            self.invalidate(&position);
            bail!(CaptureImplicit, "a default stream waits for a captured event");
        }
        if let Some(own) = self.position(stream)? {
            if own.capture != position.capture {
                self.invalidate(&own);
                self.invalidate(&position);
                bail!(CaptureMerge, "the stream and the event are in different captures");
            }
            position.after.extend(own.after);
        }
        self.streams.get(stream)?.capture = Some(position);
        Ok(())
    }

    /// Drops the capture that began in `stream`, if there is one.
    pub(super) fn abandon_capture(&mut self, stream: Handle) {
        self.captures.entries.retain(|_, capture| capture.origin != stream);
        for stream in self.streams.entries.values_mut() {
            stream.capture.take_if(|position| !self.captures.entries.contains_key(&position.capture));
        }
    }

    fn position(&mut self, stream: Handle) -> Result<Option<Position>> {
        Ok(if is_default(stream) { None } else { self.streams.get(stream)?.capture.clone() })
    }

    /// 0 for no capture, 1 for an active one and 2 for an invalidated one.
    fn capture_status(&mut self, stream: Handle) -> Result<u32> {
        Ok(match self.position(stream)? {
            None => 0,
            Some(position) if self.captures.get(position.capture)?.valid => 1,
            Some(_) => 2,
        })
    }

    /// Returns whether any capture matched.
    fn invalidate_where(&mut self, matches: impl Fn(&Capture) -> bool) -> bool {
        let matching = self.captures.entries.values_mut().filter(|capture| matches(capture));
        matching.map(|capture| capture.valid = false).count() > 0
    }

    fn end_capture(&mut self, stream: Handle) -> Result<Graph> {
        let Some(position) = self.position(stream)? else { bail!(IllegalState, "the stream is not capturing") };
        if self.captures.get(position.capture)?.origin != stream {
            self.invalidate(&position);
            bail!(CaptureUnmatched, "the capture began in another stream");
        }
        let capture = self.captures.remove(position.capture)?;
        self.abandon_capture(stream);
        if capture.mode != Mode::Relaxed && capture.thread != thread::current().id() {
            bail!(CaptureWrongThread, "the capture began in another thread");
        } else if !capture.valid {
            bail!(CaptureInvalidated, "an earlier error invalidated the capture");
        } else if position.after.len() != capture.graph.jobs.len() {
            bail!(CaptureUnjoined, "another stream has captured work that this one has not waited for");
        }
        Ok(capture.graph)
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamBeginCapture_v2(stream: Handle, mode: u32) -> Status {
    locked("cuStreamBeginCapture_v2", Some(stream), |driver| {
        let Some(&mode) = MODES.get(mode as usize) else { bail!(InvalidValue, "there is no capture mode {mode}") };
        if is_default(stream) {
            bail!(CaptureUnsupported, "a default stream cannot capture");
        }
        let state = driver.streams.get(stream)?;
        if state.capture.is_some() {
            bail!(IllegalState, "the stream is already capturing");
        }
        let capture = driver.captures.add(Capture {
            context: state.context,
            origin: stream,
            thread: thread::current().id(),
            mode,
            blocking: state.blocking,
            valid: true,
            graph: Graph::default(),
        });
        state.capture = Some(Position { capture, after: BTreeSet::new() });
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuThreadExchangeStreamCaptureMode(mode: Option<&mut u32>) -> Status {
    entry("cuThreadExchangeStreamCaptureMode", None, || {
        let Some(mode) = mode.filter(|mode| (**mode as usize) < MODES.len()) else {
            bail!(InvalidValue, "the mode is null or unknown")
        };
        *mode = THREAD_MODE.replace(MODES[*mode as usize]) as u32;
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamEndCapture(stream: Handle, graph: Out<Handle>) -> Status {
    locked("cuStreamEndCapture", Some(stream), |driver| {
        let handle = driver.end_capture(stream).map(|jobs| driver.graphs.add(jobs));
        graph.set(*handle.as_ref().unwrap_or(&0))?;
        handle.map(drop)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuStreamIsCapturing(stream: Handle, status: Out<u32>) -> Status {
    locked("cuStreamIsCapturing", Some(stream), |driver| status.set(driver.capture_status(stream)?))
}

/// The capture's handle serves as its id, and as its graph until it ends.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamGetCaptureInfo_v2(
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
    graph: Out<Handle>,
    _dependencies: Out<usize>,
    _count: Out<usize>,
) -> Status {
    locked("cuStreamGetCaptureInfo_v2", Some(stream), |driver| {
        if let Some(position) = driver.position(stream)? {
            id.offer(position.capture as u64);
            graph.offer(position.capture);
        }
        status.set(driver.capture_status(stream)?)
    })
}
