//! Reports on standard output; warnings and progress on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// How reports are printed.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `report` as JSON, or else the text that `describe` makes.
    pub fn report(self, report: &impl serde::Serialize, describe: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(report)? } else { printable(&describe(), &['\n']) };
        Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
    }
}

/// Prints a line on standard error. There is nowhere to report a failure to do so.
pub fn notice(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", one_line(&message.to_string()));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| notice(format_args!("warning: {warning}")));
}

/// Names and messages come from files and servers, and must not steer the terminal.
pub fn one_line(text: &str) -> String {
    printable(text, &[])
}

fn printable(text: &str, kept: &[char]) -> String {
    let is_escaped = |sign: char| sign.is_control() && !kept.contains(&sign);
    text.chars().map(|sign| if is_escaped(sign) { sign.escape_default().to_string() } else { sign.into() }).collect()
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// A bar with an estimate of the time left. It shows only on a terminal.
pub fn progress_bar(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}%  {eta} left  {wide_msg}");
    ProgressBar::new(total)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

/// Lines up rows under a header: the first column to the left, the others to the right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows = rows.into_iter().map(|row| row.iter().map(|cell| one_line(cell)).collect());
    let rows: Vec<Vec<String>> =
        std::iter::once(header.iter().map(|&cell| cell.into()).collect()).chain(rows).collect();
    let widths: Vec<usize> = (0..header.len())
        .map(|column| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate();
        let cells = cells
            .map(|(i, (cell, &width))| if i == 0 { format!("{cell:width$}") } else { format!("  {cell:>width$}") });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// A size in decimal units.
pub fn size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}
