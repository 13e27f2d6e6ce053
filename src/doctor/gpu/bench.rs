//! `--bench`: each column of the tables is a check, so that one which fails leaves the others.

use crate::bench::{Column, Scale, median};
use crate::doctor::protocol::{Message, Timing};
use crate::doctor::worker::{Check, Verdict, announce, announce_slow};
use crate::{ErrorKind, Result};

pub fn checks(gpu: usize, scale: &Scale) -> Vec<Check<'_>> {
    let check = |column: Column| Check::new(format!("{}, {column}", column.work), move || time(column, gpu, scale));
    Column::all().into_iter().map(check).collect()
}

fn time(column: Column, gpu: usize, scale: &Scale) -> Result<Verdict> {
    announce_slow("making the weights");
    let mut timer = match column.open(gpu, scale) {
        Err(lack) if lack.kind() == ErrorKind::Unsupported => return Ok(Verdict::Skipped(lack.to_string())),
        other => other?,
    };
    let mut figures = Vec::new();
    for &tokens in &scale.tokens {
        announce(format_args!("{tokens} tokens"));
        let seconds = median((0..scale.samples).map(|_| timer(tokens)).collect::<Result<_>>()?);
        Message::Timing(Timing { table: column.work.to_string(), column: column.to_string(), tokens, seconds }).send();
        figures.push(format!("{tokens}: {:.1}", 1e6 * seconds));
    }
    Ok(Verdict::Passed(format!("µs by tokens, {}", figures.join(", "))))
}
