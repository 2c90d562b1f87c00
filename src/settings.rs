//! The `PINFOLD_*` settings, as people type them.

use std::fmt;
use std::time::Duration;

/// The most workers that a collection uses.
pub const MAX_THREADS: usize = 256;
const SMALLEST_HEAP: usize = 1 << 20;
/// A site that allocates 100 MB gets 800 samples, which measure it to about 3.5%.
pub const PROFILE_EVERY: usize = 128 << 10;

/// What the environment asks for. An empty value is the same as none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Settings {
    /// `PINFOLD_THREADS`: workers in a collection, the collecting thread included.
    pub threads: Option<usize>,
    /// `PINFOLD_MAX_HEAP`: a bound on the collector's resident memory, in bytes.
    pub max_heap: Option<usize>,
    /// `PINFOLD_PAUSE_MS`: the goal for a pause.
    pub pause: Option<Duration>,
    /// `PINFOLD_CHECK`: verify each collection.
    pub check: bool,
    /// `PINFOLD_STRESS`: collect very often, move all that can move, trap or poison what is freed.
    pub stress: bool,
    /// `PINFOLD_STRESS_EVERY`: the same, with this many allocations from one collection to the next.
    pub stress_every: Option<u32>,
    /// `PINFOLD_LOG`: one line a collection on standard error.
    pub log: bool,
    /// `PINFOLD_LEAKS`: under the malloc library, reclaim nothing and report what was lost.
    pub leaks: bool,
    /// `PINFOLD_AUDIT`: under the malloc library, reclaim nothing and report hidden pointers.
    pub audit: bool,
    /// `PINFOLD_STATS`: a summary on standard error at exit.
    pub stats: bool,
    /// `PINFOLD_STOP_ALL`: stop and scan every thread, also in a program built for Boehm.
    pub stop_all: bool,
    /// `PINFOLD_SNAPSHOTS`: keep a thread that answers `pinfold snapshot` at once.
    pub snapshots: bool,
    /// `PINFOLD_PROFILE` names a file.
    pub profile: bool,
    /// `PINFOLD_PROFILE_EVERY`: the mean bytes from one sampled allocation to the next.
    pub profile_every: Option<usize>,
}

/// Why a setting was refused. It displays as what would have been accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// There is no such setting.
    Name,
    /// The value is not a switch.
    Switch,
    /// The value is not a size.
    Size,
    /// The value is not a count of threads.
    Threads,
    /// The value is not a count of allocations.
    Allocations,
    /// The value is not a distance between samples.
    Interval,
    /// The value is not a time.
    Time,
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Refusal::Name => out.write_str(
                "no such setting; there are PINFOLD_THREADS, PINFOLD_MAX_HEAP, PINFOLD_PAUSE_MS, \
                 PINFOLD_CHECK, PINFOLD_STRESS, PINFOLD_STRESS_EVERY, PINFOLD_LOG, PINFOLD_STATS, \
                 PINFOLD_TRACE, PINFOLD_PROFILE, PINFOLD_PROFILE_EVERY, PINFOLD_STOP_ALL, \
                 PINFOLD_SNAPSHOTS, PINFOLD_LEAKS and PINFOLD_AUDIT",
            ),
            Refusal::Switch => out.write_str("expected 1, on, true or yes, or 0, off, false or no"),
            Refusal::Size => {
                out.write_str("expected a size of 1M or more, such as 512M, 0.5G or 536870912")
            }
            Refusal::Threads => write!(out, "expected a whole number from 1 to {MAX_THREADS}"),
            Refusal::Allocations => {
                write!(out, "expected a whole number of allocations from 1 to {}", u32::MAX)
            }
            Refusal::Interval => out.write_str("expected a size from 1 to 1G, such as 64K"),
            Refusal::Time => out.write_str("expected milliseconds above zero, such as 5 or 0.5"),
        }
    }
}

/// Splits off a leading decimal number.
fn number(text: &str) -> Option<(f64, &str)> {
    let digits = text.find(|letter: char| !letter.is_ascii_digit() && letter != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim_start()))
}

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Bytes in `512M`, `512 MiB`, `0.5g` and the like. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Option<usize> {
    let (number, unit) = number(text.trim())?;
    let power = if is_one_of(unit, &["", "b"]) {
        (number.fract() == 0.0).then_some(0)?
    } else {
        let (letter, rest) = unit.split_at_checked(1)?;
        let power = ["k", "m", "g", "t"].iter().position(|unit| is_one_of(letter, &[unit]))?;
        is_one_of(rest, &["", "b", "ib"]).then_some(power + 1)?
    };
    let bytes = number * (1u64 << (10 * power)) as f64;
    (bytes < (1u64 << 63) as f64).then_some(bytes as usize)
}

/// Reads `1`, `on`, `true` and `yes`, or their opposites, in any letter case.
pub fn parse_switch(text: &str) -> Option<bool> {
    let on = is_one_of(text.trim(), &["1", "on", "true", "yes"]);
    (on || is_one_of(text.trim(), &["0", "off", "false", "no"])).then_some(on)
}

fn parse_milliseconds(text: &str) -> Option<Duration> {
    let (number, unit) = number(text)?;
    let time = Duration::try_from_secs_f64(number.min(1e9) / 1000.0).ok()?;
    (is_one_of(unit, &["", "ms"]) && !time.is_zero()).then_some(time)
}

impl Settings {
    /// The mean bytes from one sampled allocation to the next; zero if none is sampled.
    #[allow(dead_code, reason = "the command shares this file")]
    pub fn sample_every(&self) -> usize {
        self.profile_every.unwrap_or(if self.profile { PROFILE_EVERY } else { 0 })
    }

    /// Applies one variable, or leaves all as it is and says why not.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Refusal> {
        let value = value.trim();
        let switch = || parse_switch(value).ok_or(Refusal::Switch);
        match name {
            _ if value.is_empty() => {}
            "PINFOLD_THREADS" => {
                let count = value.parse().ok().filter(|count| (1..=MAX_THREADS).contains(count));
                self.threads = Some(count.ok_or(Refusal::Threads)?);
            }
            "PINFOLD_MAX_HEAP" => {
                let size = parse_size(value).filter(|&size| size >= SMALLEST_HEAP);
                self.max_heap = Some(size.ok_or(Refusal::Size)?);
            }
            "PINFOLD_PAUSE_MS" => {
                self.pause = Some(parse_milliseconds(value).ok_or(Refusal::Time)?);
            }
            "PINFOLD_CHECK" => self.check = switch()?,
            "PINFOLD_STRESS" => self.stress = switch()?,
            "PINFOLD_STRESS_EVERY" => {
                let count = value.parse().ok().filter(|&count| count > 0);
                self.stress_every = Some(count.ok_or(Refusal::Allocations)?);
            }
            "PINFOLD_LOG" => self.log = switch()?,
            "PINFOLD_LEAKS" => self.leaks = switch()?,
            "PINFOLD_AUDIT" => self.audit = switch()?,
            "PINFOLD_STATS" => self.stats = switch()?,
            "PINFOLD_SNAPSHOTS" => self.snapshots = switch()?,
            "PINFOLD_STOP_ALL" => self.stop_all = switch()?,
            "PINFOLD_PROFILE" => self.profile = true,
            "PINFOLD_PROFILE_EVERY" => {
                let size = parse_size(value).filter(|size| (1..=1 << 30).contains(size));
                self.profile_every = Some(size.ok_or(Refusal::Interval)?);
            }
            // A path, and the command's channel to the library: their readers take them as they
            // are.
            "PINFOLD_TRACE" | "PINFOLD_RUN" => {}
            _ => return Err(Refusal::Name),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for text in ["512M", "512m", "512MB", "512 MiB", "0.5G", "536870912", " 524288k\r"] {
            assert_eq!(parse_size(text), Some(512 << 20), "{text}");
        }
        for text in ["", "M", "-1", "1.5", "1e9", "1,5G", "5MM", "5é", "99999999999T", "nan"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn a_refused_value_changes_nothing() {
        let mut settings = Settings::default();
        assert_eq!(settings.set("PINFOLD_LOG", "Yes"), Ok(()));
        assert_eq!(settings.set("PINFOLD_PAUSE_MS", "0.5 ms"), Ok(()));
        let before = settings;
        assert_eq!(settings.set("PINFOLD_LOG", "2"), Err(Refusal::Switch));
        assert_eq!(settings.set("PINFOLD_THREADS", "0"), Err(Refusal::Threads));
        assert_eq!(settings.set("PINFOLD_MAX_HEAP", "512"), Err(Refusal::Size));
        assert_eq!(settings.set("PINFOLD_PAUSE_MS", "0"), Err(Refusal::Time));
        assert_eq!(settings.set("PINFOLD_STRESS_EVERY", "0"), Err(Refusal::Allocations));
        assert_eq!(settings.set("PINFOLD_LGO", "1"), Err(Refusal::Name));
        assert_eq!(settings.set("PINFOLD_THREADS", ""), Ok(()));
        assert_eq!(settings, before);
        assert_eq!((settings.log, settings.pause), (true, Some(Duration::from_micros(500))));
    }
}
