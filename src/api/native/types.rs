//! Defining the types of tagged objects.

use super::{object_at, slice};
use crate::api::{enter, fail};
use crate::heap::find::Found;
use crate::heap::layout::{Layout, Part};
use crate::heap::types::{FieldKind, TraceFn, Visitor};
use crate::mutator::thread::Critical;
use crate::os::meta::List;
use crate::os::print::Escaped;
use crate::os::{Addr, Slot};
use std::ffi::{CStr, c_char, c_int, c_void};

/// A type of tagged objects. Zero is none.
pub type gc_type = u64;

/// What trace and root callbacks report slots to. It is valid during the callback.
pub struct gc_visitor {
    _opaque: [u8; 0],
}

/// Calls `gc_visit` or `gc_visit_value` for each slot of `object` that holds a reference now. It
/// may run on any thread while the others are stopped, so it must not lock, allocate, follow the
/// references, or call anything else here but `gc_array_length`. A new object is all zeroes.
pub type gc_trace_fn = Option<unsafe extern "C" fn(object: *mut c_void, visitor: *mut gc_visitor)>;

/// For `gc_layout.flags`: an object is written only until it is first stored or shared. It may
/// then exist at two addresses, unless it is hashed, pinned, weakly held or finalizable.
pub const PINFOLD_IMMUTABLE: u64 = 1;

/// A layout by offsets: a fixed part, and for an array the elements after it. Unused members are zero.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct gc_layout {
    /// `sizeof(gc_layout)`
    pub struct_size: usize,
    pub name: *const c_char,
    /// Of the fixed part. Elements start at this offset.
    pub size: usize,
    /// A power of two up to 4096; zero for 8.
    pub alignment: usize,
    pub flags: u64,
    pub pointer_offsets: *const usize,
    pub pointer_count: usize,
    /// Fields that hold values; see `gc_define_values`.
    pub value_offsets: *const usize,
    pub value_count: usize,
    /// Zero for a struct.
    pub element_size: usize,
    pub element_pointer_offsets: *const usize,
    pub element_pointer_count: usize,
    pub element_value_offsets: *const usize,
    pub element_value_count: usize,
    /// In place of all offsets, for unions. A thread can be stopped at any instruction, so change
    /// a union in this order: zero the payload; set the tag with a release store; store the payload
    /// with `gc_write`, or with a release store if it is no pointer. Plain stores keep no order.
    pub trace: gc_trace_fn,
}

const EMPTY: gc_layout = {
    // SAFETY: null pointers and zero sizes.
    unsafe { std::mem::zeroed() }
};

/// # Safety
/// The layout's pointers are null or valid.
unsafe fn define(given: gc_layout, array: bool) -> gc_type {
    // SAFETY: the caller's promise.
    let name = unsafe { name_of(given.name) };
    // SAFETY: the caller's promise.
    let part = |size, (pointers, pointer_count), (values, value_count)| unsafe {
        Some(Part {
            size,
            pointers: slice(pointers, pointer_count)?,
            values: slice(values, value_count)?,
            special: &[],
        })
    };
    let fixed = part(
        given.size,
        (given.pointer_offsets, given.pointer_count),
        (given.value_offsets, given.value_count),
    );
    let element_pointers = (given.element_pointer_offsets, given.element_pointer_count);
    let element = part(
        given.element_size,
        element_pointers,
        (given.element_value_offsets, given.element_value_count),
    );
    let (Some(fixed), Some(element)) = (fixed, element) else {
        fail!("type \"{}\": a list of offsets is null, or its count impossible", Escaped(name));
    };
    if given.flags & !PINFOLD_IMMUTABLE != 0 {
        fail!("type \"{}\": unknown flags {:#x}", Escaped(name), given.flags);
    }
    let layout = Layout {
        name,
        alignment: given.alignment,
        immutable: given.flags & PINFOLD_IMMUTABLE != 0,
        fixed,
        element: (array || element.size > 0 || element.has_fields()).then_some(element),
        trace: as_trace_fn(given.trace),
    };
    add_type(&enter().1.enter(), &layout)
}

/// # Safety
/// `name` is null or a C string.
pub(super) unsafe fn name_of<'a>(name: *const c_char) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe { name.as_ref().map_or(c"(unnamed)", |name| CStr::from_ptr(name)) }.to_bytes()
}

pub(super) fn add_type(critical: &Critical, layout: &Layout) -> gc_type {
    match critical.heap().types.define(layout, critical.heap().values.is_defined()) {
        Ok(defined) => defined.word.0,
        Err(error) => fail!("type \"{}\": {error}", Escaped(layout.name)),
    }
}

pub(super) fn as_trace_fn(callback: gc_trace_fn) -> Option<TraceFn> {
    // SAFETY: the two differ only in what a pointer argument is said to point at.
    unsafe { std::mem::transmute::<gc_trace_fn, Option<TraceFn>>(callback) }
}

/// Defines a struct of `size` bytes with pointers at the given offsets. The arguments are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_define_struct(
    name: *const c_char,
    size: usize,
    pointer_offsets: *const usize,
    count: usize,
) -> gc_type {
    // SAFETY: the program's promise.
    unsafe {
        define(gc_layout { name, size, pointer_offsets, pointer_count: count, ..EMPTY }, false)
    }
}

/// Defines an array whose elements each have pointers at the given offsets.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_define_array(
    name: *const c_char,
    element_size: usize,
    pointer_offsets: *const usize,
    count: usize,
) -> gc_type {
    let (element_pointer_offsets, element_pointer_count) = (pointer_offsets, count);
    // SAFETY: the program's promise.
    unsafe {
        define(
            gc_layout {
                name,
                element_size,
                element_pointer_offsets,
                element_pointer_count,
                ..EMPTY
            },
            true,
        )
    }
}

/// Defines a type from a layout, which is copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_define_layout(layout: *const gc_layout) -> gc_type {
    // SAFETY: the program's promise: null, or a struct that starts with its size.
    let size = unsafe { layout.cast::<usize>().as_ref() }.copied().unwrap_or(0);
    // A release that adds a member must go on accepting this size, with the rest as zeroes.
    const _: () = assert!(size_of::<gc_layout>() == 120);
    if !(size_of::<gc_layout>()..=4096).contains(&size) {
        fail!("gc_define_layout: the layout is null, or its struct_size has not been set");
    }
    // SAFETY: it has `size` bytes.
    let newer = unsafe {
        std::slice::from_raw_parts(layout.add(1).cast::<u8>(), size - size_of::<gc_layout>())
    };
    if newer.iter().any(|&byte| byte != 0) {
        fail!("gc_define_layout: the layout uses members that this version does not have");
    }
    // SAFETY: the program's promise.
    unsafe { define(*layout, false) }
}

/// Declares, once for the process, how a value tells a pointer from an immediate: it is a pointer
/// if its bits under `tag_mask` are one of `pointer_tags`, and its address is the other bits. The
/// mask may use the low 3 and the top 17 bits. Such words then count in ambiguous memory too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_define_values(
    tag_mask: u64,
    pointer_tags: *const u64,
    count: usize,
) -> c_int {
    // SAFETY: the program's promise.
    let Some(tags) = (unsafe { slice(pointer_tags.cast::<usize>(), count) }) else {
        fail!("gc_define_values: the list of tags is null");
    };
    let critical = enter().1.enter();
    let heap = critical.heap();
    let defined = heap.values.define(tag_mask as usize, tags, heap.tables.memory.end());
    drop(critical);
    match defined {
        Ok(()) => 0,
        Err(error) => fail!("gc_define_values: {error}"),
    }
}

/// Promises that, of tagged objects, the field at `offset` holds only these types. For an array,
/// give the offset in its first element. Calls for one field add up, and a field with none can hold
/// any type. Types that most of the heap cannot reach are then collected without tracing it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_declare_field(
    type_: gc_type,
    offset: usize,
    targets: *const gc_type,
    count: usize,
) -> c_int {
    let critical = enter().1.enter();
    let types = &critical.heap().types;
    let Some(holder) = types.lookup(type_) else {
        fail!("gc_declare_field: {type_:#x} is not a type")
    };
    if holder.canonical(offset) != offset || holder.field_at(offset).is_none() {
        fail!(
            "gc_declare_field: type \"{holder}\" has no pointer or value field at offset {offset}"
        );
    }
    // SAFETY: the program's promise.
    let targets = unsafe { slice(targets, count) };
    let targets: Option<List<_>> =
        targets.and_then(|words| words.iter().map(|&word| types.lookup(word)).collect());
    let Some(targets) = targets else {
        fail!("gc_declare_field: a target for \"{holder}\" is not a type")
    };
    critical.heap().declarations.add(holder, offset, targets.into_iter());
    0
}

/// The type of a tagged object; zero for an untyped one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_type_of(object: *const c_void) -> gc_type {
    let critical = enter().1.enter();
    let tagged = object_at(&critical, "gc_type_of", object).and_then(Found::tagged);
    tagged.map_or(0, |object| critical.heap().types.of(object.header()).word.0)
}

/// The name that a type was defined with.
#[unsafe(no_mangle)]
pub extern "C" fn gc_type_name(type_: gc_type) -> *const c_char {
    match enter().0.heap().types.lookup(type_) {
        Some(found) => found.c_name(),
        None => fail!("gc_type_name: {type_:#x} is not a type"),
    }
}

/// # Safety
/// The visitor is that of a running callback, and the slot an aligned word.
unsafe fn visit(visitor: *mut gc_visitor, slot: *mut c_void, field: FieldKind) {
    // SAFETY: the caller's promise.
    unsafe { (*visitor.cast::<Visitor>()).0(Slot::new(Addr::of(slot)), field) }
}

/// In a callback: `slot` holds a pointer, which may be updated.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_visit(visitor: *mut gc_visitor, slot: *mut c_void) {
    // SAFETY: the program's promise.
    unsafe { visit(visitor, slot, FieldKind::Pointer) }
}

/// In a callback: `slot` holds a value, which may be updated.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_visit_value(visitor: *mut gc_visitor, slot: *mut c_void) {
    // SAFETY: the program's promise.
    unsafe { visit(visitor, slot, FieldKind::Value) }
}
