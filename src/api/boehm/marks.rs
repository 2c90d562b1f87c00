//! Mark bits as a client sees them.
//!
//! The heap's own bits mean something else between collections (WHITE), and a young collection
//! never clears those of old objects. So they are left alone, and sets of addresses stand in.

use std::ffi::c_int;
use std::hash::BuildHasherDefault;
use std::sync::atomic::AtomicBool;

use super::bridge::{critically, heap};
use super::disclaim;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::Marker;
use crate::os::Addr;
use crate::os::meta::{Meta, Set};
use crate::os::sync::{Mutex, Relaxed};

/// Locked only in a critical section, or while the world is stopped (CRITICAL).
type Objects = Mutex<Set<Addr>>;

const fn no_objects() -> Objects {
    Mutex::new(Set::with_hasher_in(BuildHasherDefault::new(), Meta))
}

/// Those whose bit the program has flipped since the last collection.
static FLIPPED: Objects = no_objects();

/// While this holds, only callbacks run. To them an object is not marked yet, unless the callback
/// itself has set the bit: a client that marks only what is unmarked must not skip anything.
static TRACING: AtomicBool = AtomicBool::new(false);
/// Those whose bit a callback has set, until it returns.
static WANTED: Objects = no_objects();
static ANY_WANTED: AtomicBool = AtomicBool::new(false);

/// The world is stopped.
pub fn begin_tracing() {
    *FLIPPED.lock() = Set::default();
    TRACING.set(true);
}

/// The world is stopped.
pub fn end_tracing() {
    TRACING.set(false);
}

/// Follows each callback that may have set bits. Any marking thread may take another's.
#[inline]
pub fn mark_wanted(marker: &mut dyn Marker) {
    if ANY_WANTED.get() {
        take_wanted().into_iter().for_each(|object| marker.mark(object.0));
    }
}

#[cold]
fn take_wanted() -> Set<Addr> {
    let mut wanted = WANTED.lock();
    ANY_WANTED.set(false);
    std::mem::take(&mut wanted)
}

fn is_marked(found: Found) -> bool {
    let object = found.addr();
    if TRACING.get() {
        return WANTED.lock().contains(&object);
    }
    let is_new = heap().tables.state_at(object).any(State::FRESH) && heap().is_white(found);
    critically(|| is_new == FLIPPED.lock().contains(&object)) && !disclaim::is_doomed(object)
}

fn flip(object: Addr) {
    critically(|| {
        let mut flipped = FLIPPED.lock();
        if !flipped.remove(&object) {
            flipped.insert(object);
        }
    });
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_marked(object: Addr) -> c_int {
    match TRACING.get() {
        true => WANTED.lock().contains(&start_of(object)).into(),
        false => heap().find_live(object).is_some_and(is_marked).into(),
    }
}

/// While objects move, only an untyped one can be looked up.
fn start_of(pointer: Addr) -> Addr {
    let in_span = heap().tables.state_at(pointer).any(State::SPAN);
    in_span.then(|| heap().find(pointer)).flatten().map_or(pointer, Found::addr)
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_mark_bit(object: Addr) {
    if TRACING.get() {
        let mut wanted = WANTED.lock();
        wanted.insert(start_of(object));
        ANY_WANTED.set(true);
    } else if let Some(found) = heap().find(object).filter(|&found| !is_marked(found))
        && !disclaim::take_back(found.addr())
    {
        flip(found.addr());
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_clear_mark_bit(object: Addr) {
    if !TRACING.get()
        && let Some(found) = heap().find(object).filter(|&found| is_marked(found))
    {
        flip(found.addr());
    }
}

/// Lists untyped objects only: a tagged one could move before the callback's caller used it.
#[unsafe(no_mangle)]
extern "C" fn GC_enumerate_reachable_objects_inner(
    visit: extern "C" fn(Addr, usize, usize),
    data: usize,
) {
    let heap = heap();
    for head in heap.spans_with(State::SPAN) {
        let cells = heap.cells(head, |starts, _| starts);
        let live = cells.filter_map(|cell| heap.find_live(cell.words.start()));
        for found in live.filter(|&found| found.tagged().is_none() && is_marked(found)) {
            visit(found.addr(), found.size(), data);
        }
    }
}
