//! What the doctor found, as JSON and as Markdown for a bug report. It holds no path and no user's name of ours.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::protocol::{Driver, Gpu, Status, Suite, Timing};
use super::stacks::{Package, Stacks};
use crate::bench::markdown_tables;
use crate::cpu::{self, Kernel};

#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    system: String,
    cpu_kernel: &'static str,
    threads: usize,
    pub driver: Option<Driver>,
    pub gpus: Vec<Gpu>,
    packages: Vec<Package>,
    pub checks: Vec<Outcome>,
    pub timings: Vec<Timing>,
    seconds: f64,
    pub passed: bool,
}

#[derive(Serialize)]
pub struct Outcome {
    pub suite: Suite,
    pub gpu: Option<usize>,
    pub name: String,
    pub status: Status,
    pub detail: String,
}

impl Report {
    pub fn new(stacks: &Stacks) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            system: format!("{} on {}", std::env::consts::OS, std::env::consts::ARCH),
            cpu_kernel: Kernel::best().name(),
            threads: cpu::threads(),
            driver: None,
            gpus: Vec::new(),
            packages: stacks.packages(),
            checks: Vec::new(),
            timings: Vec::new(),
            seconds: 0.0,
            passed: false,
        }
    }

    pub fn finish(mut self, elapsed: Duration) -> Self {
        self.checks.sort_by_key(|check| (check.suite, check.gpu));
        let passed = self.checks.iter().all(|check| check.status != Status::Failed);
        Self { seconds: elapsed.as_secs_f64(), passed, ..self }
    }
}

impl Outcome {
    fn place(&self) -> String {
        let suite = format!("{:?}", self.suite).to_lowercase();
        self.gpu.map_or(suite.clone(), |gpu| format!("{suite}, GPU {gpu}"))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = match self.status {
            Status::Passed => "ok",
            Status::Failed => "FAILED",
            Status::Skipped => "skipped",
        };
        // Names come from files, and details from other programs. Neither may steer a terminal or end a code block.
        let escaped = |text: &str| -> String {
            let escape = |sign: char| if sign.is_control() { sign.escape_default().to_string() } else { sign.into() };
            text.chars().map(escape).collect()
        };
        let detail: Vec<_> = self.detail.lines().map(escaped).collect();
        write!(formatter, "{status:8} [{}] {}: {}", self.place(), escaped(&self.name), detail.join("\n         "))
    }
}

fn range(is_inside: bool) -> &'static str {
    if is_inside { "inside" } else { "OUTSIDE" }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed { "nothing failed" } else { "FAILED" };
        writeln!(out, "## watersic {} doctor: {verdict}, in {:.0} s\n", self.version, self.seconds)?;
        writeln!(out, "| Part | Found | Tested range |\n|---|---|---|")?;
        writeln!(out, "| CPU | {}, kernel {}, {} threads | inside |", self.system, self.cpu_kernel, self.threads)?;
        match &self.driver {
            Some(driver) => {
                writeln!(out, "| Driver | CUDA {} | {} |", driver.cuda_version, range(driver.in_tested_range))?
            }
            None => writeln!(out, "| Driver | none in use | |")?,
        }
        for Gpu { index, name, architecture, multiprocessors, memory_bytes, in_tested_range, .. } in &self.gpus {
            let found = format!("{name}, {architecture}, {multiprocessors} SMs, {} GiB", memory_bytes >> 30);
            writeln!(out, "| GPU {index} | {found} | {} |", range(*in_tested_range))?;
        }
        for Package { name, version, tested_range, in_tested_range } in &self.packages {
            match version {
                Some(version) => writeln!(out, "| {name} | {version} | {} {tested_range} |", range(*in_tested_range))?,
                None => writeln!(out, "| {name} | not installed | |")?,
            }
        }

        writeln!(out, "\n| Checks | Passed | Failed | Skipped |\n|---|---|---|---|")?;
        for suite in self.checks.chunk_by(|a, b| (a.suite, a.gpu) == (b.suite, b.gpu)) {
            let [passed, failed, skipped] = [Status::Passed, Status::Failed, Status::Skipped]
                .map(|status| suite.iter().filter(|check| check.status == status).count());
            writeln!(out, "| {} | {passed} | {failed} | {skipped} |", suite[0].place())?;
        }
        let is_news = |check: &&Outcome| check.status != Status::Passed || check.suite == Suite::Peers;
        let news: Vec<_> = self.checks.iter().filter(is_news).map(Outcome::to_string).collect();
        if !news.is_empty() {
            writeln!(out, "\n```text\n{}\n```", news.join("\n"))?;
        }
        let cells = self.timings.iter().map(|cell| (&cell.table[..], &cell.column[..], cell.tokens, cell.seconds));
        out.write_str(&markdown_tables(&Vec::from_iter(cells)))
    }
}
