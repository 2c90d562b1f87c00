//! A layout is accepted exactly when a plain reading of the rules accepts it, and the collector
//! then keeps what its fields point at.
#![no_main]

use pinfold::ffi::{
    gc_collect_minor, gc_define_layout, gc_last_error, gc_layout, gc_new, gc_new_array, gc_write,
};
use std::ffi::{CStr, c_void};
use std::ptr::null;

/// Mostly small numbers and multiples of a word, with some near every power of two.
fn number(kind: u8, value: u8) -> usize {
    match kind % 4 {
        0 => usize::from(value),
        1 | 2 => usize::from(value) * 8,
        _ => (1_usize << (value % 64)).wrapping_mul(2).wrapping_sub(usize::from(kind / 4 % 16)),
    }
}

fn fields_fit(offsets: &[usize], size: usize) -> bool {
    let fits = |offset: usize| offset.is_multiple_of(8) && offset < size && size - offset >= 8;
    offsets.iter().enumerate().all(|(index, &at)| fits(at) && !offsets[..index].contains(&at))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let numbers: Vec<_> = bytes.chunks_exact(2).map(|pair| number(pair[0], pair[1])).collect();
    let [size, element_size, alignment, split, ref offsets @ ..] = numbers[..] else { return };
    let (fixed, each) =
        offsets.split_at(if element_size == 0 { offsets.len() } else { split.min(offsets.len()) });
    let layout = gc_layout {
        struct_size: size_of::<gc_layout>(),
        name: c"fuzzed".as_ptr(),
        size,
        alignment,
        flags: 0,
        pointer_offsets: fixed.as_ptr(),
        pointer_count: fixed.len(),
        value_offsets: null(),
        value_count: 0,
        element_size,
        element_pointer_offsets: each.as_ptr(),
        element_pointer_count: each.len(),
        element_value_offsets: null(),
        element_value_count: 0,
        trace: None,
    };
    let sound = size.max(element_size) <= 1 << 46
        && (alignment == 0 || alignment.is_power_of_two() && alignment <= 4096)
        && fields_fit(fixed, size)
        && fields_fit(each, element_size)
        && (each.is_empty() || (size | element_size).is_multiple_of(8));

    // SAFETY: the layout's arrays are as long as it says, and an error is a C string.
    let (of, error) = unsafe { (gc_define_layout(&layout), CStr::from_ptr(gc_last_error())) };
    // Types are never freed, so a long run uses them all up.
    let full = error.to_bytes().ends_with(b"no room for more types");
    assert!((of != 0) == sound || of == 0 && full, "{error:?}");
    if of != 0 && size.max(element_size) < 1 << 16 {
        let last_element = each.iter().map(|offset| size + 2 * element_size + offset);
        let fields: Vec<_> = fixed.iter().copied().chain(last_element).collect();
        let new = || if element_size == 0 { gc_new(of) } else { gc_new_array(of, 3) };
        // SAFETY: the library has accepted these as pointer fields of such objects.
        unsafe { survives_a_collection(new, &fields, alignment.max(8)) };
    }
});

/// Gives each field a child that points back at its parent from the same field.
unsafe fn survives_a_collection(new: impl Fn() -> *mut c_void, fields: &[usize], alignment: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        let parent = new();
        for &offset in fields {
            let child = new();
            gc_write(child, child.byte_add(offset), parent);
            gc_write(parent, parent.byte_add(offset), child);
        }
        gc_collect_minor();
        for &offset in fields {
            let child = *parent.byte_add(offset).cast::<*mut c_void>();
            assert!(child.addr().is_multiple_of(alignment));
            assert_eq!(*child.byte_add(offset).cast::<*mut c_void>(), parent);
        }
    }
}
