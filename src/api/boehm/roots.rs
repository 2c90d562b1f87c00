//! Root ranges, and the hook that pushes other roots.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::bridge::{self, heap, world};
use super::callback::{Callback, callback};
use super::messages::fail;
use super::settings::{GC_no_dls, is_on};
use super::{WORD, kinds, marks, start, toggle_refs};
use crate::heap::kinds::{DISPLACEMENTS, Marker};
use crate::os::loader;
use crate::os::meta::List;
use crate::os::print::say;
use crate::os::sync::{Mutex, Ordering, Relaxed};
use crate::os::{Addr, Words, memory};

#[unsafe(no_mangle)]
static GC_least_plausible_heap_addr: AtomicUsize = AtomicUsize::new(usize::MAX);
#[unsafe(no_mangle)]
static GC_greatest_plausible_heap_addr: AtomicUsize = AtomicUsize::new(0);

/// No object lies at either bound, so an executable's copies of them keep nothing alive.
pub fn publish_heap_bounds() {
    GC_least_plausible_heap_addr.set(bridge::heap_bounds().start);
    GC_greatest_plausible_heap_addr.set(bridge::heap_bounds().end);
}

/// The starts and sizes that came through this interface, which removes ranges by region.
static RANGES: Mutex<BTreeSet<(Addr, usize)>> = Mutex::new(BTreeSet::new());

/// Those of them that could not be read when they were added. The call cannot fail, and on Boehm
/// the program has until the next collection to map or exclude them.
static UNREADABLE: Mutex<List<Words>> = Mutex::new(List::new());

/// Scans what can be read of those now, and refuses the rest.
fn push_doubtful_ranges(marker: &mut dyn Marker) {
    static COMPLAINED: AtomicBool = AtomicBool::new(false);
    let is_readable = |words: &Words| memory::can_read(words.start(), words.end());
    for &range in UNREADABLE.lock().iter() {
        world().roots.unexcluded(range, |words| {
            if words.is_empty() || is_readable(&words) {
                return marker.scan(words);
            }
            if !COMPLAINED.swap(true, Ordering::Relaxed) {
                let (start, end) = (range.start(), range.end());
                say!("GC_add_roots: refusing the part of {start:?}..{end:?} that cannot be read");
            }
            let size = memory::page_size();
            let pages = (words.start().align_down(size).0..words.end().0).step_by(size).map(Addr);
            let pages = pages.map(|page| words.clip(page, page + size));
            pages.filter(is_readable).for_each(|page| marker.scan(page));
        });
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_add_roots(start: Addr, end: Addr) {
    start::ensure();
    let (start, end) = (start.align_up(WORD), end.align_down(WORD));
    let mut ranges = RANGES.lock();
    if start < end && ranges.insert((start, end - start)) {
        // SAFETY: the program keeps a root readable until it removes it.
        let words = unsafe { Words::between(start, end) };
        if !memory::can_read(start, end) {
            return bridge::critically(|| UNREADABLE.lock().push(words));
        }
        if !bridge::critically(|| world().roots.add_range((start, end - start), words)) {
            fail(format_args!("GC_add_roots: no memory for another range"));
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_remove_roots(start: Addr, end: Addr) {
    let mut ranges = RANGES.lock();
    let starting_inside = ranges.range((start, 0)..(end.max(start), 0));
    let inside: Vec<_> = starting_inside.copied().filter(|&(at, size)| at + size <= end).collect();
    for range in inside {
        ranges.remove(&range);
        bridge::critically(|| {
            if !world().roots.remove_range(range) {
                UNREADABLE.lock().retain(|words| (words.start(), words.bytes()) != range);
            }
        });
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_clear_roots() {
    GC_remove_roots(Addr::NULL, Addr(usize::MAX));
}

#[unsafe(no_mangle)]
extern "C" fn GC_exclude_static_roots(start: Addr, end: Addr) {
    if start < end {
        bridge::critically(|| world().roots.exclude(start, end));
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_clear_exclusion_table() {
    bridge::critically(|| world().roots.exclusions.lock().clear());
}

type Filter = extern "C" fn(*const c_char, Addr, usize) -> c_int;
static FILTER: Callback<Filter> = Callback::new(None);

#[unsafe(no_mangle)]
extern "C" fn GC_register_has_static_roots_callback(filter: Option<Filter>) {
    FILTER.set(filter);
}

pub fn scans_globals(module: &CStr, globals: Words) -> bool {
    let wanted = |filter: Filter| filter(module.as_ptr(), globals.start(), globals.bytes()) != 0;
    SHARES_HEAP.get() || !is_on(&GC_no_dls) && FILTER.get().is_none_or(wanted)
}

/// Code that uses another interface relies on its globals, whatever this one has been told.
static SHARES_HEAP: AtomicBool = AtomicBool::new(false);

/// The world is stopped.
pub fn note_other_interfaces() {
    if !SHARES_HEAP.get() && (is_on(&GC_no_dls) || FILTER.get().is_some()) {
        SHARES_HEAP.set(kinds::has_foreign_objects());
    }
}

/// Whether the address is in the static data of a loaded module, and that is scanned.
#[unsafe(no_mangle)]
extern "C" fn GC_is_tmp_root(address: Addr) -> c_int {
    let found = loader::find(|module| {
        let mut holding = module.globals().filter(|globals| globals.contains(address));
        holding.find(|&globals| scans_globals(module.name(), globals))
    });
    found.is_some().into()
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_register_displacement(offset: usize) {
    if !heap().kinds.add_displacement(offset) {
        fail(format_args!("GC_register_displacement: {offset} is not below {DISPLACEMENTS}"));
    }
}

callback! { #[unsafe(no_mangle)] GC_push_other_roots: extern "C" fn() = Some(push_nothing),
GC_get_push_other_roots, GC_set_push_other_roots }

/// Clients call the hook that they replace, so there has to be one.
extern "C" fn push_nothing() {}

/// The marker of the hook that is running, or null. The world is stopped while it is set.
static MARKER: AtomicPtr<&'static mut dyn Marker> = AtomicPtr::new(std::ptr::null_mut());

pub fn push_other_roots(mut marker: &mut dyn Marker) {
    toggle_refs::mark_strong(marker);
    push_doubtful_ranges(marker);
    MARKER.store((&raw mut marker).cast(), Ordering::Relaxed);
    GC_push_other_roots.get().inspect(|hook| hook());
    MARKER.store(std::ptr::null_mut(), Ordering::Relaxed);
    marks::mark_wanted(marker);
}

/// Outside the hook there is nothing to push onto.
fn with_marker(push: impl FnOnce(&mut dyn Marker)) {
    // SAFETY: only the thread in `push_other_roots` runs while the pointer is set.
    if let Some(marker) = unsafe { MARKER.load(Ordering::Relaxed).as_mut() } {
        push(*marker);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_push_all(start: Addr, end: Addr) {
    // SAFETY: the program says that the range is readable.
    with_marker(|marker| marker.scan(unsafe { Words::between(start, end) }));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_push_conditional(start: Addr, end: Addr, _all: c_int) {
    // SAFETY: the two functions have one contract.
    unsafe { GC_push_all(start, end) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_push_all_eager(start: Addr, end: Addr) {
    if !start.is_null() {
        // SAFETY: the program says that the range is readable.
        with_marker(|marker| marker.scan_stack(unsafe { Words::between(start, end) }));
    }
}

/// The collector keeps them in memory of its own, and always looks at them.
#[unsafe(no_mangle)]
extern "C" fn GC_push_finalizer_structures() {}
