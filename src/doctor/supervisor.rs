//! Runs a suite's worker, and outlives its faults and hangs.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::protocol::{Job, MARK, Message, Status};
use super::report::{Outcome, Report};

/// Starting takes this many time-outs at most: the driver may compile PTX, and torch may lie on a slow disk.
pub const STARTING: u32 = 12;
/// How much of a failed worker's other output is kept.
const LAST_LINES: usize = 4;

pub struct Supervisor {
    timeout: Duration,
    report: Mutex<Report>,
}

/// How one worker's life ended.
enum Ending {
    Done,
    /// At a check, which has been recorded.
    Interrupted,
    /// Outside any check, so that another worker would get no further.
    Broken(String),
}

impl Supervisor {
    pub fn new(timeout: Duration, report: Report) -> Self {
        Self { timeout, report: Mutex::new(report) }
    }

    pub fn usable_gpus(&self) -> Vec<usize> {
        self.report().gpus.iter().filter(|gpu| gpu.usable).map(|gpu| gpu.index).collect()
    }

    pub fn finish(self, elapsed: Duration) -> Report {
        self.report.into_inner().unwrap_or_else(PoisonError::into_inner).finish(elapsed)
    }

    pub fn skip(&self, job: &Job, reason: &str) {
        self.record(job, "all checks".into(), Status::Skipped, reason.into());
    }

    pub fn run(&self, command: &[OsString], mut job: Job) {
        loop {
            match self.attend(command, &mut job).unwrap_or_else(|cause| Ending::Broken(cause.to_string())) {
                Ending::Done => return,
                Ending::Interrupted => {}
                Ending::Broken(cause) => return self.record(&job, "starting".into(), Status::Failed, cause),
            }
        }
    }

    fn attend(&self, command: &[OsString], job: &mut Job) -> io::Result<Ending> {
        let (reader, writer) = io::pipe()?;
        let mut worker = Command::new(&command[0])
            .args(&command[1..])
            .args(["--worker", &serde_json::to_string(job)?])
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .spawn()?;
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            let mut lines = BufReader::new(reader).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        let ending = self.listen(&lines, job);
        // One that has said all may tidy up. A process in a hung driver call may not even die at once.
        let patience = Instant::now() + if matches!(ending, Ending::Done) { self.timeout } else { Duration::ZERO };
        while lines.recv_timeout(patience.saturating_duration_since(Instant::now())).is_ok() {}
        worker.kill()?;
        std::thread::spawn(move || worker.wait());
        Ok(ending)
    }

    fn listen(&self, lines: &Receiver<String>, job: &mut Job) -> Ending {
        let (mut check, mut case, mut said) = (None, None, VecDeque::new());
        let (mut since, mut limit) = (Instant::now(), self.timeout * STARTING);
        let cause = loop {
            let line = match lines.recv_timeout(limit.saturating_sub(since.elapsed())) {
                Ok(line) => line,
                Err(RecvTimeoutError::Timeout) => break format!("it hung: no answer in {} s", limit.as_secs()),
                Err(RecvTimeoutError::Disconnected) => break "the process died".into(),
            };
            let Some(message) = line.split_once(MARK).and_then(|(_, text)| serde_json::from_str(text).ok()) else {
                said.push_back(line);
                said.drain(..said.len().saturating_sub(LAST_LINES));
                continue;
            };
            since = Instant::now();
            match message {
                Message::Begin(name) => {
                    (check, case, said, limit) = (Some(name), None, VecDeque::new(), self.timeout * STARTING)
                }
                Message::Case(text, timeouts) => (case, limit) = (Some(text), self.timeout * timeouts),
                Message::End(Status::Failed, cause) => break cause,
                Message::End(status, detail) => {
                    job.first += 1;
                    self.record(job, check.take().unwrap_or_default(), status, detail);
                }
                Message::Driver(driver) => self.report().driver = Some(driver),
                Message::Gpu(gpu) => self.report().gpus.push(gpu),
                Message::Timing(timing) => self.report().timings.push(timing),
                Message::Done => return Ending::Done,
            }
        };

        let said = said.into_iter().filter(|line| !line.trim().is_empty());
        let headline = case.filter(|_| check.is_some()).map_or(cause.clone(), |case| format!("{case}: {cause}"));
        let detail = std::iter::once(headline).chain(said).collect::<Vec<_>>().join("\n");
        let Some(name) = check else { return Ending::Broken(detail) };
        job.first += 1;
        self.record(job, name, Status::Failed, detail);
        Ending::Interrupted
    }

    fn record(&self, job: &Job, name: String, status: Status, detail: String) {
        let outcome = Outcome { suite: job.suite, gpu: job.gpu, name, status, detail };
        // There is nowhere to report a failure to print.
        let _ = writeln!(io::stderr(), "{outcome}");
        self.report().checks.push(outcome);
    }

    fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
