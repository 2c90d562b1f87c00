//! What the page shows of one process.

use super::chart::{Axis, Chart, Keep, Unit};
use super::html::{Table, panel};
use super::pauses::{Distribution, Timeline};
use super::trace::{Collection, Process, Trace};
use super::{findings, sites};

const TYPES_SHOWN: usize = 16;
const WORKERS_SHOWN: usize = 64;
/// The run is cut into this many stretches to plot the program's share of each.
const STRETCHES: u32 = 100;

fn time(microseconds: f64) -> String {
    Unit::Microseconds.show(microseconds)
}

pub struct Panels<'a> {
    trace: &'a Trace,
    process: &'a Process,
    start: f64,
    length: f64,
    pauses: Distribution,
    timeline: Timeline,
}

impl<'a> Panels<'a> {
    pub fn new(trace: &'a Trace, process: &'a Process) -> Self {
        let (start, end) = process.span.unwrap_or_default();
        let pauses = Distribution::of(&process.collections);
        let timeline = Timeline::new(&process.collections, (start, end));
        Panels { trace, process, start, length: end - start, pauses, timeline }
    }

    pub fn render(&self) -> String {
        let panels = if self.process.collections.is_empty() {
            vec![
                panel("No collections", "The process ended before it needed one.", ""),
                self.types(),
                sites::render(&self.process.sites),
            ]
        } else {
            vec![
                self.heap(),
                self.pauses_over_time(),
                self.share_over_time(),
                self.histogram(),
                self.least_share(),
                self.pins(),
                self.types(),
                sites::render(&self.process.sites),
                self.balance(),
                self.kinds(),
                self.phases(),
            ]
        };
        let (headline, findings) = (self.headline(), findings::render(self.process));
        format!("{headline}{findings}<div class=\"panels\">\n{}</div>\n", panels.concat())
    }

    fn headline(&self) -> String {
        let peak = self.values(|c| c.resident).fold(0.0, f64::max);
        let share = self.timeline.share(self.start, self.start + self.length);
        let figures = [
            ("traced", time(self.length)),
            ("left to the program", Unit::Share.show(share)),
            ("collections", Unit::Count.show(self.pauses.count() as f64)),
            ("median pause", time(self.pauses.quantile(0.5))),
            ("longest pause", time(self.pauses.quantile(1.0))),
            ("most resident", Unit::Bytes.show(peak)),
            ("copied", Unit::Bytes.show(self.values(|c| c.copied).sum())),
        ];
        let items =
            figures.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"));
        format!("<dl>{}</dl>\n", items.concat())
    }

    fn values(&self, value: fn(&Collection) -> f64) -> impl Iterator<Item = f64> {
        self.process.collections.iter().map(value)
    }

    fn series(&self, value: fn(&Collection) -> f64) -> impl Iterator<Item = (f64, f64)> {
        self.values(|c| c.start).map(|start| start - self.start).zip(self.values(value))
    }

    /// Each kind that occurs: its colour, its name and its collections.
    fn by_kind(&self) -> impl Iterator<Item = (usize, &str, Vec<&Collection>)> {
        self.trace.kinds.0.iter().enumerate().filter_map(|(kind, name)| {
            let found: Vec<_> =
                self.process.collections.iter().filter(|c| c.kind == kind).collect();
            (!found.is_empty()).then_some((kind, name.as_str(), found))
        })
    }

    fn over_time(&self, y: Axis) -> Chart {
        Chart::new(Axis::to(Unit::Microseconds, self.length), y)
    }

    fn dots_by_kind(&self, y: Axis, keep: Keep, value: fn(&Collection) -> Option<f64>) -> Chart {
        let mut chart = self.over_time(y);
        for (colour, name, collections) in self.by_kind() {
            let point = |c: &&Collection| Some((c.start - self.start, value(c)?));
            let mut points = collections.iter().filter_map(point).peekable();
            if points.peek().is_some() {
                chart.dots(colour, keep, points);
                chart.label(colour, name);
            }
        }
        chart
    }

    fn pause_axis(&self) -> Axis {
        Axis::decades(Unit::Microseconds, self.pauses.quantile(0.0), self.pauses.quantile(1.0))
    }

    fn heap(&self) -> String {
        let highest = self.values(|c| c.resident.max(c.heap_before).max(c.heap_after));
        let mut chart = self.over_time(Axis::covering(Unit::Bytes, highest));
        chart.line(2, Keep::Highest, self.series(|c| c.resident));
        chart.label(2, "resident");
        chart.line(1, Keep::Highest, self.series(|c| c.heap_before));
        chart.label(1, "in use before a collection");
        chart.line(0, Keep::Lowest, self.series(|c| c.heap_after));
        chart.label(0, "in use after it");
        chart_panel("Heap size", "A leak shows as a lowest line that keeps rising.", chart)
    }

    fn pauses_over_time(&self) -> String {
        let chart = self.dots_by_kind(self.pause_axis(), Keep::Highest, |c| Some(c.pause));
        chart_panel("Pauses", "Where several fall together, the longest is drawn.", chart)
    }

    fn histogram(&self) -> String {
        let axis = self.pause_axis();
        let mut edges = axis.divide(8);
        edges[0] = 0.0;
        let bins =
            || edges.windows(2).map(|e| (e[0], e[1], self.pauses.between(e[0], e[1]) as f64));
        let mut chart = Chart::new(axis, Axis::covering(Unit::Count, bins().map(|bin| bin.2)));
        for (from, to, count) in bins().filter(|bin| bin.2 > 0.0) {
            let tip = format!("{} from {} to {}", Unit::Count.show(count), time(from), time(to));
            chart.bar((from, to), count, &tip);
        }
        chart_panel("Distribution of pauses", "How many pauses had each length.", chart)
    }

    fn share_over_time(&self) -> String {
        let stretch = self.length / f64::from(STRETCHES);
        let point = |index| {
            let from = f64::from(index) * stretch;
            let share = self.timeline.share(self.start + from, self.start + from + stretch);
            (from + stretch / 2.0, share)
        };
        let mut chart = self.over_time(Axis::to(Unit::Share, 1.0));
        chart.line(0, Keep::Lowest, (0..STRETCHES).map(point));
        let caption = format!("The share of each {} in which it was not stopped.", time(stretch));
        chart_panel("Time left to the program", &caption, chart)
    }

    fn least_share(&self) -> String {
        let axis = Axis::decades(Unit::Microseconds, self.pauses.quantile(1.0) / 2.0, self.length);
        let mut windows = axis.divide(8);
        windows.retain(|&window| window < self.length);
        windows.push(self.length);
        let mut chart = Chart::new(axis, Axis::to(Unit::Share, 1.0));
        chart.line(0, Keep::Lowest, windows.iter().map(|&w| (w, self.timeline.least_share(w))));
        let caption = format!(
            "The program's least share of any stretch that long: {} of 10 ms.",
            Unit::Share.show(self.timeline.least_share(10_000.0))
        );
        chart_panel("The worst stretch", &caption, chart)
    }

    fn pins(&self) -> String {
        let axis = Axis::covering(Unit::Count, self.values(|c| c.pins));
        let chart = self.dots_by_kind(axis, Keep::Highest, |c| Some(c.pins));
        chart_panel("Pins", "Objects that a collection had to leave in place.", chart)
    }

    fn balance(&self) -> String {
        const TITLE: &str = "Work balance";
        let work = &self.process.work;
        if work.is_empty() {
            return panel(TITLE, "Every collection ran on one thread.", "");
        }
        let total: f64 = work.iter().sum();
        let mut table = Table::new(&["worker", "share of the parallel work"]);
        for (index, amount) in work.iter().enumerate().take(WORKERS_SHOWN) {
            table.row(amount / total, &[&index.to_string(), &Unit::Share.show(amount / total)]);
        }
        let chart = self.dots_by_kind(Axis::to(Unit::Share, 1.0), Keep::Lowest, |c| c.balance);
        let caption = "The mean worker against the busiest, in each parallel collection.";
        panel(TITLE, caption, &(chart.finish(TITLE) + &table.finish()))
    }

    fn types(&self) -> String {
        const TITLE: &str = "Largest types";
        let Some(census) = &self.process.census else {
            return panel(TITLE, "The trace holds no census.", "");
        };
        let mut table = Table::new(&["type", "objects", "bytes", "share"]);
        for entry in census.types.iter().take(TYPES_SHOWN) {
            let share = entry.bytes / census.bytes.max(1.0);
            let (objects, bytes) = (Unit::Count.show(entry.objects), Unit::Bytes.show(entry.bytes));
            table.row(share, &[&entry.name, &objects, &bytes, &Unit::Share.show(share)]);
        }
        let (bytes, when) = (Unit::Bytes.show(census.bytes), time(census.time - self.start));
        panel(TITLE, &format!("The largest census: {bytes}, at {when}."), &table.finish())
    }

    fn kinds(&self) -> String {
        let mut table =
            Table::new(&["kind", "count", "total", "median", "99%", "99.9%", "longest"]);
        for (_, name, collections) in self.by_kind() {
            let pauses = Distribution::of(collections);
            let (count, total) = (Unit::Count.show(pauses.count() as f64), time(pauses.total()));
            let [median, p99, p999, longest] =
                [0.5, 0.99, 0.999, 1.0].map(|share| time(pauses.quantile(share)));
            let cells = [name, &count, &total, &median, &p99, &p999, &longest];
            table.row(pauses.total() / self.pauses.total(), &cells);
        }
        panel("Pauses by kind", "A bar is the kind's share of all pause time.", &table.finish())
    }

    fn phases(&self) -> String {
        let all: f64 = self.process.phases.values().map(|phase| phase.total).sum();
        let mut table = Table::new(&["phase", "total", "mean", "longest"]);
        for (&index, phase) in &self.process.phases {
            let [total, mean, longest] =
                [phase.total, phase.total / phase.count, phase.longest].map(time);
            table.row(phase.total / all, &[&self.trace.phases.0[index], &total, &mean, &longest]);
        }
        panel("Phases", "Where the collections spent their time.", &table.finish())
    }
}

fn chart_panel(title: &str, caption: &str, chart: Chart) -> String {
    panel(title, caption, &chart.finish(title))
}
