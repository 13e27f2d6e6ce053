//! The `watersic` command: argument parsing and printing.

mod analyze;
mod bench;
mod device;
mod inspect;
mod layers;
mod output;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use self::output::Output;

/// WaterSIC weight-only quantization: encode layers and models, and run them on the packed kernels.
#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the report as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Threads to use [default: every CPU]
    #[arg(long, global = true, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(Subcommand)]
enum Command {
    /// Quantize a file of layers
    Quantize(layers::QuantizeArgs),
    /// Expand packed weights to dense ones
    Dequantize(layers::DequantizeArgs),
    /// Multiply activations by one packed layer
    Matmul(layers::MatmulArgs),
    /// Verify packed weights and list their layers
    Inspect(inspect::Args),
    /// Time the matmul on this machine
    Bench(bench::Args),
    /// Show what each rate buys, against the limit and the paper's schemes
    Analyze(analyze::Args),
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen enough, as `head` does.
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::notice(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    if let Some(threads) = cli.threads.map(usize::from) {
        watersic::cpu::set_threads(threads);
        rayon::ThreadPoolBuilder::new().num_threads(threads).build_global()?;
    }
    let output = Output { json: cli.json };
    match cli.command {
        Command::Quantize(args) => layers::quantize(&args, output),
        Command::Dequantize(args) => layers::dequantize(&args, output),
        Command::Matmul(args) => layers::matmul(&args, output),
        Command::Inspect(args) => inspect::run(&args, output),
        Command::Bench(args) => bench::run(&args, output),
        Command::Analyze(args) => analyze::run(&args, output),
    }
}
