//! The decision regions of WaterSIC and of the best quantizer for the same lattice, in two dimensions.

use super::axis::Axis;
use super::chart::{Figure, INK, Marker, Panel, RED, SKY, Style};
use crate::Result;
use crate::encode::Covariance;
use crate::theory::{Problem, Scheme};

type Vector = [f64; 2];
/// The points `p` with `normal · p ≤ offset`.
type HalfPlane = (Vector, f64);

/// The paper's example: eigenvalues 3 and 1, along the diagonals.
const COVARIANCE: [f64; 4] = [2.0, 1.0, 1.0, 2.0];
/// Half the side of a panel.
const WINDOW: f64 = 2.5;
/// Lattice points up to this many steps from the origin have cells that may show.
const REACH: i32 = 5;

pub(super) fn of_the_papers_example() -> Result<Figure> {
    let covariance = Covariance::from_matrix(2, &COVARIANCE)?;
    let problem = Problem::new(&[0.0; 2], &covariance)?;
    let steps = problem.quantize(&Scheme::watersic(), 1.0)?.steps();
    let [first, second] = [0, 1].map(|i| problem.cholesky_diagonal()[i].sqrt());
    let factor = [[first, first * problem.innovations.feedback[(1, 0)]], [0.0, second]];
    let identity = [[1.0, 0.0], [0.0, 1.0]];
    Ok(Figure {
        title: "Decision regions".into(),
        subtitle: "Σ has eigenvalues 3 and 1, along the diagonals. The lattice has WaterSIC's spacing at α = 1.".into(),
        panel_size: (460, 460),
        panels: vec![
            panel("The weights W", "W", [steps[0], steps[1]], identity, factor),
            panel("Y = U W, where distortion is squared distance", "Y", [steps[0], steps[1]], factor, identity),
        ],
    })
}

/// `to_view` takes weights to the panel's plane, and `to_outputs` takes that plane to `Y`.
fn panel(title: &str, symbol: &str, steps: Vector, to_view: [Vector; 2], to_outputs: [Vector; 2]) -> Panel {
    let grid = |reach: i32| (-reach..=reach).flat_map(move |i| (-reach..=reach).map(move |j| [i, j]));
    let point = |[i, j]: [i32; 2]| apply(to_view, [f64::from(i) * steps[0], f64::from(j) * steps[1]]);
    // The side of the plane where `Y - centre` has gone at most half way along `direction`, all in `Y`.
    let near_side = |centre: Vector, direction: Vector| {
        let normal = [0, 1].map(|column| to_outputs[0][column] * direction[0] + to_outputs[1][column] * direction[1]);
        (normal, dot(normal, centre) + dot(direction, direction) / 2.0)
    };
    let neighbours: Vec<Vector> = grid(2).filter(|&z| z != [0, 0]).map(|z| apply(to_outputs, point(z))).collect();
    // SIC's cell is the box whose sides are `α_i·U_ii`, and WaterSIC makes them equal.
    let side = apply(to_outputs, point([1, 0]))[0];
    let faces = [[side, 0.0], [-side, 0.0], [0.0, side], [0.0, -side]];

    let mut series = Vec::new();
    for (label, style, directions) in
        [("optimal (Voronoi)", Style::line(SKY, 5), &neighbours[..]), ("WaterSIC", Style::line(RED, 2), &faces)]
    {
        for centre in grid(REACH).map(point) {
            let edges = outline(directions.iter().map(|&direction| near_side(centre, direction)));
            series.extend(edges.into_iter().map(|edge| style.series(label, edge.map(Into::into))));
        }
    }
    series.push(Style::markers(INK, Marker::Dot(4)).series("lattice", grid(REACH).map(|z| point(z).into())));
    let [x, y] = [1, 2].map(|i| Axis::between(&format!("{symbol}{i}"), -WINDOW..WINDOW, 1.0));
    Panel { title: title.into(), x, y, series }
}

/// The edges of the intersection of `sides`, as far as they lie inside the window.
fn outline(sides: impl Iterator<Item = HalfPlane>) -> Vec<[Vector; 2]> {
    let window = vec![[-WINDOW, -WINDOW], [WINDOW, -WINDOW], [WINDOW, WINDOW], [-WINDOW, WINDOW]];
    let on_the_frame = |[a, b]: &[Vector; 2]| (0..2).any(|i| (a[i] + b[i]).abs() > 2.0 * WINDOW - 1e-9);
    edges(&sides.fold(window, |polygon, side| clip(&polygon, side))).filter(|edge| !on_the_frame(edge)).collect()
}

fn clip(polygon: &[Vector], (normal, offset): HalfPlane) -> Vec<Vector> {
    let mut kept = Vec::new();
    for [from, to] in edges(polygon) {
        let (start, end) = (dot(normal, from) - offset, dot(normal, to) - offset);
        if start <= 0.0 {
            kept.push(from);
        }
        if start * end < 0.0 {
            kept.push([0, 1].map(|i| from[i] + (to[i] - from[i]) * start / (start - end)));
        }
    }
    kept
}

fn edges(polygon: &[Vector]) -> impl Iterator<Item = [Vector; 2]> {
    polygon.iter().zip(polygon.iter().cycle().skip(1)).map(|(&from, &to)| [from, to])
}

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

fn apply(matrix: [Vector; 2], vector: Vector) -> Vector {
    matrix.map(|row| dot(row, vector))
}
