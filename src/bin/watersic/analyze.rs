//! `watersic analyze`: what each rate buys, against the limit and the paper's schemes.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde_json::json;
use watersic::encode::Covariance;
use watersic::model::{self, Checkpoint, Event};
use watersic::theory::{Analysis, Curve, Figures};
use wildmatch::WildMatch;

use crate::args::{Misuse, open_layers};
use crate::calibration::CalibrationArgs;
use crate::events;
use crate::output::{self, Output};

/// Steps of the progress bar for each layer.
const LAYER_STEPS: u64 = 100;

#[derive(clap::Args)]
pub struct Args {
    /// A dense model, or a safetensors file of layers with NAME.weight and NAME.covariance or NAME.activations
    input: PathBuf,
    /// Analyze only this layer. `*` stands for any text [default: every layer]
    #[arg(long, value_name = "NAME")]
    layer: Option<String>,
    /// Draw the paper's figures as SVG files in this folder
    #[arg(long, value_name = "DIR")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    calibration: CalibrationArgs,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let figures = args.plot.as_ref().map(Figures::create).transpose()?;
    let bar = output::progress_bar(1);
    let (mut layers, mut drawn, mut done) = (Vec::new(), Vec::new(), 0);
    for_each_layer(args, &bar, |name, weights, covariance| {
        bar.set_message(output::one_line(name));
        let progress = |share: f64| bar.set_position(done + (share * LAYER_STEPS as f64) as u64);
        let analysis = Analysis::with_progress(name, weights, covariance, progress)?;
        for warning in analysis.warnings() {
            bar.suspend(|| output::notice(format_args!("warning: {name}: {warning}")));
        }
        if let Some(figures) = &figures {
            drawn.extend(figures.draw_layer(&analysis)?);
        }
        done += LAYER_STEPS;
        layers.push(analysis);
        Ok(())
    })?;
    drop(bar);
    if let Some(figures) = &figures {
        drawn.extend(figures.draw_overview(&layers)?);
    }

    output.report(&json!({"layers": layers}), || {
        let wrote = args.plot.as_ref().map(|folder| format!("wrote {} figures to {}", drawn.len(), folder.display()));
        [errors(&layers), gaps(&layers), gains(&layers), wrote.unwrap_or_default()].join("\n")
    })
}

/// Shows `visit` the name, weights and covariance of each chosen layer, with one layer in memory at a time.
/// First it sets the length of `bar` by their number. Choosing no layer is an error.
fn for_each_layer(
    args: &Args,
    bar: &ProgressBar,
    mut visit: impl FnMut(&str, &[f32], &Covariance) -> watersic::Result<()>,
) -> Result<()> {
    let wanted = args.layer.as_deref().unwrap_or("*");
    let pattern = WildMatch::new(wanted);

    if Checkpoint::is_model_path(&args.input) {
        let model = events::open(&args.input)?;
        bar.set_length(model.layer_names().filter(|name| pattern.matches(name)).count() as u64 * LAYER_STEPS);
        let notify = |event| match event {
            Event::Progress(progress) => bar.set_message(progress.step),
            other => bar.suspend(|| output::notice(other)),
        };
        let calibration = args.calibration.calibration();
        return Ok(model::for_each_layer(&model, &calibration, |name| pattern.matches(name), visit, notify)?);
    }
    ensure!(
        !args.calibration.is_given(),
        Misuse(format!("calibration options need a model, not the file of layers {}", args.input.display()))
    );
    let file = open_layers(&args.input)?;
    let chosen: Vec<_> = file.layers().filter(|(name, _)| pattern.matches(name)).collect();
    if chosen.is_empty() {
        // This fails, with a list of the layers that there are.
        file.load(wanted)?;
    }
    bar.set_length(chosen.len() as u64 * LAYER_STEPS);
    for (name, _) in chosen {
        let (weights, covariance) = file.load(name)?;
        visit(name, &weights, &covariance)?;
    }
    Ok(())
}

/// A table with a column for each rate.
fn by_rate(leading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rates: Vec<String> = Analysis::RATES.iter().map(|rate| format!("{rate} bit")).collect();
    output::table(&leading.iter().copied().chain(rates.iter().map(String::as_str)).collect::<Vec<_>>(), rows)
}

fn errors(layers: &[Analysis]) -> String {
    let row = |layer: &Analysis| {
        let (n, k) = layer.shape();
        let cells = layer.curve(Curve::Trellis).iter().zip(Analysis::RATES).map(|(&point, rate)| {
            let missed =
                if (point.rate - rate).abs() > 0.05 { format!(" at {:.2}", point.rate) } else { String::new() };
            format!("{:.2}%{missed}", 100.0 * layer.relative_error(point))
        });
        [layer.name().into(), format!("{n} x {k}")].into_iter().chain(cells).collect()
    };
    format!("Output error with the trellis codebook:\n{}", by_rate(&["layer", "N x K"], layers.iter().map(row)))
}

fn gaps(layers: &[Analysis]) -> String {
    let row = |&curve: &Curve| {
        let cells = (0..Analysis::RATES.len()).map(|index| {
            let gaps: Vec<f64> = layers.iter().filter_map(|layer| layer.gap(layer.curve(curve)[index])).collect();
            if gaps.is_empty() { "-".into() } else { format!("{:.3}", gaps.iter().sum::<f64>() / gaps.len() as f64) }
        });
        std::iter::once(curve.to_string()).chain(cells).collect()
    };
    let mean = if layers.len() > 1 { format!(", as a mean over {} layers", layers.len()) } else { String::new() };
    let table = by_rate(&["scheme"], Curve::ALL.iter().filter(|&&curve| curve != Curve::Waterfilling).map(row));
    format!("Gap to the waterfilling limit in bits{mean}:\n{table}")
}

fn gains(layers: &[Analysis]) -> String {
    let row = |layer: &Analysis| {
        let gains = layer.rate_gains();
        let name = format!("{}{}", layer.name(), if layer.is_singular() { " (singular)" } else { "" });
        let cells = [gains.watersic_over_gptq, gains.watersic_over_rotated_gptq, gains.waterfilling_over_isotropic];
        std::iter::once(name).chain(cells.map(|gain| format!("{gain:.3}"))).collect()
    };
    let header = ["layer", "WaterSIC over GPTQ", "after a rotation", "waterfilling over isotropic"];
    format!("Predicted rate gain in bits:\n{}", output::table(&header, layers.iter().map(row)))
}
