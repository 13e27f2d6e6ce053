//! Linear, logarithmic and named axes as one plotters coordinate type.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

#[derive(Clone)]
pub(super) struct Axis {
    pub title: String,
    range: Range<f64>,
    logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Holds the finite `values` with a small margin, and has round ticks.
    pub fn linear(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = bounds(values.into_iter());
        let margin = if high - low > 1e-6 { (high - low) / 40.0 } else { 0.5 };
        Self::between(title, low - margin..high + margin, 0.0)
    }

    /// Holds the whole numbers from `first` to `last`.
    pub fn counting(title: &str, first: f64, last: f64) -> Self {
        let margin = ((last - first) / 40.0).max(0.3);
        Self::between(title, first - margin..last + margin, 1.0)
    }

    /// Covers exactly `range`, with ticks at least `least_step` apart.
    pub fn between(title: &str, range: Range<f64>, least_step: f64) -> Self {
        let rough = ((range.end - range.start) / 8.0).max(least_step);
        let decade = 10_f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|digit| digit * decade >= rough).unwrap_or(10.0) * decade;
        let decimals = (-step.log10() - 1e-9).ceil().max(0.0) as usize;
        let values = ((range.start / step).ceil() as i64..=(range.end / step).floor() as i64).map(|i| i as f64 * step);
        let ticks = values.map(|value| (value, format!("{value:.decimals$}"))).collect();
        Self { title: title.into(), range, logarithmic: false, ticks }
    }

    /// Holds the positive `values`.
    pub fn logarithmic(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = bounds(values.into_iter().map(f64::log10));
        let margin = ((high - low) / 40.0).max((0.8 - (high - low)) / 2.0);
        let range = 10_f64.powf(low - margin)..10_f64.powf(high + margin);
        let digits: &[i32] = if high - low < 2.5 { &[1, 2, 5] } else { &[1] };
        let decades = (low as i32 - 2..high as i32 + 2).step_by(1 + (high - low) as usize / 10);
        let ticks = (decades.flat_map(|decade| digits.iter().map(move |&digit| (digit, decade))))
            .map(|(digit, decade)| {
                let (value, decimals) = (f64::from(digit) * 10_f64.powi(decade), (-decade).max(0) as usize);
                let plain = low > -4.0 && high < 5.0;
                (value, if plain { format!("{value:.decimals$}") } else { format!("{digit}e{decade}") })
            })
            .filter(|(value, _)| range.contains(value))
            .collect();
        Self { title: title.into(), range, logarithmic: true, ticks }
    }

    /// Name `i` is at `-i`, so that on a vertical axis the first is at the top.
    pub fn named(names: impl IntoIterator<Item = String>) -> Self {
        let ticks: Vec<_> = (0..).map(|i| -f64::from(i)).zip(names).collect();
        Self { title: String::new(), range: 0.5 - ticks.len() as f64..0.5, logarithmic: false, ticks }
    }

    pub fn holds(&self, value: f64) -> bool {
        (self.range.start - 1e-9 * self.range.start.abs()..=self.range.end + 1e-9 * self.range.end.abs())
            .contains(&value)
    }

    /// In characters.
    pub fn longest_label(&self) -> usize {
        self.ticks.iter().map(|(_, label)| label.chars().count()).max().unwrap_or(0)
    }
}

fn bounds(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let spans = values.filter(|value| value.is_finite()).map(|value| (value, value));
    spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0.0, 0.0))
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let [value, start, end] =
            [*value, self.range.start, self.range.end].map(|v| if self.logarithmic { v.ln() } else { v });
        (f64::from(first) + (value - start) / (end - start) * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            Vec::new()
        } else {
            self.ticks.iter().map(|&(value, _)| value).collect()
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        self.ticks.iter().find(|(tick, _)| tick == value).map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
