//! Telling the outside what the collector does: the trace, and the summary at exit.
//!
//! Nothing here calls `malloc` (NO-MALLOC), and nothing is written while the world is stopped.

mod events;
mod ledger;
mod summary;
mod trace;
mod trace_file;
mod units;

use crate::os::{self, file};
use crate::policy::Collector;

/// Called once, when the collector has been made.
#[cold]
pub(super) fn start(collector: &'static Collector) {
    let (mut trace_path, mut profile_path, mut ledger_path) = (None, None, None);
    os::environment(|name, value| match std::str::from_utf8(name) {
        _ if value.is_empty() || file::is_privileged() => {}
        Ok("PINFOLD_TRACE") => trace_path = Some(value),
        Ok("PINFOLD_PROFILE") => profile_path = Some(value),
        Ok(ledger::VARIABLE) => ledger_path = Some(value),
        _ => {}
    });
    summary::start(collector, ledger_path);
    super::profile::start(collector, profile_path);
    if let Some(path) = trace_path {
        // `pinfold run` has emptied the file already, for all of its processes.
        trace::start(collector, path, ledger_path.is_none());
    }
}

/// Unlike `atexit`, this needs no `malloc`, and runs after the program's own handlers.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn finish() {
        if let Some(collector) = super::existing() {
            super::profile::finish(collector);
            trace::finish(collector);
            summary::finish(collector);
        }
    }
    finish
};
