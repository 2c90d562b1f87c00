//! What goes into the trace, and when.
//!
//! A census walks the heap with the world stopped, and a report shows only the largest. So one is
//! taken only once the heap has grown by a quarter, which bounds their cost in all to a few walks
//! of the largest heap; and only where a pause of that length is no surprise.

use super::events::Events;
use super::trace_file::TraceFile;
use crate::api::enter;
use crate::api::profile::names::Names;
use crate::collect::hooks::Hooks;
use crate::collect::inspect::census;
use crate::collect::plan::PauseKind;
use crate::collect::record::Record;
use crate::os::file::{Path, program_name};
use crate::os::print::{Escaped, say};
use crate::os::sync::Relaxed;
use crate::os::{self, meta};
use crate::policy::{Collector, Turn};
use parking_lot::Mutex;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// Up to this size a heap is walked after any kind of collection.
const SMALL_HEAP: usize = 8 << 20;
const TYPES_WRITTEN: usize = 16;
/// So many of those that allocated most, and as many again that have most in use.
const SITES_WRITTEN: usize = 12;
/// How long an exit waits for a collection, which may be the very one that is exiting.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

static TRACE: OnceLock<&Trace> = OnceLock::new();

struct Trace {
    /// Taken only under the collector's lock. It is therefore never contended, so nobody parks on
    /// it, and neither a stopped thread nor one lost in a `fork` can hold it.
    writer: Mutex<Writer>,
    census_wanted: AtomicBool,
}

struct Writer {
    file: TraceFile,
    /// The process that the file was last told of.
    process: u32,
    exiting: bool,
    /// Bytes in use after the last collection, and how many would call for another census.
    in_use: usize,
    next_census: usize,
}

#[inline(never)]
pub fn start(collector: &'static Collector, path: &[u8], replace: bool) {
    let Some(path) = Path::new(path) else {
        return say!("ignoring PINFOLD_TRACE={}: the path is too long", Escaped(path));
    };
    let file = TraceFile::new(path, replace);
    let mut writer = Writer { file, process: 0, exiting: false, in_use: 0, next_census: 0 };
    writer.write(os::now(), |_| {});
    let trace = Trace { writer: Mutex::new(writer), census_wanted: AtomicBool::new(false) };
    let trace = {
        let _critical = enter().1.enter();
        *TRACE.get_or_init(|| meta::leak(trace))
    };
    collector.runtime.hooks.add(trace);
}

pub fn finish(collector: &'static Collector) {
    let Some(trace) = TRACE.get() else { return };
    collector.take_turn(enter().1, Some(EXIT_PATIENCE), |turn| {
        let mut writer = trace.writer.lock();
        // A forked child that never collected stays out of the trace.
        if writer.process == std::process::id() {
            writer.take_census_if_grown(turn);
            writer.write_sites(collector);
            writer.exiting = true;
            let now = os::now();
            writer.write(now, |events| events.instant("exit", now));
        }
    });
}

impl Hooks for Trace {
    fn collected(&self, record: &Record) {
        let mut writer = self.writer.lock();
        writer.write(record.start, |events| events.collection(record));
        writer.in_use = record.after;
        let affordable = record.kind == PauseKind::Major || record.after <= SMALL_HEAP;
        self.census_wanted.set(affordable && writer.has_grown());
    }

    fn released(&self) {
        if self.census_wanted.get() {
            self.census_wanted.set(false);
            let (collector, me) = enter();
            collector.take_turn(me, Some(Duration::ZERO), |turn| {
                self.writer.lock().take_census_if_grown(turn)
            });
        }
    }
}

impl Writer {
    /// Writes what `add` adds, after introducing the process as of `time` if it is new.
    #[inline(never)]
    fn write(&mut self, time: u64, add: impl FnOnce(&mut Events)) {
        let process = std::process::id();
        let mut events = Events::new(process);
        if self.process != process {
            (self.process, self.next_census) = (process, 0);
            self.file.reopen();
            events.start(program_name(), time);
        }
        add(&mut events);
        self.file.append(events.as_bytes());
        // Other threads, and later destructors, may still collect.
        if self.exiting {
            self.file.close();
        }
    }

    fn write_sites(&mut self, collector: &Collector) {
        let (rows, now) = (collector.world().samples.rows(), os::now());
        for site in Names::of(&rows).largest(&rows, SITES_WRITTEN) {
            self.write(now, |events| events.site(now, &site));
        }
    }

    fn has_grown(&self) -> bool {
        self.in_use >= self.next_census
    }

    fn take_census_if_grown(&mut self, turn: &mut Turn) {
        if !self.has_grown() {
            return;
        }
        let start = os::now();
        let rows = turn.inspect(|pause| census::allocated(pause.heap()));
        let (end, bytes) = (os::now(), rows.iter().map(|row| row.bytes).sum());
        let types = rows.iter().map(|row| (row.label.name().to_bytes(), row.objects, row.bytes));
        self.write(start, |events| events.census((start, end), bytes, types.take(TYPES_WRITTEN)));
        self.next_census = self.in_use + self.in_use / 4 + 1;
    }
}
