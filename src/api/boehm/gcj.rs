//! `gc_gcj.h`: objects whose first word points at a vtable with their descriptor.

use std::ffi::c_int;
use std::sync::Once;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::allocation::{allocate_padded, take_padded};
use super::descriptors::{self, Descriptor, MarkProcedure};
use super::environment::IGNORE_GCJ_DESCRIPTORS;
use super::{WORD, kinds, messages, start, store};
use crate::os::stale::tidily;

#[unsafe(no_mangle)]
static GC_gcj_kind: AtomicI32 = AtomicI32::new(0);
/// Debugging objects have no header here, so they are of the same kind.
#[unsafe(no_mangle)]
static GC_gcj_debug_kind: AtomicI32 = AtomicI32::new(0);

#[unsafe(no_mangle)]
extern "C" fn GC_init_gcj_malloc(index: c_int, procedure: Option<MarkProcedure>) {
    static ONCE: Once = Once::new();
    start::ensure();
    ONCE.call_once(|| {
        descriptors::set_procedure(index as usize, procedure);
        let kind = if IGNORE_GCJ_DESCRIPTORS.load(Relaxed) {
            kinds::define(Descriptor::NO_POINTERS, true)
        } else {
            kinds::define(Descriptor::in_vtable(WORD), false)
        };
        GC_gcj_kind.store(kind, Relaxed);
        GC_gcj_debug_kind.store(kind, Relaxed);
    });
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_gcj_malloc(size: usize, vtable: usize) -> usize {
    // SAFETY: every object has a first word.
    let set_vtable = move |object| unsafe { store(object, vtable) };
    let kind = GC_gcj_kind.load(Relaxed);
    let cached = (kind != 0).then(|| take_padded(kind, size)).flatten();
    cached.inspect(|&object| set_vtable(object)).unwrap_or_else(|| {
        tidily(move || {
            if kind == 0 {
                messages::fail(format_args!("GC_gcj_malloc was called before GC_init_gcj_malloc"));
            }
            allocate_padded(kind, size, set_vtable)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_gcj_malloc_ignore_off_page(size: usize, vtable: usize) -> usize {
    GC_gcj_malloc(size, vtable)
}
