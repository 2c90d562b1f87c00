//! `gc_disclaim.h`: a procedure that is asked before any object of a kind is reclaimed.
//!
//! Each such object has a finalizer in a queue of its own. So the procedure runs with the world
//! going, under the collector's lock, and all that the object points at is still whole.

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;

use super::allocation::allocate_padded;
use super::descriptors::Descriptor;
use super::finalizers::replace;
use super::{WORD, bridge, kinds, load, marks, messages, roots, store};
use crate::collect::finalizers::{Order, Queue};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::os::Addr;
use crate::os::sync::Relaxed;

fn procedure_of(kind: c_int) -> Option<extern "C" fn(usize) -> c_int> {
    kinds::defined(kind)?.disclaim.get()
}

/// Arranges for the kind's procedure, if it has one, to be asked about a new object.
#[inline]
pub fn adopt(kind: c_int, object: usize) -> bool {
    let Some(defined) = kinds::defined(kind).filter(|kind| kind.disclaim.get().is_some()) else {
        return false;
    };
    let order = if defined.shields_referents.get() { Order::BeforeOthers } else { Order::Any };
    replace(object, Some((ask, kind as _)), order, Queue::Disclaim);
    true
}

/// For an object that was taken back, or whose one entry in the table a finalizer had borrowed.
pub fn adopt_again(object: usize) {
    if let Some(Found::Untyped(cell)) = bridge::find(object) {
        adopt(kinds::number_of(KindId(cell.shape.kind())), cell.words.start().0);
    }
}

pub fn disown(kind: c_int, object: usize) {
    if procedure_of(kind).is_some() {
        replace(object, None, Order::Any, Queue::Disclaim);
    }
}

/// The lock keeps the program from setting the object's mark bit, and so taking it back, between
/// the test and the call.
extern "C" fn ask(object: *mut c_void, kind: *mut c_void) {
    let (object, kind) = (Addr::of(object), kind as usize as c_int);
    bridge::with_lock(|| {
        if marks::is_doomed(object) {
            let spared = procedure_of(kind).is_some_and(|procedure| procedure(object.0) != 0);
            if marks::forget_doomed(object) && spared {
                adopt(kind, object.0);
            }
        }
    });
}

#[unsafe(no_mangle)]
extern "C" fn GC_register_disclaim_proc(
    kind: c_int,
    procedure: Option<extern "C" fn(usize) -> c_int>,
    shield_referents: c_int,
) {
    let Some(defined) = kinds::defined(kind) else {
        messages::fail(format_args!("kind {kind} is not from GC_new_kind"))
    };
    defined.shields_referents.set(shield_referents != 0);
    defined.disclaim.set(procedure);
}

#[repr(C)]
struct Closure {
    finalizer: extern "C" fn(usize, usize),
    data: usize,
}

/// Objects whose first word, before the address that the program holds, is their `Closure`.
static FINALIZED: LazyLock<c_int> = LazyLock::new(|| {
    let kind = kinds::define(Descriptor::NO_POINTERS, true);
    roots::GC_register_displacement(WORD);
    GC_register_disclaim_proc(kind, Some(call_closure), 1);
    kind
});

extern "C" fn call_closure(object: usize) -> c_int {
    // SAFETY: `GC_finalized_malloc` stored the closure, which the program keeps valid.
    let closure = unsafe { &*(load(object) as *const Closure) };
    (closure.finalizer)(object + WORD, closure.data);
    0
}

#[unsafe(no_mangle)]
extern "C" fn GC_init_finalized_malloc() {
    LazyLock::force(&FINALIZED);
}

#[unsafe(no_mangle)]
extern "C" fn GC_finalized_malloc(size: usize, closure: &Closure) -> usize {
    crate::os::stale::tidily(move || {
        let mut offset = 0;
        let object = allocate_padded(*FINALIZED, size.saturating_add(WORD), |object| {
            // SAFETY: every object has a first word.
            unsafe { store(object, &raw const *closure as usize) };
            offset = WORD;
        });
        object + offset
    })
}
