//! The figures of one layer.

use super::axis::Axis;
use super::chart::{BLUE, Figure, GREEN, GREY, INK, Marker, ORANGE, PINK, Panel, RED, Series, Style};
use crate::theory::analysis::PROFILE_RATE;
use crate::theory::{Analysis, Curve};

/// The curves from the worst to the best on a typical layer, which is how they lie in the panels.
const LEGEND_ORDER: [Curve; 9] = [
    Curve::GptqRect,
    Curve::WaterSicRect,
    Curve::Int,
    Curve::Trellis,
    Curve::GptqEntropy,
    Curve::WaterSicEntropy,
    Curve::Window,
    Curve::TrellisEntropy,
    Curve::Waterfilling,
];

fn look(curve: Curve) -> (&'static str, Style) {
    let shaped = |colour| Style::line(colour, 2).marked(Marker::Dot(4));
    let packed = |colour| Style::line(colour, 4).marked(Marker::Square);
    match curve {
        Curve::Waterfilling => ("waterfilling limit", Style::line(INK, 2)),
        Curve::WaterSicEntropy => ("WaterSIC, entropy-coded", shaped(BLUE)),
        Curve::WaterSicRect => ("WaterSIC, rectangular", shaped(BLUE).dashed()),
        Curve::GptqEntropy => ("GPTQ, entropy-coded", shaped(PINK)),
        Curve::GptqRect => ("GPTQ, rectangular", shaped(PINK).dashed()),
        Curve::TrellisEntropy => ("trellis, entropy-coded", shaped(GREEN)),
        Curve::Int => ("packed int codebook", packed(ORANGE)),
        Curve::Trellis => ("packed trellis codebook", packed(RED)),
        Curve::Window => ("packed window codebook", packed(GREY)),
    }
}

fn describe(analysis: &Analysis) -> String {
    let (n, k) = analysis.shape();
    format!("{}, {n} x {k}{}", analysis.name(), if analysis.is_singular() { ", singular covariance" } else { "" })
}

fn ordinates(series: &[Series]) -> impl Iterator<Item = f64> {
    series.iter().flat_map(|series| &series.points).map(|&(_, y)| y)
}

pub(super) fn rate_distortion(analysis: &Analysis) -> Figure {
    let (mut distortions, mut gaps) = (Vec::new(), Vec::new());
    for curve in LEGEND_ORDER {
        let ((label, style), points) = (look(curve), analysis.curve(curve));
        distortions.push(style.series(label, points.iter().map(|point| (point.rate, point.distortion))));
        gaps.push(style.series(label, points.iter().filter_map(|&point| Some((point.rate, analysis.gap(point)?)))));
    }
    let rates = distortions.iter().flat_map(|series| &series.points).map(|&(rate, _)| rate);
    let x = Axis::linear("stored bits per weight", rates);
    let distortion = Axis::logarithmic("tr(E Σ Eᵀ) / (N·K)", ordinates(&distortions));
    let gap = Axis::linear("bits per weight", ordinates(&gaps));
    Figure {
        title: "Rate against distortion".into(),
        subtitle: format!(
            "{}. Rates include scales and tables. The kernels run the packed codebooks.",
            describe(analysis)
        ),
        panel_size: (500, 480),
        panels: vec![
            Panel { title: "Distortion".into(), x: x.clone(), y: distortion, series: distortions },
            Panel { title: "Gap to the limit".into(), x, y: gap, series: gaps },
        ],
    }
}

pub(super) fn cholesky_diagonal(analysis: &Analysis) -> Figure {
    let details = &analysis.details;
    let by_channel = |values: &[f64]| (1..).map(f64::from).zip(values.to_vec());
    let given = vec![Style::markers(GREY, Marker::Dot(2)).series("as given", by_channel(&details.diagonal))];
    let rotated = vec![
        Style::markers(BLUE, Marker::Dot(2)).series("after a random rotation", by_channel(&details.rotated_diagonal)),
        Style::line(RED, 3).series("predicted from the eigenvalues", by_channel(&details.predicted_diagonal)),
    ];
    let x = Axis::counting("channel k", 1.0, analysis.shape().1 as f64);
    let measured = details.diagonal.iter().chain(&details.rotated_diagonal).chain(&details.predicted_diagonal[..1]);
    let y = Axis::logarithmic("U(k, k)²", measured.copied());
    Figure {
        title: "The Cholesky diagonal".into(),
        subtitle: format!("{}. The flatter it is, the less WaterSIC gains over GPTQ.", describe(analysis)),
        panel_size: (500, 420),
        panels: vec![
            Panel { title: "The layer's own basis".into(), x: x.clone(), y: y.clone(), series: given },
            Panel { title: "A random basis".into(), x, y, series: rotated },
        ],
    }
}

pub(super) fn bits_per_channel(analysis: &Analysis) -> Figure {
    let sorted = |curve: Curve| {
        let mut rates = analysis.details.channel_rates[&curve].clone();
        rates.sort_by(|a, b| b.total_cmp(a));
        let (label, style) = look(curve);
        style.marked(Marker::None).series(label, (1..).map(f64::from).zip(rates))
    };
    let series = [Curve::Trellis, Curve::GptqEntropy, Curve::WaterSicEntropy].map(sorted);
    let diagonal = &analysis.details.diagonal;
    let scattered = [Curve::GptqEntropy, Curve::WaterSicEntropy].map(|curve| {
        let points = diagonal.iter().copied().zip(analysis.details.channel_rates[&curve].iter().copied());
        look(curve).1.only(Marker::Dot(2)).series("", points)
    });
    let innovation = Axis::logarithmic("U(k, k)²", diagonal.iter().copied());
    let x = Axis::counting("input channels", 1.0, analysis.shape().1 as f64);
    let y = Axis::linear("bits per weight", ordinates(&series).chain([0.0]));
    Figure {
        title: "Bits per input channel".into(),
        subtitle: format!("{}, at a mean of {PROFILE_RATE} bits per weight.", describe(analysis)),
        panel_size: (500, 420),
        panels: vec![
            Panel { title: "From the most bits to the fewest".into(), x, y: y.clone(), series: series.into() },
            Panel { title: "Against the Cholesky diagonal".into(), x: innovation, y, series: scattered.into() },
        ],
    }
}
