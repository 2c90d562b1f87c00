//! Charts as inline SVG. A series is thinned to one point a column, so a chart's size does not
//! depend on the length of the run.

use super::html::escape;
use crate::units::{Count, Nanoseconds, Size};

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 190.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = HEIGHT - 22.0;
const COLUMNS: usize = (RIGHT - LEFT) as usize / 2;
/// The classes `c0`… of page.css.
const COLOURS: usize = 6;

pub type Point = (f64, f64);

#[derive(Clone, Copy)]
pub enum Unit {
    Bytes,
    Count,
    Microseconds,
    Share,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Unit::Bytes => Size(value as u64).to_string(),
            Unit::Count => Count(value as u64).to_string(),
            Unit::Microseconds => Nanoseconds((value * 1e3).round() as u64).to_string(),
            Unit::Share => format!("{}%", (value * 1e3).round() / 10.0),
        }
    }

    /// The least round step that is at least `least`.
    fn step(self, least: f64) -> f64 {
        match self {
            Unit::Bytes => least.max(1.0).log2().ceil().exp2(),
            Unit::Share => 0.25,
            Unit::Count | Unit::Microseconds => {
                let decade = 10_f64.powf(least.max(1.0).log10().floor());
                let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
                steps.find(|&step| step >= least).unwrap_or(10.0 * decade)
            }
        }
    }
}

pub struct Axis {
    unit: Unit,
    logarithmic: bool,
    low: f64,
    high: f64,
    ticks: Vec<f64>,
}

impl Axis {
    /// From zero to exactly `high`.
    pub fn to(unit: Unit, high: f64) -> Self {
        let step = unit.step(high / 6.0);
        let high = high.max(step);
        let ticks = (0..=(high / step) as u32).map(|n| f64::from(n) * step).collect();
        Axis { unit, logarithmic: false, low: 0.0, high, ticks }
    }

    /// From zero to a round number that is at least every value.
    pub fn covering(unit: Unit, values: impl Iterator<Item = f64>) -> Self {
        let highest = values.fold(0.0, f64::max);
        let step = unit.step(highest / 6.0);
        Axis::to(unit, (highest / step).ceil() * step)
    }

    /// Whole powers of ten around `low` and `high`, from one up.
    pub fn decades(unit: Unit, low: f64, high: f64) -> Self {
        let first = low.max(1.0).log10().floor() as i32;
        let last = (high.max(1.0).log10().floor() as i32).max(first) + 1;
        let ticks = (first..=last).map(|power| 10_f64.powi(power)).collect();
        Axis { unit, logarithmic: true, low: 10_f64.powi(first), high: 10_f64.powi(last), ticks }
    }

    /// Values at even distances along a logarithmic axis, both ends included.
    pub fn divide(&self, per_decade: usize) -> Vec<f64> {
        let value = |step| self.low * 10_f64.powf(step as f64 / per_decade as f64);
        (0..=(self.ticks.len() - 1) * per_decade).map(value).collect()
    }

    fn fraction(&self, value: f64) -> f64 {
        let value = value.clamp(self.low, self.high);
        if self.logarithmic {
            (value / self.low).ln() / (self.high / self.low).ln()
        } else {
            value / self.high
        }
    }
}

/// Which point stands for all those of its column.
#[derive(Clone, Copy)]
pub enum Keep {
    Highest,
    Lowest,
}

pub struct Chart {
    x: Axis,
    y: Axis,
    marks: String,
    legend: String,
}

impl Chart {
    pub fn new(x: Axis, y: Axis) -> Self {
        Chart { x, y, marks: String::new(), legend: String::new() }
    }

    pub fn line(&mut self, colour: usize, keep: Keep, points: impl Iterator<Item = Point>) {
        let points = self.thin(keep, points);
        if let [only] = points[..] {
            self.path("dots", colour, &dot(only));
        } else if !points.is_empty() {
            let pairs: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1} {y:.1}")).collect();
            self.path("line", colour, &format!("M{}", pairs.join(" ")));
        }
    }

    pub fn dots(&mut self, colour: usize, keep: Keep, points: impl Iterator<Item = Point>) {
        let dots: String = self.thin(keep, points).into_iter().map(dot).collect();
        self.path("dots", colour, &dots);
    }

    /// A bar that is visible however small its value, and shows `tip` under the pointer.
    pub fn bar(&mut self, (from, to): (f64, f64), value: f64, tip: &str) {
        let ((left, top), (right, _)) = (self.place((from, value)), self.place((to, value)));
        let (width, height) = ((right - left - 1.0).max(1.0), (BOTTOM - top).max(1.5));
        self.marks += &format!(
            "<rect class=\"c0\" x=\"{left:.1}\" y=\"{:.1}\" width=\"{width:.1}\" \
             height=\"{height:.1}\"><title>{}</title></rect>\n",
            BOTTOM - height,
            escape(tip)
        );
    }

    pub fn label(&mut self, colour: usize, name: &str) {
        self.legend += &format!("<li><i class=\"c{}\"></i>{}</li>", colour % COLOURS, escape(name));
    }

    pub fn finish(self, description: &str) -> String {
        let mut svg = format!(
            "<svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{}\">\n",
            escape(description)
        );
        for &tick in &self.y.ticks {
            let (y, text) = (self.place((0.0, tick)).1, self.y.unit.show(tick));
            svg += &format!("<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>");
            svg += &format!("<text class=\"y\" x=\"{}\" y=\"{y:.1}\">{text}</text>\n", LEFT - 8.0);
        }
        for &tick in &self.x.ticks {
            let (x, text) = (self.place((tick, 0.0)).0, self.x.unit.show(tick));
            svg += &format!("<path class=\"grid\" d=\"M{x:.1} {BOTTOM}v5\"/>");
            svg += &format!("<text x=\"{x:.1}\" y=\"{}\">{text}</text>\n", HEIGHT - 4.0);
        }
        format!("{svg}{}</svg><ul class=\"legend\">{}</ul>", self.marks, self.legend)
    }

    fn place(&self, (x, y): Point) -> Point {
        (LEFT + self.x.fraction(x) * (RIGHT - LEFT), BOTTOM - self.y.fraction(y) * (BOTTOM - TOP))
    }

    /// The picture's coordinates of one point from each column that has any.
    fn thin(&self, keep: Keep, points: impl Iterator<Item = Point>) -> Vec<Point> {
        let mut columns: [Option<Point>; COLUMNS + 1] = [None; COLUMNS + 1];
        for (x, y) in points {
            let column = &mut columns[(self.x.fraction(x) * COLUMNS as f64) as usize];
            let wins = |(_, held): Point| match keep {
                Keep::Highest => y > held,
                Keep::Lowest => y < held,
            };
            if column.is_none_or(wins) {
                *column = Some((x, y));
            }
        }
        columns.into_iter().flatten().map(|point| self.place(point)).collect()
    }

    fn path(&mut self, style: &str, colour: usize, data: &str) {
        self.marks += &format!("<path class=\"{style} c{}\" d=\"{data}\"/>\n", colour % COLOURS);
    }
}

/// A line of no length, which its round caps make a dot.
fn dot((x, y): Point) -> String {
    format!("M{x:.1} {y:.1}h0")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_a_lone_spike() {
        let chart = Chart::new(Axis::to(Unit::Count, 1e5), Axis::to(Unit::Count, 10.0));
        let points = (0..100_000).map(|x| (f64::from(x), if x == 54_321 { 10.0 } else { 1.0 }));
        let kept = chart.thin(Keep::Highest, points);
        assert!(kept.len() <= COLUMNS + 1);
        assert_eq!(kept.iter().filter(|&&(_, y)| y == TOP).count(), 1);
    }

    #[test]
    fn axes_end_on_round_numbers() {
        assert_eq!(Axis::covering(Unit::Count, [3.0, 87.0].into_iter()).high, 100.0);
        assert_eq!(Axis::covering(Unit::Bytes, [5000.0].into_iter()).high, 5120.0);
        assert_eq!(Axis::decades(Unit::Microseconds, 35.0, 1000.0).ticks, [1e1, 1e2, 1e3, 1e4]);
    }
}
