//! The checks of pointer arithmetic that a preprocessor or `GC_PTR_ADD` inserts.

use super::WORD;
use super::allocation::GC_base;
use super::bridge;
use super::callback::Callback;
use super::messages::fail;
use crate::heap::find::Found;
use crate::os::Addr;

#[unsafe(no_mangle)]
static GC_same_obj_print_proc: Callback<extern "C" fn(usize, usize)> =
    Callback::new(Some(not_the_same_object));
#[unsafe(no_mangle)]
static GC_is_valid_displacement_print_proc: Callback<extern "C" fn(usize)> =
    Callback::new(Some(not_a_valid_displacement));
#[unsafe(no_mangle)]
static GC_is_visible_print_proc: Callback<extern "C" fn(usize)> = Callback::new(Some(not_visible));

extern "C" fn not_the_same_object(first: usize, second: usize) {
    fail(format_args!("GC_same_obj: {first:#x} and {second:#x} are not in one object"))
}

extern "C" fn not_a_valid_displacement(pointer: usize) {
    fail(format_args!("GC_is_valid_displacement: {pointer:#x} would not keep its object alive"))
}

extern "C" fn not_visible(slot: usize) {
    fail(format_args!("GC_is_visible: a pointer stored at {slot:#x} would not be seen"))
}

#[unsafe(no_mangle)]
extern "C" fn GC_same_obj(first: usize, second: usize) -> usize {
    if GC_base(first) != GC_base(second)
        && let Some(complain) = GC_same_obj_print_proc.get()
    {
        complain(first, second);
    }
    first
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_valid_displacement(pointer: usize) -> usize {
    if let Some(Found::Untyped(cell)) = bridge::find(pointer)
        && cell.shape.is_base_only()
        && !bridge::heap().kinds.is_displacement(cell.words.start(), Addr(pointer))
        && let Some(complain) = GC_is_valid_displacement_print_proc.get()
    {
        complain(pointer);
    }
    pointer
}

/// Lets through what it cannot judge, such as an address outside the heap.
#[unsafe(no_mangle)]
extern "C" fn GC_is_visible(slot: usize) -> usize {
    let is_free = bridge::heap().tables.contains(Addr(slot)) && GC_base(slot) == 0;
    if (is_free || !slot.is_multiple_of(WORD))
        && let Some(complain) = GC_is_visible_print_proc.get()
    {
        complain(slot);
    }
    slot
}

#[unsafe(no_mangle)]
extern "C" fn GC_pre_incr(pointer: &mut usize, step: isize) -> usize {
    *pointer = GC_is_valid_displacement(GC_same_obj(pointer.wrapping_add_signed(step), *pointer));
    *pointer
}

#[unsafe(no_mangle)]
extern "C" fn GC_post_incr(pointer: &mut usize, step: isize) -> usize {
    let before = *pointer;
    GC_pre_incr(pointer, step);
    before
}
