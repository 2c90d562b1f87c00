//! `gc_typed.h`: objects and arrays that carry their descriptor in their last word.

use std::ffi::c_int;
use std::sync::OnceLock;

use super::allocation::{GC_malloc, GC_size, allocate_exactly, take_exactly};
use super::descriptors::Descriptor;
use super::{WORD, bridge, kinds, load, store};
use crate::heap::kinds::{KindId, Marker};
use crate::os::Words;
use crate::os::stale::tidily;

fn scan_object(_: KindId, object: Words, marker: &mut dyn Marker) {
    let (object, payload) = (object.start().0, object.bytes() - WORD);
    // SAFETY: the last word is zero or the object's descriptor.
    unsafe { Descriptor(load(object + payload)).scan(object, payload, marker) }
}

/// Before its descriptor, an array holds the size of an element.
fn scan_array(_: KindId, array: Words, marker: &mut dyn Marker) {
    let (array, payload) = (array.start().0, array.bytes() - 2 * WORD);
    // SAFETY: the last two words are zero or describe the elements, and spare room is zero.
    unsafe {
        let (stride, element) = (load(array + payload), Descriptor(load(array + payload + WORD)));
        for index in 0..payload.checked_div(stride).unwrap_or(0) {
            element.scan(array + index * stride, stride, marker);
        }
    }
}

/// Allocates `size` bytes and, at the very end of the object, `trailer`. The trailer also stands
/// for the extra byte.
#[inline(always)]
fn allocate_with<const N: usize>(size: usize, trailer: [usize; N]) -> usize {
    static KINDS: [OnceLock<c_int>; 2] = [const { OnceLock::new() }; 2];
    let size = size.saturating_add(N * WORD);
    let end_with_trailer = move |object: usize, bytes: usize| {
        for (index, word) in trailer.into_iter().enumerate() {
            // SAFETY: the object was made long enough for the trailer.
            unsafe { store(object + bytes - (N - index) * WORD, word) }
        }
        object
    };
    match KINDS[N - 1].get().and_then(|&kind| take_exactly(kind, size)) {
        Some((object, bytes)) => end_with_trailer(object, bytes),
        None => tidily(move || {
            let define = || kinds::define_scanned_by([scan_object, scan_array][N - 1]);
            let kind = *KINDS[N - 1].get_or_init(define);
            allocate_exactly(kind, size, |object| _ = end_with_trailer(object, GC_size(object)))
        }),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_make_descriptor(bitmap: *const usize, words: usize) -> Descriptor {
    const BITS: usize = usize::BITS as usize;
    // SAFETY: the bitmap has a bit for each of `words`.
    let is_set = |index: &usize| unsafe { *bitmap.add(index / BITS) } >> (index % BITS) & 1 != 0;
    bridge::critically(|| Descriptor::of_words((0..words).filter(is_set).collect()))
}

#[unsafe(no_mangle)]
extern "C" fn GC_malloc_explicitly_typed(size: usize, descriptor: Descriptor) -> usize {
    allocate_with(size, [descriptor.0])
}

#[unsafe(no_mangle)]
extern "C" fn GC_malloc_explicitly_typed_ignore_off_page(size: usize, of: Descriptor) -> usize {
    GC_malloc_explicitly_typed(size, of)
}

#[unsafe(no_mangle)]
extern "C" fn GC_calloc_explicitly_typed(count: usize, stride: usize, of: Descriptor) -> usize {
    let size = count.saturating_mul(stride);
    if stride.is_multiple_of(WORD) { allocate_with(size, [stride, of.0]) } else { GC_malloc(size) }
}
