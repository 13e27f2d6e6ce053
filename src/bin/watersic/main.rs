//! The `watersic` command.

#[cfg(feature = "theory")]
mod analyze;
mod args;
mod bench;
mod calibration;
mod convert;
mod device;
mod eval;
mod events;
mod generate;
mod inspect;
mod interrupt;
mod layers;
mod matmul;
mod output;
mod python;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::{Parser, Subcommand};
use watersic::doctor;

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
    /// Threads to use [default: WATERSIC_THREADS, or every CPU]
    #[arg(long, global = true, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(Subcommand)]
enum Command {
    /// Quantize a Llama, Mistral, Qwen2 or Qwen3 model, or a file of any layers
    Quantize(convert::QuantizeArgs),
    /// Expand packed weights to dense ones
    Dequantize(convert::DequantizeArgs),
    /// Measure a model's perplexity, and its KL divergence from a reference
    Eval(eval::Args),
    /// Answer a prompt
    Generate(generate::Args),
    /// Save a model's logits for a text, to compare with another runtime
    Logits(eval::LogitsArgs),
    /// Multiply activations by one packed layer
    Matmul(matmul::Args),
    /// Verify packed weights and list their layers
    Inspect(inspect::Args),
    /// Time the matmul on this machine
    Bench(bench::Args),
    /// Check this machine: compare every kernel with the CPU's result, and print a report
    Doctor(doctor::Options),
    /// Show what each rate buys, against the limit and the paper's schemes
    #[cfg(feature = "theory")]
    Analyze(analyze::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let has_twin = matches!(cli.command, Command::Quantize(_) | Command::Eval(_));
    match run(cli) {
        Ok(code) => code,
        // The reader has seen enough, as `head` does.
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::notice(format_args!("error: {error:#}"));
            if let Some(command) = python::same_command(&error).filter(|_| has_twin) {
                output::notice(format_args!("run: {command}"));
            }
            if error.is::<args::Misuse>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}

fn run(cli: Cli) -> Result<ExitCode> {
    watersic::cpu::set_threads(cli.threads.map_or(0, usize::from));
    let threads = watersic::cpu::threads();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build_global();
    pool.map_err(|cause| anyhow!("{threads} threads could not be started ({cause}): ask for fewer with --threads"))?;
    let output = Output { json: cli.json };
    match cli.command {
        Command::Quantize(args) => convert::quantize(&args, output),
        Command::Dequantize(args) => convert::dequantize(&args, output),
        Command::Eval(args) => eval::run(&args, output),
        Command::Generate(args) => generate::run(&args, output),
        Command::Logits(args) => eval::logits(&args, output),
        Command::Matmul(args) => matmul::run(&args, output),
        Command::Inspect(args) => inspect::run(&args, output),
        Command::Bench(args) => bench::run(&args, output),
        Command::Doctor(options) => {
            let command = vec![std::env::current_exe()?.into(), "doctor".into()];
            let passed = doctor::run(&options, &doctor::Host { command, python: "python3".into() }, cli.json)?;
            return Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
        #[cfg(feature = "theory")]
        Command::Analyze(args) => analyze::run(&args, output),
    }?;
    Ok(ExitCode::SUCCESS)
}
