//! Free lists that clients keep, and pop inline.
//!
//! Such a list holds ordinary allocated objects, linked through their first words. The client
//! keeps it alive: a list of pointer-free objects it has to mark link by link.

use std::ffi::c_int;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::allocation::{padded, with_retries};
use super::messages::Stream;
use super::{GRANULE, kinds, start, store};
use crate::heap::classes::Class;
use crate::mutator::Need;
use crate::os::Addr;
use crate::os::stale::tidily;

/// A list for each size up to 2 KiB, indexed by granules.
pub type Lists = [AtomicUsize; 129];

const fn empty_lists() -> Lists {
    [const { AtomicUsize::new(0) }; 129]
}

// Boehm's own lists. pinfold never fills them, so a client that looks there falls back to a call.
static ATOMIC: Lists = empty_lists();
static NORMAL: Lists = empty_lists();
static UNCOLLECTABLE: Lists = empty_lists();
static ATOMIC_UNCOLLECTABLE: Lists = empty_lists();

#[unsafe(no_mangle)]
static GC_aobjfreelist_ptr: &Lists = &ATOMIC;
#[unsafe(no_mangle)]
static GC_objfreelist_ptr: &Lists = &NORMAL;
#[unsafe(no_mangle)]
static GC_uobjfreelist_ptr: &Lists = &UNCOLLECTABLE;
#[unsafe(no_mangle)]
static GC_auobjfreelist_ptr: &Lists = &ATOMIC_UNCOLLECTABLE;

/// Boehm's private tables, which no header describes. Nothing here touches these pages.
#[unsafe(no_mangle)]
static GC_arrays: [AtomicUsize; 22_846] = [const { AtomicUsize::new(0) }; 22_846];

/// A client may have put its dead objects on Boehm's lists, and a collection will reclaim those.
pub fn forget_returned_objects() {
    let lists = [&ATOMIC, &NORMAL].into_iter().chain(kinds::free_lists()).flatten();
    for list in lists.filter(|list| list.load(Relaxed) != 0) {
        list.store(0, Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_new_free_list() -> &'static Lists {
    Box::leak(Box::new(empty_lists()))
}

#[unsafe(no_mangle)]
extern "C" fn GC_new_free_list_inner() -> &'static Lists {
    GC_new_free_list()
}

/// Leaves null in `list` when memory is out: the client calls the handler.
#[unsafe(no_mangle)]
extern "C" fn GC_generic_malloc_many(size: usize, kind: c_int, list: &AtomicUsize) {
    tidily(move || fill_list(size, kind, list));
}

fn fill_list(size: usize, kind: c_int, list: &AtomicUsize) {
    start::ensure();
    let heap_kind = kinds::heap_kind(kind);
    let (collector, me) = crate::api::enter();
    // A list that was made in a full heap would have to outlive further collections, and one of
    // objects that are not scanned cannot. There one object must do.
    let fill = |class| {
        collector.allocate(me, size, |critical, spend| {
            match critical.allocate_list(heap_kind, class, spend, list) {
                Err(Need::Memory) => Ok(false),
                other => other.map(|()| true),
            }
        })
    };
    if Class::of(size).map(fill) == Some(Ok(true)) {
        crate::api::profile::note(me, Addr(list.load(Relaxed)));
    } else {
        let object = with_retries(heap_kind, size, GRANULE);
        // SAFETY: every object has a first word.
        list.store(object.inspect(|&object| unsafe { store(object, 0) }).unwrap_or(0), Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_malloc_many(size: usize) -> usize {
    tidily(move || {
        let list = AtomicUsize::new(0);
        fill_list(padded(size), kinds::NORMAL, &list);
        list.into_inner()
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_print_free_list(kind: c_int, granules: usize) {
    let size = granules.saturating_mul(GRANULE);
    let _ = writeln!(Stream::Output, "pinfold keeps no free list for kind {kind}, size {size}");
}
