//! `watersic doctor`: does this machine give the right results, and how fast? The command and the wheel share it.
//!
//! A fault spoils a process's use of the GPU, and a hung kernel cannot be cancelled. So each suite of checks runs in a
//! worker process, which is started again past the check that failed.

mod compare;
mod cpu;
#[cfg(feature = "cuda")]
mod gpu;
mod model;
mod protocol;
mod report;
mod stacks;
mod supervisor;
mod worker;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use self::protocol::{Job, Suite};
use self::report::Report;
use self::stacks::Stacks;
use self::supervisor::Supervisor;
use crate::Result;
use crate::bench::Scale;
use crate::error::error;

/// The flags of the command.
#[derive(clap::Args)]
pub struct Options {
    /// Check a block of this quantized model's own layers too. A file of packed layers also serves
    #[arg(long)]
    model: Option<PathBuf>,
    /// The block of --model to check
    #[arg(long, default_value_t = 0, requires = "model")]
    block: usize,
    /// Time a Llama-3-8B block and a layer of experts on the first GPU, beside other kernels
    #[arg(long)]
    bench: bool,
    /// Check this GPU alone, and fail without it [default: all that there are]
    #[arg(long, value_name = "INDEX")]
    gpu: Option<usize>,
    /// Run only these parts [default: all, and bench with --bench]
    #[arg(long, value_delimiter = ',', value_name = "PART")]
    only: Vec<Part>,
    /// Small shapes alone. Its timings mean nothing
    #[arg(long)]
    quick: bool,
    /// The seconds after which a kernel counts as hung
    #[arg(long, value_name = "SECONDS", default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    /// The Python whose torch is checked [default: this one, or python3]
    #[arg(long)]
    python: Option<PathBuf>,
    #[arg(long, hide = true)]
    worker: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Cpu,
    Kernels,
    Streams,
    Model,
    Torch,
    Bench,
}

/// The program that the doctor is part of.
pub struct Host {
    /// The command line that runs `doctor`.
    pub command: Vec<OsString>,
    /// The Python to look at, unless another is asked for.
    pub python: PathBuf,
}

/// Prints each result on standard error as it comes, and then the report. Returns whether nothing failed.
pub fn run(options: &Options, host: &Host, json: bool) -> Result<bool> {
    if let Some(job) = &options.worker {
        let job = serde_json::from_str(job).map_err(|cause| error!(InvalidInput, "--worker: {cause}"))?;
        return worker::serve(&job).map(|()| true);
    }
    let report = examine(options, host)?;
    let text = if json { format!("{:#}", serde_json::json!(report)) } else { report.to_string() };
    // A reader may have seen enough.
    let _ = writeln!(io::stdout(), "{text}");
    Ok(report.passed)
}

fn examine(options: &Options, host: &Host) -> Result<Report> {
    let started = Instant::now();
    let model = options.model.as_deref().map(|path| model::Selection::new(path, options.block)).transpose()?;
    let python = options.python.as_ref().unwrap_or(&host.python);
    let stacks = Stacks::of(python);
    let supervisor = Supervisor::new(Duration::from_secs(options.timeout.into()), Report::new(&stacks));
    let job = |suite, gpu| Job {
        suite,
        gpu,
        first: 0,
        quick: options.quick,
        model: model.clone(),
        scale: Scale::new(options.quick),
    };
    let in_rust = |suite, gpu| supervisor.run(&host.command, job(suite, gpu));
    let in_python = |suite, gpu| match stacks.lack() {
        Some(reason) => supervisor.skip(&job(suite, gpu), reason),
        None => supervisor.run(&[python.into(), "-m".into(), "watersic._doctor".into()], job(suite, gpu)),
    };
    let wants = |part| match part {
        Part::Bench if options.bench => true,
        _ => options.only.contains(&part) || (options.only.is_empty() && part != Part::Bench),
    };

    in_rust(Suite::Driver, options.gpu);
    let gpus = supervisor.usable_gpus();
    let on_device = |gpu: Option<usize>, parts: &[(Part, Suite)]| {
        let is_wanted = |(part, _): &&(Part, Suite)| wants(*part) && (*part != Part::Model || model.is_some());
        parts.iter().filter(is_wanted).for_each(|&(_, suite)| in_rust(suite, gpu));
    };
    std::thread::scope(|scope| {
        for &gpu in &gpus {
            let parts =
                &[(Part::Kernels, Suite::Kernels), (Part::Streams, Suite::Streams), (Part::Model, Suite::Model)];
            scope.spawn(move || on_device(Some(gpu), parts));
        }
        if wants(Part::Torch) {
            scope.spawn(|| in_python(Suite::Torch, gpus.first().copied()));
        }
        let parts = [(Part::Cpu, Suite::Cpu), (Part::Model, Suite::Model)];
        on_device(None, &parts[..if gpus.is_empty() { 2 } else { 1 }]);
    });

    // Nothing else runs beside the timings.
    match gpus.first().filter(|_| wants(Part::Bench)) {
        Some(&gpu) => {
            in_rust(Suite::Timings, Some(gpu));
            in_python(Suite::Peers, Some(gpu));
        }
        None if wants(Part::Bench) => {
            supervisor.skip(&job(Suite::Timings, None), "there is no GPU to time; `watersic bench` times the CPU")
        }
        None => {}
    }
    Ok(supervisor.finish(started.elapsed()))
}
