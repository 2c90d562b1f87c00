//! The text of the trace's events. docs/command.md describes them.

use crate::api::profile::names::Summary;
use crate::collect::record::{Phase, Record};
use crate::os::print::Text;
use std::fmt::{self, Display, Write};

/// A collection with every worker busy takes about half of this.
const CAPACITY: usize = 6 << 10;
/// A longer name is cut.
const LONGEST_NAME: usize = 200;
/// The most that one type adds to a census, with the brackets that follow it.
const LONGEST_TYPE: usize = 6 * LONGEST_NAME + 100;

/// Some events of one process, to be written at once.
pub struct Events {
    text: Text<CAPACITY>,
    process: u32,
}

impl Events {
    pub fn new(process: u32) -> Events {
        Events { text: Text::default(), process }
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.text.as_bytes()
    }

    pub fn start(&mut self, name: &[u8], time: u64) {
        self.open("M", "", "process_name", time);
        self.put(format_args!(r#","args":{{"name":{}}}}}"#, Quoted(name)));
        self.instant("start", time);
    }

    pub fn instant(&mut self, name: &str, time: u64) {
        self.open("i", "process", name, time);
        self.put(format_args!(r#","s":"p"}}"#));
    }

    pub fn collection(&mut self, record: &Record) {
        let Record { start, pause, before, after, resident, copied, pins, .. } = *record;
        self.counter("heap in use", start, before);
        self.open_span("collection", record.kind.name(), start, pause);
        self.put(format_args!(r#","args":{{"heap_before":{before},"heap_after":{after}"#));
        self.put(format_args!(r#","resident":{resident},"copied":{copied},"pins":{pins}"#));
        let Record { young, kept, in_place, due_finalizers, .. } = *record;
        let stopping = record.phases[Phase::Stop as usize];
        let fixed = Microseconds(stopping + record.fixed.roots_ns + record.fixed.untyped_ns);
        self.put(format_args!(
            r#","young":{young},"kept":{kept},"in_place":{}"#,
            u8::from(in_place)
        ));
        self.put(format_args!(r#","fixed":{fixed},"finalizers_waiting":{due_finalizers}"#));
        self.put(format_args!(r#","work":[{}"#, record.work[0]));
        let last_worker = record.work.iter().rposition(|&words| words > 0).unwrap_or(0);
        for words in &record.work[1..=last_worker] {
            self.put(format_args!(",{words}"));
        }
        self.put(format_args!("]}}}}"));

        let mut time = start;
        for (phase, length) in Phase::ALL.into_iter().zip(record.phases) {
            if length > 0 {
                self.open_span("phase", phase.name(), time, length);
                self.put(format_args!("}}"));
            }
            time += length;
        }
        self.counter("heap in use", start + pause, after);
        self.counter("resident", start + pause, resident);
    }

    /// `types` are names with their objects and bytes, largest first. Those that do not fit are
    /// left out.
    pub fn census<'a>(
        &mut self,
        (start, end): (u64, u64),
        bytes: usize,
        types: impl Iterator<Item = (&'a [u8], usize, usize)>,
    ) {
        self.open_span("census", "census", start, end - start);
        self.put(format_args!(r#","args":{{"bytes":{bytes},"types":["#));
        for (index, (name, objects, bytes)) in types.enumerate() {
            if self.as_bytes().len() + LONGEST_TYPE >= CAPACITY {
                break;
            }
            let (comma, name) = (if index > 0 { "," } else { "" }, Quoted(name));
            self.put(format_args!(
                r#"{comma}{{"name":{name},"objects":{objects},"bytes":{bytes}}}"#
            ));
        }
        self.put(format_args!("]}}}}"));
    }

    pub fn site(&mut self, time: u64, site: &Summary) {
        let (allocated, in_use) = (site.allocated.bytes, site.in_use.bytes);
        self.open("i", "site", "site", time);
        self.put(format_args!(r#","s":"p","args":{{"allocated":{allocated},"in_use":{in_use}"#));
        self.put(format_args!(r#","type":{},"functions":["#, Quoted(site.label)));
        for (index, name) in site.functions.iter().filter(|name| !name.is_empty()).enumerate() {
            // With room for the longest name, and the brackets.
            if self.as_bytes().len() + LONGEST_TYPE < CAPACITY {
                self.put(format_args!("{}{}", if index > 0 { "," } else { "" }, Quoted(name)));
            }
        }
        self.put(format_args!("]}}}}"));
    }

    fn counter(&mut self, name: &str, time: u64, bytes: usize) {
        self.open("C", "heap", name, time);
        self.put(format_args!(r#","args":{{"bytes":{bytes}}}}}"#));
    }

    fn open_span(&mut self, category: &str, name: &str, start: u64, length: u64) {
        self.open("X", category, name, start);
        self.put(format_args!(r#","dur":{}"#, Microseconds(length)));
    }

    /// A pause stops every thread, so all of a process's events share one track.
    fn open(&mut self, form: &str, category: &str, name: &str, time: u64) {
        let (id, time) = (self.process, Microseconds(time));
        self.put(format_args!(",\n{{\"name\":\"{name}\",\"cat\":\"{category}\",\"ph\":\"{form}\""));
        self.put(format_args!(r#","pid":{id},"tid":{id},"ts":{time}"#));
    }

    fn put(&mut self, text: fmt::Arguments) {
        let _ = self.text.write_fmt(text);
    }
}

/// Of nanoseconds, exactly.
struct Microseconds(u64);

impl Display for Microseconds {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

/// Any bytes, as a JSON string.
struct Quoted<'a>(&'a [u8]);

impl Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_char('"')?;
        for chunk in self.0[..self.0.len().min(LONGEST_NAME)].utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter {
                    '"' | '\\' | ..' ' => write!(out, "\\u{:04x}", u32::from(letter))?,
                    _ => out.write_char(letter)?,
                }
            }
            if !chunk.invalid().is_empty() {
                out.write_char(char::REPLACEMENT_CHARACTER)?;
            }
        }
        out.write_char('"')
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::collect::record::WORKERS_SHOWN;

    #[test]
    fn the_longest_events_are_not_cut() {
        let (name, huge) = ([1; 1000], u64::MAX / 8);
        let work = [usize::MAX; WORKERS_SHOWN];
        let mut events = Events::new(u32::MAX);
        events.start(&name, huge);
        events.collection(&Record { pause: huge, phases: [huge; 6], work, ..Record::begin() });
        assert!(events.as_bytes().ends_with(br#"{"bytes":0}}"#));

        let mut events = Events::new(u32::MAX);
        events.census((0, huge), 1, std::iter::repeat_n((&name[..], usize::MAX, usize::MAX), 99));
        assert!(events.as_bytes().ends_with(b"}]}}"));
    }

    #[test]
    fn any_bytes_make_a_json_string() {
        assert_eq!(Quoted(b"a\"\n\xff\xc3\xa9").to_string(), "\"a\\u0022\\u000a\u{fffd}é\"");
    }
}
