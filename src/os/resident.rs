//! How much of the collector's memory is resident, by the kernel's account. Only the kernel knows
//! which pages of a large object the program has touched.

use super::sync::{Mutex, Relaxed};
use super::written::Pagemap;
use super::{keeping_errno, limits, memory, now, space};
use std::sync::atomic::{AtomicUsize, Ordering};

/// An answer is used again for this many times as long as it took to get, and only until page
/// faults may have added this fraction to it. A thread that lost its processor has taken any time.
const REUSE: u64 = 4;
const DRIFT: usize = 64;

#[derive(Default)]
struct Answer {
    bytes: usize,
    /// What the caller had expected then.
    estimate: usize,
    expires: u64,
    most_faults: usize,
}

static LAST: Mutex<Answer> =
    Mutex::new(Answer { bytes: 0, estimate: 0, expires: 0, most_faults: 0 });
static PEAK: AtomicUsize = AtomicUsize::new(0);

fn measure() -> Option<usize> {
    let exact = || {
        let pagemap = Pagemap::open()?;
        space::own_regions().map(|region| pagemap.resident_bytes(region)).sum::<Option<usize>>()
    };
    // This way takes time for every page, and a reservation has tens of millions.
    let by_page = || space::own_regions().map(|it| it.present_bytes()).sum();
    keeping_errno(exact).or_else(|| (!space::has_reservation()).then(by_page)?)
}

/// The resident bytes now and at most, given the collector's own estimates of both. Those count
/// every page that it has handed out, and stand in where the kernel does not answer.
pub fn now_and_at_most(estimate: usize, estimated_peak: usize) -> (usize, usize) {
    let (mut last, start, faults) = (LAST.try_lock(), now(), limits::page_faults());
    let recent = last.as_ref().filter(|last| {
        last.estimate == estimate && start < last.expires && faults <= last.most_faults
    });
    let bytes = recent.map(|last| last.bytes).unwrap_or_else(|| {
        let bytes = measure().unwrap_or(estimate);
        let peak = estimated_peak.min(limits::peak_resident().unwrap_or(usize::MAX));
        PEAK.fetch_max(peak.max(bytes), Ordering::Relaxed);
        let most_faults = faults.saturating_add(bytes / DRIFT / memory::page_size());
        let expires = now() + (now() - start) * REUSE;
        if let Some(last) = &mut last {
            **last = Answer { bytes, estimate, expires, most_faults };
        }
        bytes
    });
    (bytes, PEAK.get().max(bytes))
}
