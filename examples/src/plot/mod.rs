//! SVG plots, with no system library.

mod axis;

use std::path::Path;

use axis::Axis;
use kalmanac::prelude::{Belief, Form, Matrix2, Size, Vector2};
use plotters::coord::Shift;
use plotters::prelude::*;

/// Colours that stay apart for most kinds of colour blindness.
const COLOURS: [RGBColor; 6] = [
    RGBColor(40, 40, 40),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(150, 150, 150),
];

/// The colour of a mark.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Ink {
    Black,
    Blue,
    Red,
    Green,
    Pink,
    Grey,
}

type Points = Vec<(f64, f64)>;

#[derive(Debug)]
enum Shape {
    Line,
    Dots,
    Area,
}

#[derive(Debug)]
struct Mark {
    label: String,
    ink: Ink,
    shape: Shape,
    points: Points,
}

/// One pair of axes. Marks are drawn in the order given, and those with a label are in the legend.
#[derive(Debug)]
pub struct Panel {
    labels: [String; 3],
    marks: Vec<Mark>,
    equal_axes: bool,
}

impl Panel {
    /// An empty panel.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            labels: [title, x_label, y_label].map(printable),
            marks: Vec::new(),
            equal_axes: false,
        }
    }

    /// A panel in metres, at one scale on both axes.
    pub fn map(title: &str) -> Self {
        Self { equal_axes: true, ..Self::new(title, "x, m", "y, m") }
    }

    fn mark(
        mut self,
        label: &str,
        ink: Ink,
        shape: Shape,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points = points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite()).collect();
        self.marks.push(Mark { label: printable(label), ink, shape, points });
        self
    }

    /// Adds a line.
    pub fn line(self, label: &str, ink: Ink, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.mark(label, ink, Shape::Line, points)
    }

    /// Adds dots.
    pub fn dots(self, label: &str, ink: Ink, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.mark(label, ink, Shape::Dots, points)
    }

    /// Adds a shaded band, from `(x, centre, half its width)`.
    pub fn band(
        self,
        label: &str,
        ink: Ink,
        spans: impl IntoIterator<Item = (f64, f64, f64)>,
    ) -> Self {
        let (top, bottom): (Points, Points) =
            spans.into_iter().map(|(x, y, half)| ((x, y + half), (x, y - half))).unzip();
        self.mark(label, ink, Shape::Area, top.into_iter().chain(bottom.into_iter().rev()))
    }

    /// Adds an estimate and its 95% band, from `(x, mean, standard deviation)`.
    pub fn estimate(
        self,
        label: &str,
        ink: Ink,
        estimates: impl IntoIterator<Item = (f64, f64, f64)>,
    ) -> Self {
        let estimates = Vec::from_iter(estimates);
        self.band("95%", ink, estimates.iter().map(|&(x, mean, std_dev)| (x, mean, 1.96 * std_dev)))
            .line(label, ink, estimates.iter().map(|&(x, mean, _)| (x, mean)))
    }

    /// Adds an error and the band that it should stay in, from `(x, error, standard deviation)`.
    pub fn errors(self, ink: Ink, errors: impl IntoIterator<Item = (f64, f64, f64)>) -> Self {
        let errors = Vec::from_iter(errors);
        let band = errors.iter().map(|&(x, _, std_dev)| (x, 0.0, 2.0 * std_dev));
        let line = errors.iter().map(|&(x, error, _)| (x, error));
        self.band("two standard deviations", ink, band).line("error", ink, line)
    }

    /// Adds the 95% ellipse of components `axes` of each belief.
    pub fn ellipses<'a, N: Size, F: Form>(
        self,
        label: &str,
        ink: Ink,
        axes: [usize; 2],
        beliefs: impl IntoIterator<Item = &'a Belief<f64, N, F>>,
    ) -> Self {
        beliefs.into_iter().enumerate().fold(self, |panel, (k, belief)| {
            panel.mark(if k == 0 { label } else { "" }, ink, Shape::Area, ellipse(belief, axes))
        })
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> anyhow::Result<()> {
        let points = self.marks.iter().flat_map(|mark| &mark.points);
        let mut x = Axis::around(points.clone().map(|point| point.0));
        let mut y = Axis::around(points.map(|point| point.1));
        if self.equal_axes {
            let (width, height) = area.dim_in_pixel();
            let shape = f64::from(width - 94) / f64::from(height - 112);
            (x, y) = (x.at_least(y.half_span() * shape), y.at_least(x.half_span() / shape));
        }

        let [title, x_label, y_label] = &self.labels;
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .margin_top(58)
            .x_label_area_size(42)
            .y_label_area_size(70)
            .build_cartesian_2d(x.range(), y.range())?;
        let number = |value: &f64| format!("{}", (value * 1e6).round() / 1e6 + 0.0);
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x.caption(x_label))
            .y_desc(y.caption(y_label))
            .x_label_formatter(&number)
            .y_label_formatter(&number)
            .y_labels(7);
        mesh.label_style(("sans-serif", 16))
            .bold_line_style(BLACK.mix(0.07))
            .max_light_lines(0)
            .draw()?;

        // The legend is a row under the title, where it hides nothing.
        area.draw(&Text::new(title.as_str(), (82, 10), ("sans-serif", 22)))?;
        let mut left = 82;
        for Mark { label, ink, shape, points } in &self.marks {
            let colour = COLOURS[*ink as usize];
            let points = points.iter().map(|point| (x.scaled(point.0), y.scaled(point.1)));
            let stroke = if points.len() > 1500 { 1 } else { 2 };
            let (_, swatch) = match shape {
                Shape::Line => (
                    chart.draw_series(LineSeries::new(points, colour.stroke_width(stroke)))?,
                    (1, 18, 1.0),
                ),
                Shape::Dots => (
                    chart
                        .draw_series(points.map(|point| Circle::new(point, 2, colour.filled())))?,
                    (2, 4, 1.0),
                ),
                Shape::Area => (
                    chart
                        .draw_series([Polygon::new(Points::from_iter(points), colour.mix(0.22))])?,
                    (5, 18, 0.22),
                ),
            };
            if !label.is_empty() {
                let (half, length, opacity) = swatch;
                area.draw(&Rectangle::new(
                    [(left, 44 - half), (left + length, 44 + half)],
                    colour.mix(opacity).filled(),
                ))?;
                area.draw(&Text::new(label.as_str(), (left + length + 6, 38), ("sans-serif", 16)))?;
                left += length + 30 + 7 * label.chars().count() as i32;
            }
        }
        Ok(())
    }
}

/// The text without the characters that XML cannot hold. The SVG writer escapes the others.
fn printable(text: &str) -> String {
    text.replace(|it: char| it.is_control() || matches!(it, '\u{fffe}' | '\u{ffff}'), " ")
}

/// The outline that holds 95% of components `axes` of a belief.
pub fn ellipse<N: Size>(belief: &Belief<f64, N, impl Form>, axes: [usize; 2]) -> Vec<(f64, f64)> {
    let covariance = belief.covariance();
    let axes_of = Matrix2::from_fn(|i, j| covariance[(axes[i], axes[j])]).symmetric_eigen();
    let radii = axes_of.eigenvalues.map(|variance| (5.991 * variance.max(0.0)).sqrt());
    let point = |k: i32| {
        let (sin, cos) = (f64::from(k) * std::f64::consts::TAU / 40.0).sin_cos();
        let offset = axes_of.eigenvectors * Vector2::new(cos, sin).component_mul(&radii);
        (belief.mean()[axes[0]] + offset.x, belief.mean()[axes[1]] + offset.y)
    };
    (0..40).map(point).collect()
}

/// Writes the panels, one above another, to `plots/NAME.svg`, and prints that path.
///
/// # Errors
/// If the file cannot be written.
pub fn save(name: &str, panels: &[Panel]) -> anyhow::Result<()> {
    use anyhow::Context;

    let path = Path::new("plots").join(format!("{name}.svg"));
    std::fs::create_dir_all("plots").context("cannot make the folder `plots`")?;
    let heights: Vec<u32> =
        panels.iter().map(|panel| if panel.equal_axes { 560 } else { 340 }).collect();
    let root = SVGBackend::new(&path, (900, heights.iter().sum())).into_drawing_area();
    root.fill(&WHITE)?;
    let mut rest = root.clone();
    for (panel, height) in panels.iter().zip(heights) {
        let (area, below) = rest.split_vertically(height);
        panel.draw(&area)?;
        rest = below;
    }
    root.present().with_context(|| format!("cannot write {}", path.display()))?;
    println!("Wrote {}", path.display());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(panel: &Panel) -> String {
        let mut text = String::new();
        panel.draw(&SVGBackend::with_string(&mut text, (900, 560)).into_drawing_area()).unwrap();
        text
    }

    #[test]
    fn values_of_any_size_are_drawn_inside_the_axes() {
        let sizes = [0.0, 5e-324, 1e-20, 7.0, 1.7e9, 1e17, 1e300, f64::MAX];
        let pairs = sizes.map(|x| [(x, x), (-x, -x), (-x, x), (0.0, x), (x.next_down(), x)]);
        for (low, high) in pairs.into_iter().flatten() {
            for empty in [Panel::new("", "x", "y"), Panel::map("")] {
                let text = svg(&empty.dots("", Ink::Red, [(low, high), (high, low)]));
                let xs = text.split("<circle cx=\"").skip(1).map(|rest| rest.split('"').next());
                let xs = Vec::from_iter(xs.map(|x| x.unwrap().parse::<i32>().unwrap()));
                // A dot outside the axes would be moved onto their edge, at 82 or 887.
                assert!(xs.len() == 2 && xs.iter().all(|x| (90..880).contains(x)), "{low} {high}");
            }
        }
    }

    #[test]
    fn a_title_stays_text() {
        let text = svg(&Panel::new("<b>R&D\u{1b}é", "", ""));
        assert!(text.contains("&lt;b&gt;R&amp;D é"), "{text}");
    }
}
