//! The driver's tables, behind one lock that is never held while a kernel runs.

use std::cell::RefCell;
use std::collections::HashMap;
use std::env;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Handle;
use super::capture::Capture;
use super::graph::{Graph, UserObject};
use super::module::{Function, LoadedModule};
use super::plant::Plants;
use super::queues::Queues;
use super::stream::{Event, Stream};
use crate::device::Device;
use crate::error::{Result, bail, error};
use crate::memory::Memory;

static DRIVER: Mutex<Option<Driver>> = Mutex::new(None);

thread_local! {
    /// The calling thread's contexts, the current one last.
    pub(super) static CONTEXT_STACK: RefCell<Vec<Handle>> = const { RefCell::new(Vec::new()) };
}

/// Locks a mutex even if a panic has poisoned it, since that panic has been reported already.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A handle that no other object of any kind has had. Small values name the default streams.
pub(super) fn new_handle() -> Handle {
    static NEXT: AtomicUsize = AtomicUsize::new(0x100);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub(super) struct Table<T> {
    kind: &'static str,
    pub entries: HashMap<Handle, T>,
}

impl<T> Table<T> {
    fn new(kind: &'static str) -> Self {
        Self { kind, entries: HashMap::new() }
    }

    pub fn add(&mut self, value: T) -> Handle {
        let handle = new_handle();
        self.entries.insert(handle, value);
        handle
    }

    pub fn get(&mut self, handle: Handle) -> Result<&mut T> {
        self.entries.get_mut(&handle).ok_or_else(|| error!(InvalidHandle, "{handle:#x} is not a live {}", self.kind))
    }

    pub fn remove(&mut self, handle: Handle) -> Result<T> {
        self.entries.remove(&handle).ok_or_else(|| error!(InvalidHandle, "{handle:#x} is not a live {}", self.kind))
    }
}

#[derive(Clone)]
pub(super) struct Context {
    pub handle: Handle,
    /// Unlike the handle, this is new each time that a primary context is made.
    pub id: u64,
    pub ordinal: usize,
    pub device: Device,
    /// Locked for the length of each launch or copy.
    pub memory: Arc<Mutex<Memory>>,
    pub queues: Arc<Mutex<Queues>>,
}

pub(super) struct Gpu {
    pub device: Device,
    /// The primary context keeps its handle when it is released and retained again.
    pub primary: Handle,
    pub retained: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Buffer {
    pub context: Handle,
    pub ordinal: usize,
    pub size: usize,
}

pub(super) struct Driver {
    pub version: u32,
    pub seed: u64,
    /// Whether `mma` keeps every bit of its products.
    pub exact_products: bool,
    pub plants: Plants,
    pub gpus: Vec<Gpu>,
    pub contexts: HashMap<Handle, Context>,
    /// Every context's allocations, by base address.
    pub buffers: HashMap<u64, Buffer>,
    pub buffers_made: u64,
    pub streams: Table<Stream>,
    pub events: Table<Event>,
    pub modules: Table<LoadedModule>,
    pub functions: Table<Function>,
    pub captures: Table<Capture>,
    pub graphs: Table<Graph>,
    pub executables: Table<Graph>,
    pub objects: Table<UserObject>,
}

impl Driver {
    pub fn initialise() -> Result {
        let mut driver = lock(&DRIVER);
        if driver.is_none() {
            *driver = Some(Self::from_environment()?);
        }
        Ok(())
    }

    pub fn with<T>(body: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        body(lock(&DRIVER).as_mut().ok_or_else(|| error!(NotInitialized, "cuInit has not succeeded"))?)
    }

    /// The version is known even before `cuInit`.
    pub fn version() -> Result<u32> {
        Self::with(|driver| Ok(driver.version)).or_else(|_| configured_version())
    }

    pub fn gpu(&mut self, ordinal: i32) -> Result<&mut Gpu> {
        self.gpus.get_mut(ordinal as usize).ok_or_else(|| error!(InvalidDevice, "there is no device {ordinal}"))
    }

    pub fn context(&self, handle: Handle) -> Result<Context> {
        let context = self.contexts.get(&handle).cloned();
        context.ok_or_else(|| error!(InvalidContext, "{handle:#x} is not a live context"))
    }

    pub fn current(&self) -> Result<Context> {
        let Some(handle) = CONTEXT_STACK.with_borrow(|stack| stack.last().copied()) else {
            bail!(InvalidContext, "this thread has no current context")
        };
        self.context(handle).map_err(|_| error!(ContextIsDestroyed, "this thread's current context is destroyed"))
    }

    fn from_environment() -> Result<Self> {
        let list = variable("GPU_SIM_DEVICES", "90,80");
        if list.is_empty() {
            bail!(NoDevice, "GPU_SIM_DEVICES is empty");
        }
        let gpus = list.split(',').map(|entry| {
            let (capability, multiprocessors) = entry.split_once('/').map_or((entry, None), |(a, b)| (a, Some(b)));
            let mut device = Device::with_capability(parse("GPU_SIM_DEVICES", capability)?)?;
            if let Some(count) = multiprocessors {
                device.multiprocessors = parse("GPU_SIM_DEVICES", count)?;
            }
            Ok(Gpu { device, primary: new_handle(), retained: 0 })
        });
        Ok(Self {
            version: configured_version()?,
            seed: parse("GPU_SIM_SEED", &variable("GPU_SIM_SEED", "0"))?,
            exact_products: parse::<u32>("GPU_SIM_EXACT_PRODUCTS", &variable("GPU_SIM_EXACT_PRODUCTS", "0"))? != 0,
            plants: Plants::parse(&variable("GPU_SIM_PLANT", ""))?,
            gpus: gpus.collect::<Result<_>>()?,
            contexts: HashMap::new(),
            buffers: HashMap::new(),
            buffers_made: 0,
            streams: Table::new("stream"),
            events: Table::new("event"),
            modules: Table::new("module"),
            functions: Table::new("function"),
            captures: Table::new("capture"),
            graphs: Table::new("graph"),
            executables: Table::new("executable graph"),
            objects: Table::new("user object"),
        })
    }
}

fn configured_version() -> Result<u32> {
    parse("GPU_SIM_DRIVER_VERSION", &variable("GPU_SIM_DRIVER_VERSION", "13000"))
}

fn variable(name: &str, default: &str) -> String {
    env::var(name).unwrap_or_else(|_| default.to_owned())
}

fn parse<T: FromStr>(name: &str, text: &str) -> Result<T> {
    text.trim().parse().map_err(|_| error!(InvalidValue, "`{text}` in {name} is not a whole number"))
}
