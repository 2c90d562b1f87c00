//! This process's part in the [ledger](super::ledger).

use super::ledger::{Ledger, MAGIC, Sums};
use crate::api::existing;
use crate::api::snapshot::requests::{self, Mailbox};
use crate::collect::hooks::Hooks;
use crate::collect::plan::PauseKind;
use crate::collect::record::Record;
use crate::os::file::{File, Path};
use crate::os::print::{Text, say};
use crate::os::sync::{Counter, Relaxed};
use crate::policy::Collector;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

static SUMMARY: OnceLock<Summary> = OnceLock::new();

#[derive(Default)]
struct Summary {
    /// The command's, which it prints.
    shared: Option<&'static Ledger>,
    /// Used when there is no other, and printed here.
    own: Ledger,
    /// What has been added so far. A forked child inherits it together with the collector's
    /// counters, and so adds only what it does itself.
    added: Sums<AtomicU64>,
    /// The process that was last counted.
    process: AtomicU32,
}

pub fn start(collector: &Collector, ledger_path: Option<&[u8]>) {
    let mapped = ledger_path.filter(|path| path.starts_with(b"/")).and_then(map_ledger);
    let (shared, mailbox) = mapped.unzip();
    if shared.is_some() || collector.settings.stats {
        let summary = SUMMARY.get_or_init(|| Summary { shared, ..Summary::default() });
        // Now, because the process may die before it ever collects.
        summary.count_process();
        collector.runtime.hooks.add(summary);
    }
    mailbox.flatten().inspect(|mailbox| requests::start(collector, mailbox));
}

pub fn finish(collector: &Collector) {
    let Some(summary) = SUMMARY.get() else { return };
    summary.update(collector);
    if summary.process.get() == std::process::id() && summary.shared.is_none() {
        let text = Text::<512>::new(format_args!("{}", summary.own));
        text.as_str().lines().for_each(|line| say!("{line}"));
    }
}

/// The command of release 1.0 makes no mailbox.
#[inline(never)]
fn map_ledger(path: &[u8]) -> Option<(&'static Ledger, Option<&'static Mailbox>)> {
    let file = File::open(&Path::new(path)?, false).ok()?;
    let size = file.size().ok()? as usize;
    let has_mailbox = size == size_of::<Ledger>() + size_of::<Mailbox>();
    let start = (has_mailbox || size == size_of::<Ledger>()).then(|| file.map(size))??;
    let start = start.cast::<Ledger>();
    // SAFETY: the mapping is page-aligned, permanent, and holds these, which are all atomics.
    let (ledger, mailbox) =
        unsafe { (start.as_ref(), has_mailbox.then(|| start.add(1).cast().as_ref())) };
    (ledger.magic.get() == MAGIC).then_some((ledger, mailbox))
}

impl Summary {
    fn ledger(&self) -> &Ledger {
        self.shared.unwrap_or(&self.own)
    }

    fn count_process(&self) {
        let process = std::process::id();
        if self.process.swap(process, Ordering::Relaxed) != process {
            self.ledger().processes.add(1);
        }
    }

    fn update(&self, collector: &Collector) {
        // Not `gc_get_stats`, which walks the old blocks.
        let (counters, heap, ledger) = (&collector.counters, collector.heap(), self.ledger());
        let (pauses, private) = (counters.pauses.get(), counters.private.get());
        let major = counters.of(PauseKind::Major);
        let sums: Sums<u64> = [
            pauses + private,
            pauses.saturating_sub(major + counters.of(PauseKind::Partition)),
            major,
            private,
            counters.pause_ns.get(),
            heap.usage.allocated.get() as u64,
            counters.copied.get(),
        ];
        let mut changed = false;
        for ((now, added), total) in sums.into_iter().zip(&self.added).zip(&ledger.sums) {
            let more = now.saturating_sub(added.fetch_max(now, Ordering::Relaxed));
            total.add(more);
            changed |= more > 0;
        }
        if changed {
            self.count_process();
            ledger.longest_pause_ns.fetch_max(counters.longest_pause_ns.get(), Ordering::Relaxed);
            let peak = heap.resident_bytes().1;
            ledger.peak_resident_bytes.fetch_max(peak as u64, Ordering::Relaxed);
        }
    }
}

impl Hooks for Summary {
    fn collected(&self, _record: &Record) {
        existing().inspect(|collector| self.update(collector));
    }
}
