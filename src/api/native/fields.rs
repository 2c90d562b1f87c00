//! Defining a type from a list of its fields, as the header's macros do.

use super::slice;
use super::types::{PINFOLD_IMMUTABLE, add_type, gc_type, name_of};
use crate::api::{enter, fail};
use crate::heap::layout::{Layout, Part};
use crate::heap::special::Special;
use crate::heap::types::FieldKind;
use crate::os::meta::List;
use crate::os::print::Escaped;
use std::ffi::c_char;

/// For `gc_field.kind`: null, the start of a collected object, or an address outside the heap.
pub const PINFOLD_FIELD_POINTER: u64 = 1;
/// For `gc_field.kind`: a value; see `gc_define_values`.
pub const PINFOLD_FIELD_VALUE: u64 = 2;
/// For `gc_field.kind`: a pointer that may also point at any byte inside an object, its own
/// included, but not past its end. It keeps the object alive, and follows it when it moves.
pub const PINFOLD_FIELD_INTERIOR: u64 = 3;
/// For `gc_field.kind`: a pointer that does not keep its target alive. Once that is unreachable,
/// and before any finalizer runs, the field is set to `gc_field.cleared`. It is loaded plainly, and
/// stored like any other.
pub const PINFOLD_FIELD_WEAK: u64 = 4;
/// For `gc_field.kind`: the same for a value. An immediate is never cleared.
pub const PINFOLD_FIELD_WEAK_VALUE: u64 = 5;

/// `count` fields of one kind, `stride` bytes apart. With a count of zero the entry is ignored.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct gc_field {
    pub kind: u64,
    /// From the object's start. For a field of the elements, that in the first one.
    pub offset: usize,
    pub count: usize,
    pub stride: usize,
    /// What a weak field holds once its target has died: anything but a pointer into the heap.
    /// Zero for the other kinds.
    pub cleared: u64,
}

/// Each takes a few words for good.
const MOST_FIELDS: usize = 1 << 24;

#[derive(Default)]
struct Offsets {
    pointers: List<usize>,
    values: List<usize>,
    special: List<(usize, Special)>,
}

impl Offsets {
    /// False if there is no such kind.
    fn add(&mut self, offset: usize, field: &gc_field) -> bool {
        let cleared = field.cleared as usize;
        let weak = |field| (offset, Special::Weak { field, cleared });
        match (field.kind, cleared) {
            (PINFOLD_FIELD_POINTER, 0) => self.pointers.push(offset),
            (PINFOLD_FIELD_VALUE, 0) => self.values.push(offset),
            (PINFOLD_FIELD_INTERIOR, 0) => self.special.push((offset, Special::Interior)),
            (PINFOLD_FIELD_WEAK, _) => self.special.push(weak(FieldKind::Pointer)),
            (PINFOLD_FIELD_WEAK_VALUE, _) => self.special.push(weak(FieldKind::Value)),
            _ => return false,
        }
        true
    }

    fn part(&self, size: usize) -> Part<'_> {
        Part { size, pointers: &self.pointers, values: &self.values, special: &self.special }
    }
}

/// Defines a type from its fields, which are copied. `PINFOLD_STRUCT` and the macros beside it call
/// this with what they work out from the members' names. `size`, `element_size`, `alignment` and
/// `flags` are as in a `gc_layout`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_define_fields(
    name: *const c_char,
    size: usize,
    element_size: usize,
    alignment: usize,
    flags: u64,
    fields: *const gc_field,
    count: usize,
) -> gc_type {
    // SAFETY: the program's promise.
    let (name, fields) = unsafe { (name_of(name), slice(fields, count)) };
    let shown = Escaped(name);
    let Some(fields) = fields else {
        fail!("type \"{shown}\": the list of fields is null, or its count impossible");
    };
    if flags & !PINFOLD_IMMUTABLE != 0 {
        fail!("type \"{shown}\": unknown flags {flags:#x}");
    }
    if fields.iter().fold(0, |all, field| field.count.saturating_add(all)) > MOST_FIELDS {
        fail!("type \"{shown}\": it has more than {MOST_FIELDS} fields");
    }
    let critical = enter().1.enter();
    let (heap, mut fixed, mut element) = (critical.heap(), Offsets::default(), Offsets::default());
    for field in fields.iter().filter(|field| field.count > 0) {
        let gc_field { kind, offset, count, stride, cleared } = *field;
        let read =
            if kind == PINFOLD_FIELD_WEAK_VALUE { FieldKind::Value } else { FieldKind::Pointer };
        let target = heap.values.format().decode(cleared as usize, read);
        if heap.tables.contains(target) {
            fail!("type \"{shown}\": offset {offset} would be cleared to a pointer into the heap");
        }
        let (offsets, first) = match offset.checked_sub(size) {
            Some(inside) if element_size > 0 => (&mut element, inside),
            _ => (&mut fixed, offset),
        };
        let nth = |index: usize| first.saturating_add(index.saturating_mul(stride));
        if !(0..count).all(|index| offsets.add(nth(index), field)) {
            fail!(
                "type \"{shown}\": offset {offset} has the unknown kind {kind}, or is not weak \
                 and has a word to be cleared to"
            );
        }
    }
    let layout = Layout {
        name,
        alignment,
        immutable: flags & PINFOLD_IMMUTABLE != 0,
        fixed: fixed.part(size),
        element: (element_size > 0).then(|| element.part(element_size)),
        trace: None,
    };
    add_type(&critical, &layout)
}
