//! The kernels' threads.
//!
//! A small layer takes a few microseconds, less than waking a sleeping thread, and a general pool makes the caller
//! sleep until its workers have woken. Here the caller starts on the work at once and waits only for workers that
//! have really joined in. Workers watch for the next call for a moment, and then sleep.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, TryLockError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// Long enough to span the work between two layers of a model.
const WATCH: Duration = Duration::from_micros(150);
const MOST_THREADS: usize = 1024;

static CHOSEN_THREADS: AtomicUsize = AtomicUsize::new(0);
static POOL: Mutex<Option<Pool>> = Mutex::new(None);

/// Sets how many threads each CPU matmul may use, the caller's included. Zero restores the default: the
/// environment variable `WATERSIC_THREADS`, or else the number of CPUs available.
pub fn set_threads(threads: usize) {
    CHOSEN_THREADS.store(threads.min(MOST_THREADS), Relaxed);
}

/// How many threads each CPU matmul may use.
pub fn threads() -> usize {
    static DEFAULT: OnceLock<usize> = OnceLock::new();
    match CHOSEN_THREADS.load(Relaxed) {
        0 => *DEFAULT.get_or_init(|| {
            let variable = std::env::var("WATERSIC_THREADS").ok().and_then(|text| text.trim().parse().ok());
            variable.or_else(|| thread::available_parallelism().ok()).map_or(1, usize::from).min(MOST_THREADS)
        }),
        chosen => chosen,
    }
}

/// Calls `task` on disjoint ranges that cover `0..count`, on at most `most_threads` threads.
///
/// While another call has the pool, the caller does all the work itself.
pub(crate) fn for_ranges(count: usize, most_threads: usize, task: &(dyn Fn(Range<usize>) + Sync)) {
    let threads = threads().min(most_threads).min(count);
    if threads <= 1 {
        return task(0..count);
    }
    let mut slot = match POOL.try_lock() {
        Ok(slot) => slot,
        Err(TryLockError::Poisoned(slot)) => slot.into_inner(),
        Err(TryLockError::WouldBlock) => return task(0..count),
    };
    // A forked child has its parent's pool but none of the threads.
    let process = std::process::id();
    slot.take_if(|pool| pool.process != process);
    slot.get_or_insert_with(|| Pool { process, ..Pool::default() }).run(task, count, threads);
}

/// The first unclaimed index of one thread's share, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Cursor(AtomicUsize);

struct Work<'a> {
    task: &'a (dyn Fn(Range<usize>) + Sync),
    count: usize,
    /// One for each thread.
    cursors: &'a [Cursor],
    panicked: AtomicBool,
}

impl Work<'_> {
    fn share_start(&self, thread: usize) -> usize {
        (self.count as u128 * thread as u128).div_ceil(self.cursors.len() as u128) as usize
    }

    /// Works through the thread's own share, which keeps the prefetchers streaming, and then helps with the others.
    /// Claims shrink towards the end of a share, so that the threads finish together.
    fn take_part(&self, thread: usize) {
        let finished = catch_unwind(AssertUnwindSafe(|| {
            for owner in (thread..self.cursors.len()).chain(0..thread) {
                let end = self.share_start(owner + 1);
                let claim = |start: usize| (start < end).then(|| start + (end - start).div_ceil(2));
                while let Ok(start) = self.cursors[owner].0.fetch_update(Relaxed, Relaxed, claim) {
                    (self.task)(start..claim(start).unwrap_or(end));
                }
            }
        }));
        if finished.is_err() {
            self.panicked.store(true, Relaxed);
        }
    }
}

/// Where the caller posts work.
#[derive(Default)]
struct Board {
    /// Null between calls. The lifetime is that of the call, not `'static`.
    work: AtomicPtr<Work<'static>>,
    /// Counts calls.
    round: AtomicUsize,
    /// How many workers the current call wants.
    wanted: AtomicUsize,
    /// Workers that may be holding `work`.
    inside: AtomicUsize,
}

#[derive(Default)]
struct Pool {
    process: u32,
    board: Arc<Board>,
    workers: Vec<Thread>,
    cursors: Vec<Cursor>,
}

impl Pool {
    fn run(&mut self, task: &(dyn Fn(Range<usize>) + Sync), count: usize, threads: usize) {
        let wanted = threads - 1;
        while self.workers.len() < wanted {
            let (board, index) = (Arc::clone(&self.board), self.workers.len());
            // Where no more threads can be had, fewer do the same work.
            let Ok(handle) = thread::Builder::new().name("watersic".into()).spawn(move || serve(&board, index)) else {
                break;
            };
            self.workers.push(handle.thread().clone());
        }
        self.cursors.resize_with(threads, Cursor::default);
        let (board, work) =
            (&self.board, &Work { task, count, cursors: &self.cursors, panicked: AtomicBool::new(false) });
        self.cursors.iter().enumerate().for_each(|(thread, cursor)| cursor.0.store(work.share_start(thread), Relaxed));
        board.wanted.store(wanted, Relaxed);
        board.work.store(std::ptr::from_ref(work).cast_mut().cast(), SeqCst);
        board.round.fetch_add(1, SeqCst);
        self.workers.iter().take(wanted).for_each(Thread::unpark);
        work.take_part(0);
        board.work.store(std::ptr::null_mut(), SeqCst);
        let started = Instant::now();
        while board.inside.load(SeqCst) > 0 {
            if started.elapsed() < WATCH { std::hint::spin_loop() } else { thread::yield_now() }
        }
        assert!(!work.panicked.load(Relaxed), "a kernel task panicked");
    }
}

fn serve(board: &Board, index: usize) -> ! {
    let (mut seen, mut last_work) = (0, Instant::now());
    loop {
        let round = board.round.load(SeqCst);
        if std::mem::replace(&mut seen, round) != round && index < board.wanted.load(Relaxed) {
            board.inside.fetch_add(1, SeqCst);
            // SAFETY: `run` clears the pointer and then waits for `inside` to be zero before its `Work` goes away.
            // All four accesses are sequentially consistent, so either this load sees null or `run` sees our count.
            if let Some(work) = unsafe { board.work.load(SeqCst).as_ref() }
                // This may already be a later call, which wants fewer workers.
                && index + 1 < work.cursors.len()
            {
                work.take_part(index + 1);
            }
            board.inside.fetch_sub(1, SeqCst);
            last_work = Instant::now();
        } else if last_work.elapsed() < WATCH {
            std::hint::spin_loop();
        } else {
            thread::park();
        }
    }
}
