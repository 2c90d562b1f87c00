//! Scanning one item: an object by its header or its type, words, or remembered slots.

use super::item::{Item, PIECE, Sort};
use super::tracer::{Mode, Tracer};
use crate::heap::bitmap::ones;
use crate::heap::block::State;
use crate::heap::object::{Header, Object};
use crate::heap::types::{FieldKind, Type, call_back};
use crate::mutator::log::Remembered;
use crate::os::{Addr, Slot, WORD, cpu};
use std::ops::Range;

/// An offset, a stride and a count.
type Column = (usize, usize, usize);

/// The one unchecked way to a field, for the loops below.
#[inline(always)]
fn field_of(object: Object, offset: usize) -> Slot {
    // SAFETY: each offset in this file comes from the object's own header, or its type and length.
    unsafe { object.field_unchecked(offset) }
}

impl Tracer {
    /// Returns the words that it took.
    #[inline(always)]
    pub(super) fn scan<M: Mode>(&mut self, item: Item) -> usize {
        let (object, header, old) = if let Some(edge) = item.as_edge() {
            let Some(copy) = self.follow::<M>(edge) else { return 1 };
            copy
        } else if let Some(object) = item.as_object() {
            let header = object.header();
            let mut young = item.is(Sort::Young);
            if item.is(Sort::Marked) {
                self.tally::<M>(object, header.size());
                young =
                    self.rules.in_place && self.tables.state_at(object.addr()).any(State::YOUNG);
            }
            (object, header, !young)
        } else {
            return self.scan_unusual::<M>(item);
        };
        self.scan_object::<M>(object, header, old)
    }

    #[inline(always)]
    fn scan_object<M: Mode>(&mut self, object: Object, header: Header, old: bool) -> usize {
        if header.has(Header::MAPPED) {
            for index in ones(header.extra() as u64) {
                self.field::<M>(field_of(object, index * WORD), FieldKind::Pointer, old);
            }
            return 4;
        }
        if header.has(Header::LEAF) {
            return 2;
        }
        let Some(outline) = self.heap.types.outline(header) else {
            return self.scan_by_type::<M>(object, header, old);
        };
        for index in ones(outline.fields) {
            self.field::<M>(field_of(object, index * WORD), outline.field(index), old);
        }
        header.size() / WORD + 1
    }

    #[inline(never)]
    fn scan_by_type<M: Mode>(&mut self, object: Object, header: Header, old: bool) -> usize {
        let (length, large) = (object.length(header), header.size() == 0);
        if header.has(Header::POINTERS) && !large {
            self.scan_pointers::<M>(object, (0, WORD, length), old);
            return length + 2;
        }
        let of = self.heap.types.of(header);
        if of.is_traced_whole() {
            return self.scan_whole::<M>(object, of, old);
        }
        for &offset in of.fixed.pointers {
            self.field::<M>(field_of(object, offset), FieldKind::Pointer, old);
        }
        for &offset in of.fixed.values {
            self.field::<M>(field_of(object, offset), FieldKind::Value, old);
        }
        for &(offset, special) in of.fixed.special {
            self.special_field::<M>(field_of(object, offset), special, old);
        }
        let fixed = of.fixed.size / WORD + 2;
        if length == 0 || !of.element.has_fields() {
            return fixed;
        }
        if large {
            let starts = (0..length).step_by(elements_per_piece(of)).rev();
            for first in starts.map(|index| of.fixed.size + index * of.element.size) {
                self.push(Item::elements(self.tables.slot(object.addr() + first)));
            }
            return fixed;
        }
        self.scan_elements::<M>(object, of, 0..length, old);
        fixed + length * of.element.size / WORD
    }

    /// Traces `count` fields that lie `stride` bytes apart, from `offset` on.
    #[inline(always)]
    fn scan_column<M: Mode>(
        &mut self,
        object: Object,
        (offset, stride, count): Column,
        field: FieldKind,
        old: bool,
    ) {
        for index in 0..count {
            self.field::<M>(field_of(object, offset + index * stride), field, old);
        }
    }

    #[inline(never)]
    fn scan_pointers<M: Mode>(&mut self, object: Object, column: Column, old: bool) {
        self.scan_column::<M>(object, column, FieldKind::Pointer, old);
    }

    /// A column at a time, which is one tight loop for the usual element of one field.
    #[inline(always)]
    fn scan_elements<M: Mode>(
        &mut self,
        object: Object,
        of: &Type,
        elements: Range<usize>,
        old: bool,
    ) {
        let (stride, count) = (of.element.size, elements.len());
        let start = of.fixed.size + elements.start * stride;
        for &offset in of.element.pointers {
            self.scan_pointers::<M>(object, (start + offset, stride, count), old);
        }
        for &offset in of.element.values {
            self.scan_column::<M>(object, (start + offset, stride, count), FieldKind::Value, old);
        }
        for &(offset, special) in of.element.special {
            for at in (0..count).map(|index| start + offset + index * stride) {
                self.special_field::<M>(field_of(object, at), special, old);
            }
        }
    }

    fn scan_whole<M: Mode>(&mut self, object: Object, of: &Type, old: bool) -> usize {
        self.whole = Some(object);
        let mut fields = 4;
        match (of.weakness, of.trace) {
            (Some(weakness), _) => self.scan_weak::<M>(object, weakness, old),
            (_, Some(trace)) if !self.rules.concurrent => {
                call_back(trace, object.addr(), &mut |slot, field| {
                    fields += 1;
                    self.any_field::<M>(slot, field, old);
                });
            }
            _ => self.out.deferred.push(Item::object(object, true)),
        }
        self.whole = None;
        self.out.whole_words += if fields > PIECE / WORD { fields } else { 0 };
        fields
    }

    #[inline(never)]
    fn scan_unusual<M: Mode>(&mut self, item: Item) -> usize {
        if let Some(words) = item.as_words() {
            self.scan_untyped::<M>(words);
            words.bytes() / WORD + 1
        } else if let Some(entries) = item.as_remembered() {
            self.scan_remembered::<M>(entries)
        } else if item.is(Sort::Elements) {
            self.scan_piece::<M>(item.addr())
        } else if self.rules.concurrent {
            self.out.deferred.push(item);
            1
        } else {
            self.scan_custom::<M>(item.addr())
        }
    }

    fn scan_piece<M: Mode>(&mut self, start: Addr) -> usize {
        let object = self.heap.large_object(self.tables.cell_at(start));
        let (header, of) = (object.header(), self.heap.types.of(object.header()));
        let first = (start - object.addr() - of.fixed.size) / of.element.size;
        let elements = first..object.length(header).min(first + elements_per_piece(of));
        let bytes = elements.len() * of.element.size;
        self.scan_elements::<M>(object, of, elements, true);
        bytes / WORD
    }

    /// # Safety
    /// The entries stay where they are until the stack has been drained.
    pub unsafe fn push_remembered(&mut self, entries: &[Remembered]) {
        for piece in entries.chunks(PIECE / WORD).rev() {
            // SAFETY: the caller's promise.
            self.push(unsafe { Item::remembered(piece) });
        }
    }

    fn scan_remembered<M: Mode>(&mut self, entries: &[Remembered]) -> usize {
        if self.heap.types.have_special() {
            return self.scan_remembered_by_type::<M>(entries);
        }
        for (index, entry) in entries.iter().enumerate() {
            entries.get(index + 16).inspect(|coming| cpu::prefetch(coming.addr()));
            self.field::<M>(entry.slot(), entry.field(), true);
        }
        entries.len() * 4
    }
}

fn elements_per_piece(of: &Type) -> usize {
    PIECE.div_ceil(of.element.size)
}
