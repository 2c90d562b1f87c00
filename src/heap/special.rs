//! Special fields: those that point into an object, and those that do not keep their target alive.
//!
//! A type that has one has no map and no outline, so the tracer's usual paths never meet them. The
//! barrier takes them for plain fields, and a collection asks the holder's type what they are.

use super::Heap;
use super::block::State;
use super::object::{Header, Object};
use super::types::{FieldKind, Type};
use crate::os::{Addr, Slot, WORD};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    /// A pointer to any byte of an object.
    Interior,
    /// It is set to `cleared` when its target dies.
    Weak { field: FieldKind, cleared: usize },
}

impl Special {
    /// How its word is read.
    pub fn field(self) -> FieldKind {
        match self {
            Special::Interior => FieldKind::Pointer,
            Special::Weak { field, .. } => field,
        }
    }
}

impl Type {
    #[inline(always)]
    pub fn has_special(&self) -> bool {
        !self.fixed.special.is_empty() || !self.element.special.is_empty()
    }

    #[inline]
    pub fn special_at(&self, offset: usize) -> Option<Special> {
        let (special, offset) = match offset.checked_sub(self.fixed.size) {
            None => (self.fixed.special, offset),
            Some(_) if self.element.special.is_empty() => return None,
            // The usual tables need no division.
            Some(inside) if self.element.size.is_power_of_two() => {
                (self.element.special, inside & (self.element.size - 1))
            }
            Some(inside) => (self.element.special, inside % self.element.size),
        };
        let index = special.binary_search_by_key(&offset, |&(at, _)| at).ok()?;
        Some(special[index].1)
    }

    /// Visits the fields that [`Type::fields`] leaves out.
    pub fn special_fields(&self, object: Object, visit: &mut dyn FnMut(Slot, Special)) {
        assert!(object.header().index() == self.word.index(), "an object is of another type");
        let mut part = |special: &[(usize, Special)], start: usize| {
            for &(at, special) in special {
                // SAFETY: the offsets are those of the object's own type and length.
                visit(unsafe { object.field_unchecked(start + at) }, special);
            }
        };
        part(self.fixed.special, 0);
        if !self.element.special.is_empty() {
            for index in 0..object.length(object.header()) {
                part(self.element.special, self.fixed.size + index * self.element.size);
            }
        }
    }

    /// Visits every field that the collector updates, strong or not.
    pub fn all_fields(&self, object: Object, visit: &mut dyn FnMut(Slot, FieldKind)) {
        self.fields(object, visit);
        self.special_fields(object, &mut |slot, special| visit(slot, special.field()));
    }
}

impl Heap {
    /// The start of the old small object that a stored word points into, if interior fields exist
    /// and it is one. Otherwise `addr` itself.
    #[inline]
    pub fn start_if_interior(&self, addr: Addr) -> Addr {
        let state = || self.tables.state_at(addr);
        match self.types.have_interior() && state().is_old_bump() {
            true => self.find_small(addr, state()).map_or(addr, Object::addr),
            false => addr,
        }
    }

    /// The object that `addr` points into, in a block whose objects are being copied (CHAIN). Any
    /// header on the way may have become a forwarding address, and the copy then has the size.
    pub fn find_while_moving(&self, addr: Addr) -> Option<Object> {
        /// Start bits are left this far apart, so that no later walk over the same ground is long.
        const BETWEEN_HINTS: usize = 256;
        let mut object = self.started_before(addr)?;
        let mut hinted = object;
        loop {
            let size = match object.header() {
                Header(0) => return None,
                header if header.is_header() => header.size(),
                // A hash is stored only by a move. If that was an earlier one, what follows the
                // object has a start bit of its own, and no walk goes on from here.
                Header(copy) => {
                    WORD + self.tables.object(Addr(copy as usize)).header().payload_words() * WORD
                }
            };
            if addr - object.start() < size {
                return Some(object);
            }
            // Only a field that is wrong leads past the end of a survivor.
            let state = self.tables.state_at(addr);
            if size == 0 || !state.any(State::YOUNG) || state.any(State::AGED) {
                return None;
            }
            object = self.tables.object(object.addr() + size);
            if object.addr() - hinted.addr() >= BETWEEN_HINTS && object.header() != Header(0) {
                self.tables.starts.set(self.tables.bit_of(object.start()));
                hinted = object;
            }
        }
    }
}
