//! Statistics of pauses: their distribution, and the time that they leave to the program.

use super::trace::Collection;

/// The lengths of some pauses, shortest first.
pub struct Distribution(Vec<f64>);

impl Distribution {
    pub fn of<'a>(collections: impl IntoIterator<Item = &'a Collection>) -> Self {
        let mut pauses: Vec<f64> = collections.into_iter().map(|c| c.pause).collect();
        pauses.sort_by(f64::total_cmp);
        Distribution(pauses)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn total(&self) -> f64 {
        self.0.iter().sum()
    }

    /// The shortest pause that at least `share` of all pauses do not exceed.
    pub fn quantile(&self, share: f64) -> f64 {
        let rank = (share * self.0.len() as f64).ceil() as usize;
        self.0.get(rank.saturating_sub(1)).copied().unwrap_or(0.0)
    }

    /// How many are at least `low`, and less than `high`.
    pub fn between(&self, low: f64, high: f64) -> usize {
        self.0.partition_point(|&p| p < high) - self.0.partition_point(|&p| p < low)
    }
}

struct Stop {
    start: f64,
    end: f64,
    /// The length of all earlier stops.
    earlier: f64,
}

/// When the program was stopped.
pub struct Timeline {
    stops: Vec<Stop>,
    start: f64,
    end: f64,
}

impl Timeline {
    /// `collections` are in order of their start.
    pub fn new(collections: &[Collection], (start, end): (f64, f64)) -> Self {
        let mut stops: Vec<Stop> = Vec::new();
        for collection in collections {
            let (free_from, earlier) =
                stops.last().map_or((start, 0.0), |s| (s.end, s.earlier + s.end - s.start));
            let start = collection.start.max(free_from);
            let end = start.max(collection.start + collection.pause);
            stops.push(Stop { start, end, earlier });
        }
        Timeline { stops, start, end }
    }

    fn stopped_before(&self, time: f64) -> f64 {
        let begun = &self.stops[..self.stops.partition_point(|stop| stop.start < time)];
        begun.last().map_or(0.0, |stop| stop.earlier + stop.end.min(time) - stop.start)
    }

    /// The share of the time between `from` and `to` in which the program ran.
    pub fn share(&self, from: f64, to: f64) -> f64 {
        if to <= from {
            return 1.0;
        }
        let stopped = self.stopped_before(to) - self.stopped_before(from);
        (1.0 - stopped / (to - from)).clamp(0.0, 1.0)
    }

    /// The least share of any stretch of length `window`. A worst stretch can be slid until it
    /// begins with a stop or ends with the run, so only those are tried.
    pub fn least_share(&self, window: f64) -> f64 {
        let latest = (self.end - window).max(self.start);
        let starts = self.stops.iter().map(|stop| stop.start.min(latest));
        starts.map(|from| self.share(from, self.end.min(from + window))).fold(1.0, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pause(start: f64, pause: f64) -> Collection {
        Collection { start, pause, ..Collection::default() }
    }

    #[test]
    fn quantiles_are_by_nearest_rank() {
        let collections: Vec<_> = (1..=200).rev().map(|n| pause(0.0, f64::from(n))).collect();
        let pauses = Distribution::of(&collections);
        assert_eq!([0.0, 0.5, 0.99, 1.0].map(|q| pauses.quantile(q)), [1.0, 100.0, 198.0, 200.0]);
        assert_eq!(pauses.between(10.0, 20.0), 10);
    }

    #[test]
    fn the_least_share_is_that_of_the_worst_window() {
        let collections = [pause(10.0, 4.0), pause(16.0, 4.0), pause(95.0, 5.0)];
        let timeline = Timeline::new(&collections, (0.0, 100.0));
        for (window, share) in [(5.0, 0.0), (10.0, 0.2), (20.0, 0.6), (100.0, 0.87), (1e3, 0.87)] {
            assert!((timeline.least_share(window) - share).abs() < 1e-9, "{window}");
        }
    }
}
