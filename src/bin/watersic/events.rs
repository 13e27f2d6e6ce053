//! Shows a model job's progress and warnings on standard error.

use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::ProgressStyle;
use watersic::model::{Checkpoint, Event, PackedFolder};

use crate::output;

/// How often progress is written where there is no terminal to redraw.
const LOG_INTERVAL: Duration = Duration::from_secs(15);
const BAR_STEPS: f64 = 1000.0;
/// The same trouble tends to strike every block.
const MOST_WARNINGS: usize = 10;

/// Opens a model, and shows how its download goes.
pub fn open(model: impl AsRef<Path>) -> watersic::Result<Checkpoint> {
    Checkpoint::open_with_events(model, printer_within(usize::MAX))
}

/// The same for a quantized model of any family.
pub fn open_packed(model: &Path) -> watersic::Result<PackedFolder> {
    PackedFolder::open(model, printer_within(usize::MAX))
}

/// The bar is cleared when the function is dropped.
pub fn printer() -> impl FnMut(Event) {
    printer_within(MOST_WARNINGS)
}

fn printer_within(most_warnings: usize) -> impl FnMut(Event) {
    let bar = output::progress_bar(BAR_STEPS as u64);
    bar.set_style(ProgressStyle::with_template("{bar:30} {wide_msg}").unwrap_or_else(|_| ProgressStyle::default_bar()));
    let (mut logged, mut warnings) = (Instant::now(), 0);
    move |event| match &event {
        Event::Progress(_) if bar.is_hidden() => {
            if logged.elapsed() >= LOG_INTERVAL {
                output::notice(&event);
                logged = Instant::now();
            }
        }
        Event::Progress(progress) => {
            bar.set_message(output::one_line(&event.to_string()));
            bar.set_position((progress.fraction * BAR_STEPS) as u64);
        }
        Event::Warning { .. } => {
            warnings += 1;
            if warnings <= most_warnings {
                bar.suspend(|| output::notice(&event));
            } else if warnings - 1 == most_warnings {
                bar.suspend(|| output::notice("warning: further warnings are not shown; --json lists them"));
            }
        }
        _ => bar.suspend(|| output::notice(&event)),
    }
}
