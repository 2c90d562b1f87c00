//! Reads a trace into what each process did. docs/command.md describes the events.
//!
//! Times are microseconds, as in the file.

use super::json::{self, Fields, Reader, Value};
use super::sites::{MOST_SITES, Site};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

/// The newest format that this reader understands.
const VERSION: f64 = 1.0;
/// Kinds and phases past this many share one name, so that no file makes a large page.
const NAME_LIMIT: usize = 24;

#[derive(Debug, PartialEq)]
pub enum Error {
    Empty,
    NotATrace,
    ForeignTrace,
    Version(f64),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("is not a pinfold trace")?;
        match self {
            Error::Empty => f.write_str(": it is empty"),
            Error::NotATrace => f.write_str("; `pinfold run --trace FILE` writes one"),
            Error::ForeignTrace => f.write_str(": it has no pinfold_trace event"),
            Error::Version(found) => {
                write!(f, " of version {VERSION}, which this pinfold reads, but of version {found}")
            }
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    pub processes: BTreeMap<u64, Process>,
    /// The names that [`Collection::kind`] indexes.
    pub kinds: Names,
    /// The names that [`Process::phases`] is keyed by.
    pub phases: Names,
    /// Lines that held no readable event.
    pub damaged: usize,
    pub cut_short: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Process {
    pub name: String,
    /// From the first event to the end of the last.
    pub span: Option<(f64, f64)>,
    /// In order of their start.
    pub collections: Vec<Collection>,
    pub phases: BTreeMap<usize, Phase>,
    /// What each worker did in the collections that had more than one.
    pub work: Vec<f64>,
    /// The census that found the most bytes.
    pub census: Option<Census>,
    pub sites: Vec<Site>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Collection {
    pub kind: usize,
    pub start: f64,
    pub pause: f64,
    pub heap_before: f64,
    pub heap_after: f64,
    pub resident: f64,
    pub copied: f64,
    pub pins: f64,
    /// The first release wrote none of these four.
    pub kept: Option<f64>,
    pub in_place: bool,
    pub fixed: f64,
    pub finalizers_waiting: f64,
    /// The mean worker's work over the busiest one's, if there were several.
    pub balance: Option<f64>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Phase {
    pub count: f64,
    pub total: f64,
    pub longest: f64,
}

#[derive(Debug, PartialEq)]
pub struct Census {
    pub time: f64,
    pub bytes: f64,
    /// Largest first.
    pub types: Vec<TypeTotal>,
}

#[derive(Debug, PartialEq)]
pub struct TypeTotal {
    pub name: String,
    pub objects: f64,
    pub bytes: f64,
}

#[derive(Debug, Default, PartialEq)]
pub struct Names(pub Vec<String>);

impl Names {
    fn index(&mut self, name: &str) -> usize {
        if let Some(index) = self.0.iter().position(|known| known == name) {
            return index;
        }
        if self.0.len() <= NAME_LIMIT {
            self.0.push(if self.0.len() < NAME_LIMIT { name } else { "others" }.to_owned());
        }
        self.0.len() - 1
    }
}

pub fn read(bytes: &[u8]) -> Result<Trace, Error> {
    let text = without_byte_order_mark(bytes);
    let text = String::from_utf8_lossy(&text);
    let text = json::mended(&text);
    let mut reader = Reader::new(text.as_bytes());
    reader.peek().ok_or(Error::Empty)?;
    find_events(&mut reader).ok_or(Error::NotATrace)?;

    let mut trace = Trace::default();
    let mut versioned = false;
    loop {
        while reader.eat(b',') {}
        let next = reader.peek();
        let mut after = reader.clone();
        if next == Some(b']') {
            break;
        } else if let Some(event) = after.value() {
            reader = after;
            if event.text("name") == Some("pinfold_trace") {
                check_version(&event)?;
                versioned = true;
            } else if trace.add(&event).is_none() {
                trace.damaged += 1;
            }
        } else if reader.skip_line() && reader.peek().is_some() {
            // One process died in the middle of a write, and another went on.
            trace.damaged += 1;
        } else {
            trace.cut_short = true;
            break;
        }
    }
    if !versioned {
        return Err(if trace.processes.is_empty() {
            Error::NotATrace
        } else {
            Error::ForeignTrace
        });
    }
    for process in trace.processes.values_mut() {
        process.collections.sort_by(|a, b| a.start.total_cmp(&b.start));
    }
    Ok(trace)
}

/// Editors that add a byte-order mark write UTF-8 or UTF-16.
fn without_byte_order_mark(bytes: &[u8]) -> Cow<'_, [u8]> {
    let (unit, rest): (fn([u8; 2]) -> u16, _) = match bytes {
        [0xff, 0xfe, rest @ ..] => (u16::from_le_bytes, rest),
        [0xfe, 0xff, rest @ ..] => (u16::from_be_bytes, rest),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => return Cow::Borrowed(rest),
    };
    let units: Vec<u16> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    Cow::Owned(String::from_utf16_lossy(&units).into_bytes())
}

/// Steps into the array of events, which a viewer that saved the trace again wraps in an object.
fn find_events(reader: &mut Reader) -> Option<()> {
    if reader.eat(b'{') {
        while reader.key()? != "traceEvents" {
            reader.value()?;
            reader.eat(b',');
        }
    }
    reader.eat(b'[').then_some(())
}

fn check_version(event: &Value) -> Result<(), Error> {
    match event.get("args").and_then(|args| args.quantity("version")) {
        Some(VERSION) => Ok(()),
        Some(other) => Err(Error::Version(other)),
        None => Err(Error::NotATrace),
    }
}

impl Trace {
    /// Gives `None` for an event that lacks a field. Events of unknown kinds are passed over.
    fn add(&mut self, event: &Value) -> Option<()> {
        let name = event.text("name")?;
        let process = self.processes.entry(event.quantity("pid")? as u64).or_default();
        if event.text("ph")? == "M" {
            if name == "process_name" {
                process.name = event.get("args")?.text("name")?.to_owned();
            }
            return Some(());
        }
        let start = event.quantity("ts")?;
        let duration = event.get("dur").map_or(Some(0.0), Value::as_quantity)?;
        let (first, last) = process.span.unwrap_or((start, start));
        process.span = Some((first.min(start), last.max(start + duration)));
        match event.text("cat") {
            Some("collection") => {
                let args = event.get("args")?;
                let collection = Collection {
                    kind: self.kinds.index(name),
                    start,
                    pause: duration,
                    heap_before: args.quantity("heap_before")?,
                    heap_after: args.quantity("heap_after")?,
                    resident: args.quantity("resident")?,
                    copied: args.quantity("copied")?,
                    pins: args.quantity("pins")?,
                    kept: args.quantity("kept"),
                    in_place: args.quantity("in_place") == Some(1.0),
                    fixed: args.quantity("fixed").unwrap_or(0.0),
                    finalizers_waiting: args.quantity("finalizers_waiting").unwrap_or(0.0),
                    balance: process.add_work(args.items("work")?),
                };
                process.collections.push(collection);
            }
            Some("phase") => {
                let phase = process.phases.entry(self.phases.index(name)).or_default();
                phase.count += 1.0;
                phase.total += duration;
                phase.longest = phase.longest.max(duration);
            }
            Some("site") => process.add_site(event.get("args")?)?,
            Some("census") => process.add_census(start, event.get("args")?)?,
            _ => {}
        }
        Some(())
    }
}

impl Process {
    /// Gives the collection's balance.
    fn add_work(&mut self, work: &[Value]) -> Option<f64> {
        let amounts = || work.iter().map(|amount| amount.as_quantity().unwrap_or(0.0));
        let busiest = amounts().fold(0.0, f64::max);
        if work.len() < 2 || busiest == 0.0 {
            return None;
        }
        self.work.resize(self.work.len().max(work.len()), 0.0);
        self.work.iter_mut().zip(amounts()).for_each(|(total, amount)| *total += amount);
        Some(amounts().sum::<f64>() / work.len() as f64 / busiest)
    }

    fn add_site(&mut self, args: &Value) -> Option<()> {
        let functions = args.items("functions")?.iter().map(|name| name.as_str().map(Into::into));
        let site = Site {
            functions: functions.collect::<Option<_>>()?,
            type_name: args.text("type")?.to_owned(),
            allocated: args.quantity("allocated")?,
            in_use: args.quantity("in_use")?,
        };
        self.sites.extend((self.sites.len() < MOST_SITES).then_some(site));
        Some(())
    }

    fn add_census(&mut self, time: f64, args: &Value) -> Option<()> {
        let bytes = args.quantity("bytes")?;
        if self.census.as_ref().is_some_and(|largest| largest.bytes > bytes) {
            return Some(());
        }
        let total = |entry: &Value| {
            Some(TypeTotal {
                name: entry.text("name")?.to_owned(),
                objects: entry.quantity("objects")?,
                bytes: entry.quantity("bytes")?,
            })
        };
        let mut types = args.items("types")?.iter().map(total).collect::<Option<Vec<_>>>()?;
        types.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
        self.census = Some(Census { time, bytes, types });
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = r#"{"name":"pinfold_trace","ph":"M","pid":0,"args":{"version":1}}"#;

    fn minor(start: u32) -> String {
        format!(
            r#"{{"name":"minor","cat":"collection","ph":"X","pid":7,"ts":{start},"dur":5,{}{}"#,
            r#""args":{"heap_before":9,"heap_after":3,"resident":12,"#,
            r#""copied":2,"pins":1,"work":[4,2]}}"#
        )
    }

    fn sample() -> String {
        format!("[{HEADER},\n{},\n{}\n]\n", minor(100), minor(20))
    }

    #[test]
    fn collections_are_sorted_and_their_work_is_summed() {
        let trace = read(sample().as_bytes()).unwrap();
        let process = &trace.processes[&7];
        assert_eq!(process.span, Some((20.0, 105.0)));
        assert_eq!(process.work, [8.0, 4.0]);
        let first = &process.collections[0];
        assert_eq!((first.start, first.balance), (20.0, Some(0.75)));
        assert_eq!((trace.damaged, trace.cut_short), (0, false));
    }

    #[test]
    fn a_cut_anywhere_after_the_header_keeps_the_whole_events() {
        let sample = sample();
        for end in HEADER.len() + 1..sample.len() - 1 {
            let trace = read(&sample.as_bytes()[..end]).unwrap();
            let kept: usize = trace.processes.values().map(|p| p.collections.len()).sum();
            assert_eq!(kept, sample[..end].matches("]}}").count(), "{end}");
            assert_eq!((trace.damaged, trace.cut_short), (0, true), "{end}");
        }
    }

    #[test]
    fn reading_goes_on_after_a_torn_event() {
        let whole = minor(1);
        for end in 1..whole.len() {
            let text = format!("[{HEADER},\n{},\n{},\n{}\n]", &whole[..end], minor(2), minor(3));
            let trace = read(text.as_bytes()).unwrap();
            assert_eq!((trace.damaged, trace.processes[&7].collections.len()), (1, 2), "{end}");
        }
    }

    #[test]
    fn a_trace_saved_again_reads_the_same() {
        let sample = sample();
        let marked = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
        let wrapped = format!(r#"{{"displayTimeUnit": "ns", "traceEvents": {sample}, "x": 1}}"#);
        let copies: [Vec<u8>; 4] = [
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.into_bytes(),
            wrapped.into_bytes(),
        ];
        for copy in copies {
            assert_eq!(read(&copy), read(sample.as_bytes()));
        }
    }

    #[test]
    fn a_name_that_is_not_strict_json_costs_no_event() {
        let start = format!(r#"[{HEADER},{{"name":"process_name","ph":"M","pid":7,"args":"#);
        let end = format!("}},{}]", minor(1));
        let text = [start.as_bytes(), b"{\"name\":\"a\t\xff\\ud800\"}", end.as_bytes()].concat();
        let process = &read(&text).unwrap().processes[&7];
        assert_eq!((&*process.name, process.collections.len()), ("a\t\u{fffd}\u{fffd}", 1));
    }

    #[test]
    fn other_files_are_told_apart() {
        let error = |text: &str| read(text.as_bytes()).unwrap_err();
        assert_eq!(error(" \n"), Error::Empty);
        assert_eq!(error("\x7fELF"), Error::NotATrace);
        assert_eq!(error("[package]\nname = 1"), Error::NotATrace);
        assert_eq!(error(r#"{"a": [1]}"#), Error::NotATrace);
        assert_eq!(error(&format!("[{}]", minor(1))), Error::ForeignTrace);
        assert_eq!(error(&sample().replace(r#"version":1"#, r#"version":2"#)), Error::Version(2.0));
    }
}
