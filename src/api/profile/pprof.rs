//! pprof's format: the message `Profile` of its `profile.proto`, whose field numbers these are.
//!
//! It is left uncompressed, which pprof reads too. A library for protocol buffers would call
//! `malloc`, and writing takes only the two encodings below.

use super::names::{Frame, Names};
use crate::mutator::samples::{Row, hash_text};
use crate::os::meta::{List, Map, mix};
use crate::os::print::Text;
use std::time::{SystemTime, UNIX_EPOCH};

const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const FUNCTION: u64 = 5;
const STRING_TABLE: u64 = 6;
const TIME_NANOS: u64 = 9;
const PERIOD_TYPE: u64 = 11;
const PERIOD: u64 = 12;
const DEFAULT_SAMPLE_TYPE: u64 = 14;

#[derive(Default)]
struct Message(List<u8>);

impl Message {
    /// One whose fields are numbers, and are numbered from 1.
    fn of(numbers: &[u64]) -> Message {
        let mut message = Message::default();
        (1..).zip(numbers).for_each(|(field, &number)| message.number(field, number));
        message
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    fn number(&mut self, field: u64, number: u64) {
        self.varint(field << 3);
        self.varint(number);
    }

    fn nested(&mut self, field: u64, inner: &Message) {
        self.varint(field << 3 | 2);
        self.varint(inner.0.len() as u64);
        self.0.extend_from_slice(&inner.0);
    }
}

/// The tables are by hash, and give ids. An entry is written where it is first needed.
#[derive(Default)]
struct Profile {
    message: Message,
    strings: Map<u64, u64>,
    functions: Map<u64, u64>,
    locations: Map<u64, u64>,
}

/// A string must be UTF-8. Other bytes, and control characters, are spelt out as `\x0a`.
fn printable(text: &[u8]) -> Message {
    let mut out = List::default();
    for chunk in text.utf8_chunks() {
        let valid = chunk.valid().bytes().map(|byte| (byte, !byte.is_ascii_control()));
        for (byte, is_plain) in valid.chain(chunk.invalid().iter().map(|&byte| (byte, false))) {
            match is_plain {
                true => out.push(byte),
                false => {
                    out.extend_from_slice(Text::<8>::new(format_args!("\\x{byte:02x}")).as_bytes())
                }
            }
        }
    }
    Message(out)
}

impl Profile {
    fn string(&mut self, text: &[u8]) -> u64 {
        let next = self.strings.len() as u64;
        *self.strings.entry(hash_text(1, text)).or_insert_with(|| {
            self.message.nested(STRING_TABLE, &printable(text));
            next
        })
    }

    fn value_type(&mut self, field: u64, name: &str, unit: &str) {
        let strings = [name, unit].map(|text| self.string(text.as_bytes()));
        self.message.nested(field, &Message::of(&strings));
    }

    fn function(&mut self, frame: Frame) -> u64 {
        let (name, file) = (self.string(frame.function), self.string(frame.file));
        // pprof demangles a name that is the same as the linker's, and prunes one that looks like C++.
        let linker_name = if frame.address == 0 { 0 } else { name };
        let next = self.functions.len() as u64 + 1;
        *self.functions.entry(name << 32 | file).or_insert_with(|| {
            self.message.nested(FUNCTION, &Message::of(&[next, name, linker_name, file]));
            next
        })
    }

    fn location(&mut self, frame: Frame) -> u64 {
        let key = match frame.address {
            0 => mix(self.function(frame) << 32 | u64::from(frame.line)) | 1 << 63,
            address => address as u64,
        };
        if let Some(&id) = self.locations.get(&key) {
            return id;
        }
        let id = self.locations.len() as u64 + 1;
        let mapping = frame.module.map_or(0, |index| index as u64 + 1);
        let mut location = Message::of(&[id, mapping, frame.address as u64]);
        location.nested(4, &Message::of(&[self.function(frame), frame.line.into()]));
        self.message.nested(LOCATION, &location);
        self.locations.insert(key, id);
        id
    }

    fn sample(&mut self, names: &Names, &Row { site, allocated, in_use }: &Row) {
        let (mut sample, mut stack, mut values) = <(Message, Message, Message)>::default();
        names.frames(site).for_each(|frame| stack.varint(self.location(frame)));
        for value in [allocated.objects(), allocated.bytes, in_use.objects(), in_use.bytes] {
            values.varint(value);
        }
        sample.nested(1, &stack);
        sample.nested(2, &values);
        sample.nested(3, &Message::of(&[self.string(b"type"), self.string(site.label)]));
        if let Some(name) = site.region {
            sample.nested(3, &Message::of(&[self.string(b"region"), self.string(name)]));
        }
        self.message.nested(SAMPLE, &sample);
    }
}

/// `every` is the mean number of bytes from one sample to the next.
pub fn encode(rows: &[Row], every: usize) -> List<u8> {
    let (names, mut profile) = (Names::of(rows), Profile::default());
    profile.string(b"");
    profile.value_type(SAMPLE_TYPE, "alloc_objects", "count");
    profile.value_type(SAMPLE_TYPE, "alloc_space", "bytes");
    profile.value_type(SAMPLE_TYPE, "inuse_objects", "count");
    profile.value_type(SAMPLE_TYPE, "inuse_space", "bytes");
    profile.value_type(PERIOD_TYPE, "space", "bytes");
    let (default, now) = (profile.string(b"inuse_space"), SystemTime::now());
    profile.message.number(DEFAULT_SAMPLE_TYPE, default);
    profile.message.number(PERIOD, every as u64);
    let since_epoch = now.duration_since(UNIX_EPOCH).unwrap_or_default();
    profile.message.number(TIME_NANOS, since_epoch.as_nanos() as u64);
    for (id, module) in (1..).zip(names.modules.iter()) {
        let (start, end) = (module.range.start.0 as u64, module.range.end.0 as u64);
        let path = profile.string(names.path(module));
        // The last says that its functions have their names already.
        profile.message.nested(MAPPING, &Message::of(&[id, start, end, 0, path, 0, 1]));
    }
    let counted = rows.iter().filter(|row| row.allocated.bytes + row.in_use.bytes > 0);
    counted.for_each(|row| profile.sample(&names, row));
    profile.message.0
}
