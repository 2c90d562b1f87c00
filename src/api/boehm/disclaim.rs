//! `gc_disclaim.h`: a procedure that is asked before any object of a kind is reclaimed.
//!
//! The procedure runs right after the collection that found the object dead, with the world going
//! and under the collector's lock, while all that the object points at is still whole.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering};

use super::allocation::{allocate_padded, take_padded};
use super::bridge::{collector, critically, heap};
use super::descriptors::Descriptor;
use super::{WORD, kinds, load, messages, roots, store};
use crate::collect::finalizers::doomed::{Doomed, Group};
use crate::heap::POISON;
use crate::heap::bitmap::ones;
use crate::heap::spans::CLAIM;
use crate::os::Addr;
use crate::os::stale::tidily;
use crate::os::sync::{Counter, Relaxed};

/// The bytes of the doomed objects; zero while there are none.
static DOOMED_BYTES: AtomicIsize = AtomicIsize::new(0);
/// The program has taken back a doomed object since this was last cleared.
static TAKEN_BACK: AtomicBool = AtomicBool::new(false);

fn with_doomed<T>(work: impl FnOnce(&mut Doomed) -> T) -> T {
    critically(|| work(&mut collector().runtime.doomed.lock()))
}

/// Whether a collection has found it dead, and keeps it only for its procedure.
pub fn is_doomed(object: Addr) -> bool {
    DOOMED_BYTES.get() != 0 && with_doomed(|doomed| doomed.contains(heap(), object))
}

/// For an object that a weak table hands out again, or that is freed. False if it was not doomed.
#[inline]
pub fn take_back(object: Addr) -> bool {
    let was_doomed = DOOMED_BYTES.get() != 0 && with_doomed(|doomed| doomed.spare(heap(), object));
    if was_doomed {
        TAKEN_BACK.set(true);
    }
    was_doomed
}

/// Follows an allocation that has claimed more slots. Objects with a procedure may own something
/// scarce, so they bring a collection closer, though by less than those with a finalizer.
#[inline]
pub fn count_claim(kind: c_int, size: usize) {
    /// So many cost about as much as one finalizer.
    const PER_FINALIZER: usize = 16;
    if kinds::defined(kind).is_some_and(|kind| kind.disclaim.get().is_some()) {
        let slots = (CLAIM / size.max(1)).clamp(1, u64::BITS as usize);
        collector().world().added.finalizers.add(slots.div_ceil(PER_FINALIZER));
    }
}

/// Takes the doomed objects off the bytes in use, or the heap would be sized as if they lived. The
/// world is stopped.
pub fn discount_doomed() {
    let size = |base| heap().tables.cell_at(base).shape.size();
    let bytes = |group: &Group| group.mask.count_ones() as usize * size(group.base);
    DOOMED_BYTES
        .set(collector().runtime.doomed.lock().groups.iter().map(bytes).sum::<usize>() as _);
    heap().usage.fresh.sub(DOOMED_BYTES.get());
}

/// Asks about each doomed object, and then frees those that were not spared. The collector's lock
/// is held, which keeps the program from setting a mark bit between the test and the call.
pub fn ask_and_free() {
    if DOOMED_BYTES.get() == 0 {
        return;
    }
    let (heap, count) = (heap(), with_doomed(|doomed| doomed.groups.len()));
    (0..count).for_each(ask);
    heap.usage.fresh.add(DOOMED_BYTES.get());
    for index in 0..count {
        with_doomed(|doomed| {
            let group = doomed.groups[index];
            doomed.groups[index].mask = 0;
            if heap.poison {
                group.objects(heap).for_each(|it| heap.tables.cell_at(it).words.fill(POISON));
            }
            if group.mask != 0 {
                heap.free_slots(heap.tables.cell_at(group.base), group.mask, heap.types.in_use());
            }
        });
    }
    with_doomed(|doomed| doomed.groups.clear());
    DOOMED_BYTES.set(0);
}

fn ask(index: usize) {
    let current = || with_doomed(|doomed| doomed.groups[index]);
    let Group { base, mut mask } = current();
    if mask == 0 {
        return;
    }
    let shape = heap().tables.cell_at(base).shape;
    let procedure = kinds::defined(shape.kind().into()).and_then(|kind| kind.disclaim.get());
    for bit in ones(mask) {
        if TAKEN_BACK.get() && TAKEN_BACK.swap(false, Ordering::Relaxed) {
            mask = current().mask;
        }
        let object = base + bit * shape.size();
        if mask >> bit & 1 != 0 && procedure.is_some_and(|procedure| procedure(object.0) != 0) {
            with_doomed(|doomed| doomed.groups[index].mask &= !(1 << bit));
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_register_disclaim_proc(
    kind: c_int,
    procedure: Option<extern "C" fn(usize) -> c_int>,
    shields: c_int,
) {
    let Some(defined) = kinds::defined(kind) else {
        messages::fail(format_args!("kind {kind} is not from GC_new_kind"))
    };
    defined.disclaim.set(procedure);
    let kind = kinds::heap_kind(kind);
    with_doomed(|doomed| doomed.set_kind(kind, procedure.is_some(), shields != 0));
}

#[repr(C)]
struct Closure {
    finalizer: extern "C" fn(usize, usize),
    data: usize,
}

/// Objects whose first word, before the address that the program holds, is their `Closure`.
static FINALIZED: OnceLock<c_int> = OnceLock::new();

fn finalized_kind() -> c_int {
    *FINALIZED.get_or_init(|| {
        let kind = kinds::define(Descriptor::NO_POINTERS, true);
        roots::GC_register_displacement(WORD);
        GC_register_disclaim_proc(kind, Some(call_closure), 1);
        kind
    })
}

extern "C" fn call_closure(object: usize) -> c_int {
    // SAFETY: the word is zero, or the closure of `GC_finalized_malloc`, which stays valid.
    if let Some(closure) = unsafe { (load(object) as *const Closure).as_ref() } {
        (closure.finalizer)(object + WORD, closure.data);
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn GC_init_finalized_malloc() {
    finalized_kind();
}

#[unsafe(no_mangle)]
extern "C" fn GC_finalized_malloc(size: usize, closure: &'static Closure) -> usize {
    let size = size.saturating_add(WORD);
    let begin = move |object| {
        // SAFETY: every object has a first word.
        unsafe { store(object, &raw const *closure as usize) };
        object + WORD
    };
    match FINALIZED.get().and_then(|&kind| take_padded(kind, size)) {
        Some(object) => begin(object),
        None => tidily(move || {
            let mut begun = None;
            let object = allocate_padded(finalized_kind(), size, |it| begun = Some(begin(it)));
            begun.unwrap_or(object)
        }),
    }
}
