//! What threads note between collections, and what one collection leaves for the next.

use crate::heap::object::Object;
use crate::heap::types::FieldKind;
use crate::os::meta::List;
use crate::os::{Addr, Slot};

/// A shorter list of addresses is not worth searching for repeats.
const LONG_LIST: usize = 1 << 20;

/// A field of an old object: its address, with the lowest bit set if it holds a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Remembered(usize);

impl Remembered {
    #[inline(always)]
    pub fn new(slot: Slot, field: FieldKind) -> Remembered {
        Remembered(slot.addr().0 | usize::from(field == FieldKind::Value))
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        Addr(self.0 & !1)
    }

    #[inline(always)]
    pub fn slot(self) -> Slot {
        // SAFETY: it was made from a slot.
        unsafe { Slot::new(self.addr()) }
    }

    #[inline(always)]
    pub fn field(self) -> FieldKind {
        if self.0 & 1 == 0 { FieldKind::Pointer } else { FieldKind::Value }
    }
}

/// What the next collection must look at besides the roots.
#[derive(Default)]
pub struct Log {
    pub slots: List<Remembered>,
    /// Old objects to scan whole.
    pub objects: List<Object>,
    /// Stack words that may point into old objects (HELD).
    pub held: List<Addr>,
    /// Ambiguous words that the concurrent marker must mark.
    pub shaded: List<Addr>,
    /// Fibers whose stacks or owners have changed, by index.
    pub fibers: List<u32>,
    /// Words that pointed at young objects when the stack of this suspended fiber was read.
    pub fiber_words: List<(u32, Addr)>,
}

/// Before `more` addresses are added to a list that a concurrent cycle empties. Only allocation
/// drives a cycle on, so a program that just stores would repeat the same ones without end.
pub fn shed_repeats(list: &mut List<Addr>, more: usize) {
    if list.len() >= LONG_LIST && list.len() + more > list.capacity() {
        list.sort_unstable();
        list.dedup();
        let room = list.len() + more;
        list.reserve(room);
    }
}

impl Log {
    pub fn append(&mut self, other: &mut Log) {
        fn take<T>(into: &mut List<T>, from: &mut List<T>) {
            if into.is_empty() { std::mem::swap(into, from) } else { into.append(from) }
        }
        take(&mut self.slots, &mut other.slots);
        take(&mut self.objects, &mut other.objects);
        take(&mut self.held, &mut other.held);
        shed_repeats(&mut self.shaded, other.shaded.len());
        take(&mut self.shaded, &mut other.shaded);
        take(&mut self.fibers, &mut other.fibers);
        take(&mut self.fiber_words, &mut other.fiber_words);
    }

    pub fn len(&self) -> usize {
        self.slots.len() + self.objects.len() + self.held.len()
    }
}
