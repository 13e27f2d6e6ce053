//! A figure as plain data, and the one place where plotters draws it.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use crate::Result;
use crate::error::error;

/// Okabe and Ito's colours, which colour-blind readers can tell apart, with violet and grey in place of yellow.
pub(super) const COLOURS: [RGBColor; 9] = [BLUE, RED, GREEN, ORANGE, PINK, SKY, INK, VIOLET, GREY];
pub(super) const BLUE: RGBColor = RGBColor(0, 114, 178);
pub(super) const RED: RGBColor = RGBColor(213, 94, 0);
pub(super) const GREEN: RGBColor = RGBColor(0, 158, 115);
pub(super) const ORANGE: RGBColor = RGBColor(230, 159, 0);
pub(super) const PINK: RGBColor = RGBColor(204, 121, 167);
pub(super) const INK: RGBColor = RGBColor(30, 30, 30);
pub(super) const GREY: RGBColor = RGBColor(160, 160, 160);
pub(super) const SKY: RGBColor = RGBColor(86, 180, 233);
const VIOLET: RGBColor = RGBColor(110, 70, 180);
const GRID: RGBColor = RGBColor(230, 230, 230);

const FONT: &str = "Helvetica, Arial, sans-serif";
/// A generous mean width of a character of the labels, in pixels. SVG text cannot be measured.
const CHARACTER: u32 = 9;
const HEADING: u32 = 78;
const LEGEND_ROW: u32 = 28;
const LEGEND_KEY: u32 = 62;
const MARGIN: u32 = 20;
const PANEL_TITLE: u32 = 32;
const X_LABELS: u32 = 58;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = std::result::Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// Panels side by side, under a heading and above a legend of the labelled series.
pub(super) struct Figure {
    pub title: String,
    pub subtitle: String,
    /// The size of each panel's plotting area.
    pub panel_size: (u32, u32),
    pub panels: Vec<Panel>,
}

pub(super) struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

#[derive(Clone)]
pub(super) struct Series {
    /// Empty for a series that the legend leaves out.
    pub label: String,
    pub style: Style,
    /// Those outside the axes are not drawn.
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub(super) struct Style {
    colour: RGBColor,
    /// Zero for no line.
    width: u32,
    dashed: bool,
    marker: Marker,
}

#[derive(Clone, Copy)]
pub(super) enum Marker {
    None,
    Dot(u32),
    Square,
}

impl Style {
    pub fn line(colour: RGBColor, width: u32) -> Self {
        Self { colour, width, dashed: false, marker: Marker::None }
    }

    pub fn markers(colour: RGBColor, marker: Marker) -> Self {
        Self::line(colour, 0).marked(marker)
    }

    pub fn dashed(self) -> Self {
        Self { dashed: true, ..self }
    }

    pub fn marked(self, marker: Marker) -> Self {
        Self { marker, ..self }
    }

    /// The same colour, with this marker and no line.
    pub fn only(self, marker: Marker) -> Self {
        Self::markers(self.colour, marker)
    }

    pub fn series(self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Series {
        Series { label: label.into(), style: self, points: points.into_iter().collect() }
    }

    /// Draws a line through `path` and a marker at each of `marks`, both in pixels.
    fn draw(self, area: &Area<'_>, path: &[(i32, i32)], marks: &[(i32, i32)]) -> Drawn {
        let (stroke, fill) = (self.colour.stroke_width(self.width), self.colour.filled());
        match (self.width, self.dashed) {
            (0, _) => {}
            (_, true) => area.draw(&plotters::element::DashedPathElement::new(path.to_vec(), 8, 5, stroke))?,
            (_, false) => area.draw(&PathElement::new(path, stroke))?,
        }
        marks.iter().try_for_each(|&(x, y)| match self.marker {
            Marker::None => Ok(()),
            Marker::Dot(radius) => area.draw(&Circle::new((x, y), radius, fill)),
            Marker::Square => area.draw(&Rectangle::new([(x - 5, y - 5), (x + 5, y + 5)], fill)),
        })
    }
}

impl Figure {
    pub fn to_svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|cause| error!(Io, "drawing `{}` failed: {cause}", self.title))?;
        // A layer's name can hold characters that XML forbids.
        let is_forbidden = |sign: char| sign.is_control() && sign != '\n' || matches!(sign, '\u{fffe}' | '\u{ffff}');
        Ok(svg
            .chars()
            .map(|sign| if is_forbidden(sign) { sign.escape_default().to_string() } else { sign.into() })
            .collect())
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let mut legend: Vec<&Series> = Vec::new();
        for series in self.panels.iter().flat_map(|panel| &panel.series) {
            if !series.label.is_empty() && legend.iter().all(|listed| listed.label != series.label) {
                legend.push(series);
            }
        }
        let widths: Vec<u32> = self.panels.iter().map(|panel| panel.y_labels() + self.panel_size.0 + MARGIN).collect();
        let width = MARGIN + widths.iter().sum::<u32>();
        let longest = legend.iter().map(|series| series.label.chars().count() as u32).max().unwrap_or(0);
        let entry = LEGEND_KEY + CHARACTER * longest;
        let rows = (legend.len() as u32).div_ceil(((width - 2 * MARGIN) / entry).max(1));
        let panel_height = PANEL_TITLE + self.panel_size.1 + X_LABELS;
        let height = HEADING + panel_height + rows * LEGEND_ROW + MARGIN;

        let area = SVGBackend::with_string(svg, (width, height)).into_drawing_area();
        area.fill(&WHITE)?;
        write(&area, &self.title, 27, HPos::Left, (MARGIN, 28))?;
        write(&area, &self.subtitle, 19, HPos::Left, (MARGIN, 56))?;
        let mut left = MARGIN;
        for (panel, width) in self.panels.iter().zip(widths) {
            let centre = left + panel.y_labels() + self.panel_size.0 / 2;
            write(&area, &panel.title, 21, HPos::Center, (centre, HEADING + PANEL_TITLE / 2))?;
            let place =
                area.clone().shrink((left, HEADING + PANEL_TITLE), (width - MARGIN, panel_height - PANEL_TITLE));
            panel.draw(&area, &place)?;
            left += width;
        }
        for (index, series) in (0..).zip(legend) {
            let x = 2 * MARGIN + index / rows * entry;
            let y = HEADING + panel_height + index % rows * LEGEND_ROW + LEGEND_ROW;
            let [start, middle, end] = [0, 17, 34].map(|offset| ((x + offset) as i32, y as i32));
            series.style.draw(&area, &[start, end], &[middle])?;
            write(&area, &series.label, 19, HPos::Left, (x + 42, y))?;
        }
        area.present()
    }
}

impl Panel {
    /// The room for the vertical axis's labels and title.
    fn y_labels(&self) -> u32 {
        CHARACTER * self.y.longest_label() as u32 + if self.y.title.is_empty() { 8 } else { 44 }
    }

    fn draw(&self, whole: &Area<'_>, place: &Area<'_>) -> Drawn {
        let mut chart = (ChartBuilder::on(place).x_label_area_size(X_LABELS).y_label_area_size(self.y_labels()))
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        (chart.configure_mesh().bold_line_style(GRID).axis_style(GREY))
            .label_style((FONT, 19, &INK))
            .x_desc(&self.x.title)
            .y_desc(&self.y.title)
            .draw()?;
        self.series.iter().try_for_each(|series| {
            let shown = series.points.iter().filter(|(x, y)| self.x.holds(*x) && self.y.holds(*y));
            let mut pixels: Vec<_> = shown.map(|point| chart.backend_coord(point)).collect();
            pixels.dedup();
            series.style.draw(whole, &pixels, &pixels)
        })
    }
}

fn write(area: &Area<'_>, text: &str, size: u32, anchor: HPos, (x, y): (u32, u32)) -> Drawn {
    let style = (FONT, size).into_font().color(&INK).pos(Pos::new(anchor, VPos::Center));
    area.draw_text(text, &style, (x as i32, y as i32))
}
