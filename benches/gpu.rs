//! The cases of `watersic doctor --bench` under criterion: a Llama-3-8B block and a layer of experts as a server runs
//! them, beside cuBLAS and a plain read.
//!
//! Times come from CUDA events around a graph that visits enough copies of the weights to overflow L2. The run ends
//! in Markdown tables. Under `cargo test` everything is tiny, which checks only that the benchmark works.

use std::time::Duration;

use criterion::{Criterion, SamplingMode};
use watersic::ErrorKind;
use watersic::bench::{Column, Scale, markdown_tables, median};

/// The median of the samples that criterion asks for, unless its filter leaves this case out.
fn measure(criterion: &mut Criterion, name: &str, mut seconds: impl FnMut() -> f64) -> Option<f64> {
    let (mut group, mut samples) = (criterion.benchmark_group("gpu"), Vec::new());
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group.warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(300));
    group.bench_function(name, |bencher| {
        bencher.iter_custom(|iterations| {
            let sample = seconds();
            samples.push(sample);
            Duration::from_secs_f64(sample * iterations as f64)
        });
    });
    (!samples.is_empty()).then(|| median(samples))
}

fn main() {
    let context = match watersic::cuda::context(0) {
        Ok(context) => context,
        Err(reason) => return println!("skipped the GPU benchmarks: {reason}"),
    };
    let scale = Scale::new(!std::env::args().any(|argument| argument == "--bench"));
    let (mut criterion, mut cells) = (Criterion::default().configure_from_args(), Vec::new());
    for column in Column::all() {
        let mut timer = match column.open(0, &scale) {
            Err(lack) if lack.kind() == ErrorKind::Unsupported => {
                println!("skipped {column}: {lack}");
                continue;
            }
            other => other.unwrap(),
        };
        for &tokens in &scale.tokens {
            let seconds =
                measure(&mut criterion, &format!("{}/{column}/{tokens}", column.work), || timer(tokens).unwrap());
            cells.extend(seconds.map(|seconds| (column.work.to_string(), column.to_string(), tokens, seconds)));
        }
    }
    criterion.final_summary();
    println!("\nwatersic {} on {}", env!("CARGO_PKG_VERSION"), context.name().unwrap());
    let cells = cells.iter().map(|(table, column, tokens, seconds)| (&table[..], &column[..], *tokens, *seconds));
    println!("{}", markdown_tables(&Vec::from_iter(cells)));
}
