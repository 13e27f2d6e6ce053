//! The predicted rate gains of many layers.

use super::axis::Axis;
use super::chart::{BLUE, COLOURS, Figure, GREEN, GREY, Marker, Panel, RED, Series, Style};
use crate::theory::analysis::GAIN_RATE;
use crate::theory::{Analysis, RateGains};

/// Up to this many layers each get a named row. More are drawn against their depth.
const MOST_ROWS: usize = 32;
const ROW_HEIGHT: u32 = 28;
const UNIT: &str = "bits saved per weight";

type Gain = fn(RateGains) -> f64;
const ISOTROPIC: (&str, Gain) = ("Waterfilling over isotropic", |gains| gains.waterfilling_over_isotropic);
const PLAIN: (&str, Gain) = ("WaterSIC over GPTQ, no rotation", |gains| gains.watersic_over_gptq);
const ROTATED: (&str, Gain) = ("WaterSIC over GPTQ, random rotation", |gains| gains.watersic_over_rotated_gptq);

pub(super) fn by_layer(layers: &[Analysis]) -> Figure {
    let (panel_size, mut panels) = if layers.len() <= MOST_ROWS { rows(layers) } else { depths(layers) };
    if let Some(panel) = panels.last_mut().filter(|_| layers.iter().any(Analysis::is_singular)) {
        panel.series.push(Style::markers(GREY, Marker::Square).series("singular covariance", []));
    }
    Figure {
        title: "Rate gain by layer".into(),
        subtitle: format!("Predicted from each covariance alone: the AM-GM gain, counted out of {GAIN_RATE} bits."),
        panel_size,
        panels,
    }
}

/// An axis from zero that holds these gains of every layer.
fn axis(layers: &[Analysis], gains: &[Gain]) -> Axis {
    Axis::linear(UNIT, layers.iter().flat_map(|layer| gains.iter().map(|gain| gain(layer.rate_gains()))).chain([0.0]))
}

/// The points in `style`, with squares over those of singular layers.
fn marked(label: &str, style: Style, points: &[(&Analysis, (f64, f64))]) -> [Series; 2] {
    let singular = points.iter().filter(|(layer, _)| layer.is_singular()).map(|&(_, point)| point);
    [style.series(label, points.iter().map(|&(_, point)| point)), style.only(Marker::Square).series("", singular)]
}

fn rows(layers: &[Analysis]) -> ((u32, u32), Vec<Panel>) {
    let dots = |label, colour, gain: Gain| {
        let points = (0..).zip(layers).map(|(row, layer)| (layer, (gain(layer.rate_gains()), -f64::from(row))));
        marked(label, Style::markers(colour, Marker::Dot(5)), &points.collect::<Vec<_>>())
    };
    let panels = vec![
        Panel {
            title: "WaterSIC over GPTQ".into(),
            x: axis(layers, &[PLAIN.1, ROTATED.1]),
            y: Axis::named(layers.iter().map(|layer| layer.name().into())),
            series: [dots("no rotation", RED, PLAIN.1), dots("random rotation", BLUE, ROTATED.1)].concat(),
        },
        Panel {
            title: ISOTROPIC.0.into(),
            x: axis(layers, &[ISOTROPIC.1]),
            y: Axis::named(layers.iter().map(|_| String::new())),
            series: dots("", GREEN, ISOTROPIC.1).into(),
        },
    ];
    ((400, ROW_HEIGHT * layers.len().max(2) as u32), panels)
}

/// A line for each kind of layer, across the blocks.
fn depths(layers: &[Analysis]) -> ((u32, u32), Vec<Panel>) {
    let (title, kinds) = match kinds(layers) {
        Some(kinds) => ("block", kinds),
        None => ("layer, in the order of the report", vec![(String::new(), (0..).zip(layers).collect())]),
    };
    let places = kinds.iter().flat_map(|(_, members)| members).map(|&(place, _)| place);
    let x = Axis::counting(title, places.clone().min().unwrap_or(0).into(), places.max().unwrap_or(0).into());
    let panel = |(title, gain): (&str, Gain), y: Axis| {
        let series = kinds.iter().zip(COLOURS).flat_map(|((label, members), colour)| {
            let points = members.iter().map(|&(place, layer)| (layer, (place.into(), gain(layer.rate_gains()))));
            marked(label, Style::line(colour, 2).marked(Marker::Dot(3)), &points.collect::<Vec<_>>())
        });
        Panel { title: title.into(), x: x.clone(), y, series: series.collect() }
    };
    let shared = axis(layers, &[PLAIN.1, ROTATED.1]);
    (
        (400, 400),
        vec![panel(PLAIN, shared.clone()), panel(ROTATED, shared), panel(ISOTROPIC, axis(layers, &[ISOTROPIC.1]))],
    )
}

/// A kind of layer, and its members by block.
type Kind<'a> = (String, Vec<(u32, &'a Analysis)>);

/// Groups layers by what follows the block's number in their names, if that gives few enough kinds to colour.
fn kinds(layers: &[Analysis]) -> Option<Vec<Kind<'_>>> {
    let mut kinds: Vec<Kind<'_>> = Vec::new();
    for layer in layers {
        let parts: Vec<&str> = layer.name().split('.').collect();
        let (at, block) = parts.iter().enumerate().find_map(|(at, part)| Some((at, part.parse().ok()?)))?;
        let kind = parts[at + 1..].join(".");
        match kinds.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, members)) => members.push((block, layer)),
            None => kinds.push((kind, vec![(block, layer)])),
        }
    }

    // Kinds that share their input have the same gains. They share a line too, or one would hide the others.
    let mut lines: Vec<Kind<'_>> = Vec::new();
    for (kind, mut members) in kinds {
        members.sort_by_key(|&(block, _)| block);
        let key = |&(block, layer): &(u32, &Analysis)| (block, layer.rate_gains());
        match lines.iter_mut().find(|(_, other)| other.iter().map(key).eq(members.iter().map(key))) {
            Some((label, _)) => *label = format!("{label}, {}", kind.rsplit('.').next().unwrap_or(&kind)),
            None => lines.push((kind, members)),
        }
    }
    (lines.len() <= COLOURS.len()).then_some(lines)
}
