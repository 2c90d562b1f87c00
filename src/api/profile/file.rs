//! The file that `PINFOLD_PROFILE` asks for. It is written at exit, and now and then after a
//! collection, so that a process which is killed leaves one too.

use super::pprof;
use crate::api::enter;
use crate::collect::hooks::Hooks;
use crate::os::file::Path;
use crate::os::meta::{self, List};
use crate::os::print::{Escaped, Text, say};
use crate::os::sync::Relaxed;
use crate::os::{self, whole_file};
use crate::policy::Collector;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// The least time between two writes, and the same as a multiple of what one takes.
const INTERVAL_NS: u64 = 2_000_000_000;
const INTERVAL_IN_WRITES: u64 = 200;
/// How long an exit waits for a collection, which may be the very one that is exiting.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

struct Output {
    /// Each process adds a dot and its id.
    stem: &'static [u8],
    due: AtomicU64,
    has_complained: AtomicBool,
}

static OUTPUT: OnceLock<&Output> = OnceLock::new();

/// The caller holds the collector's lock.
#[inline(never)]
pub fn start(collector: &'static Collector, path: &[u8]) {
    let Some(path) = Path::new(path) else {
        return say!("ignoring PINFOLD_PROFILE={}: the path is too long", Escaped(path));
    };
    let output = Output {
        stem: path.as_c_str().to_bytes().iter().copied().collect::<List<u8>>().leak(),
        due: AtomicU64::new(os::now() + INTERVAL_NS),
        has_complained: AtomicBool::new(false),
    };
    collector.runtime.hooks.add(*OUTPUT.get_or_init(|| meta::leak(output)));
}

/// The caller holds the collector's lock.
pub fn write(collector: &Collector, path: &[u8]) -> io::Result<()> {
    let rows = collector.world().samples.rows();
    whole_file::write(path, &pprof::encode(&rows, collector.heap().sample_every))
}

impl Output {
    fn write(&self, collector: &Collector, is_last: bool) {
        let (start, id) = (os::now(), Text::<16>::new(format_args!(".{}", std::process::id())));
        let path: List<u8> = self.stem.iter().chain(id.as_bytes()).copied().collect();
        if let Err(error) = write(collector, &path)
            && (is_last || !self.has_complained.get())
        {
            self.has_complained.set(true);
            let reason = whole_file::reason(&error);
            say!("cannot write the profile {}: {}", Escaped(&path), reason.as_str());
        }
        let end = os::now();
        self.due.set(end + INTERVAL_NS.max((end - start) * INTERVAL_IN_WRITES));
    }
}

impl Hooks for Output {
    fn released(&self) {
        if os::now() >= self.due.get() {
            let (collector, me) = enter();
            collector.take_turn(me, Some(Duration::ZERO), |_| self.write(collector, false));
        }
    }
}

pub fn finish(collector: &'static Collector) {
    let Some(output) = OUTPUT.get() else { return };
    let me = enter().1;
    // `exit` may have been called by a signal handler, from inside the collector.
    let write = || collector.take_turn(me, Some(EXIT_PATIENCE), |_| output.write(collector, true));
    if me.is_busy() || write().is_none() {
        say!("no final profile: the process exited from inside the collector");
    }
}
