//! What `-DGC_DEBUG` compiles to, and other names for functions that are defined elsewhere.
//!
//! Debugging objects have no header and no guard bytes, so each function is its plain twin. The
//! file and line that callers add are further arguments, which C's convention lets a callee ignore.

use std::ffi::{c_char, c_int};

use super::finalizers::Finalizer;
use super::{allocation as a, finalizers as f, gcj, roots};

/// Defines each function on the left as a call of the one on the right. The call is hidden from the
/// optimiser, which would give both one address, and a profiler the wrong name for it.
macro_rules! twins {
    ($($($name:ident),+ = $twin:path: $parameters:tt -> $result:ty;)*) => {
        $($(twins!(@one $name, $twin, $parameters, $result);)+)*
    };
    (@one $name:ident, $twin:path, ($($parameter:ident: $type:ty),*), $result:ty) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($parameter: $type),*) -> $result {
            let twin: unsafe extern "C" fn($($type),*) -> $result = $twin;
            // SAFETY: the two functions have one contract.
            unsafe { std::hint::black_box(twin)($($parameter),*) }
        }
    };
}

twins! {
    GC_malloc_ignore_off_page, GC_malloc_stubborn, GC_debug_malloc, GC_debug_malloc_stubborn,
    GC_debug_malloc_ignore_off_page, GC_debug_malloc_replacement
        = a::GC_malloc: (size: usize) -> usize;
    GC_malloc_atomic_ignore_off_page, GC_debug_malloc_atomic, GC_debug_malloc_atomic_ignore_off_page
        = a::GC_malloc_atomic: (size: usize) -> usize;
    GC_debug_malloc_uncollectable = a::GC_malloc_uncollectable: (size: usize) -> usize;
    GC_debug_malloc_atomic_uncollectable
        = a::GC_malloc_atomic_uncollectable: (size: usize) -> usize;
    GC_malloc_kind, GC_malloc_kind_global, GC_generic_malloc_ignore_off_page,
    GC_generic_malloc_uncollectable, GC_generic_or_special_malloc,
    GC_debug_generic_or_special_malloc
        = a::GC_generic_malloc: (size: usize, kind: c_int) -> usize;
    GC_debug_gcj_malloc = gcj::GC_gcj_malloc: (size: usize, vtable: usize) -> usize;
    GC_debug_strdup = a::GC_strdup: (text: *const c_char) -> usize;
    GC_debug_strndup = a::GC_strndup: (text: *const c_char, most: usize) -> usize;
    GC_debug_realloc, GC_debug_realloc_replacement
        = a::GC_realloc: (object: usize, size: usize) -> usize;
    GC_debug_free = a::GC_free: (object: usize) -> ();
    GC_debug_register_displacement = roots::GC_register_displacement: (offset: usize) -> ();
    GC_debug_ptr_store_and_dirty = GC_ptr_store_and_dirty: (slot: &mut usize, value: usize) -> ();
    GC_change_stubborn, GC_debug_change_stubborn, GC_debug_end_stubborn_change
        = GC_end_stubborn_change: (object: usize) -> ();
}

macro_rules! finalizer_twins {
    ($($name:ident = $twin:path;)*) => {
        twins! { $($name = $twin: (object: usize, finalizer: Option<Finalizer>, data: usize,
            old: Option<&mut Option<Finalizer>>, old_data: Option<&mut usize>) -> ();)* }
    };
}

finalizer_twins! {
    GC_debug_register_finalizer = f::GC_register_finalizer;
    GC_debug_register_finalizer_ignore_self = f::GC_register_finalizer_ignore_self;
    GC_debug_register_finalizer_no_order = f::GC_register_finalizer_no_order;
    GC_debug_register_finalizer_unreachable = f::GC_register_finalizer_unreachable;
}

#[unsafe(no_mangle)]
static GC_debug_header_size: usize = 0;

#[unsafe(no_mangle)]
extern "C" fn GC_get_debug_header_size() -> usize {
    GC_debug_header_size
}

/// Untyped objects need no barrier: the kernel reports their writes, or they are all scanned.
#[unsafe(no_mangle)]
extern "C" fn GC_end_stubborn_change(_object: usize) {}

#[unsafe(no_mangle)]
extern "C" fn GC_ptr_store_and_dirty(slot: &mut usize, value: usize) {
    *slot = value;
}

/// Being called is all that it is for: the argument stays live until here.
#[unsafe(no_mangle)]
extern "C" fn GC_noop1(_word: usize) {}

#[unsafe(no_mangle)]
extern "C" fn GC_clear_stack(result: usize) -> usize {
    std::hint::black_box(&mut [0usize; 512]);
    result
}
