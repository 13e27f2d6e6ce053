//! `python -m watersic doctor`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;
use pyo3::prelude::*;
use watersic::doctor::{Host, Options};

use crate::work::run;

/// Check this machine: compare every kernel with the CPU's result, and print a report
#[derive(Parser)]
#[command(name = "doctor", bin_name = "python -m watersic doctor", no_binary_name = true)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// Returns the exit status.
#[pyfunction]
pub fn doctor(py: Python<'_>, python: PathBuf, arguments: Vec<OsString>) -> PyResult<i32> {
    let Arguments { options, json } = match Arguments::try_parse_from(arguments) {
        Ok(arguments) => arguments,
        Err(misuse) => return Ok(misuse.print().map(|()| misuse.exit_code())?),
    };
    let command = vec![python.clone().into(), "-m".into(), "watersic".into(), "doctor".into()];
    run(py, || watersic::doctor::run(&options, &Host { command, python }, json)).map(|passed| i32::from(!passed))
}
