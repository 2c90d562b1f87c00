//! The barrier's slow path, which serves every policy.
//!
//! It does the store itself, in a critical section. Before the store it publishes a private value.
//! After a store into an old tagged object it remembers the slot if the value is young or about to
//! be compacted, and shades the value if a concurrent marking has not reached it. Only new values
//! are shaded, because untyped memory and stacks report no deletions either.

use super::thread::Critical;
use crate::heap::Heap;
use crate::heap::block::{Scan, State};
use crate::heap::object::{Header, Object};
use crate::heap::types::Field;
use crate::os::local::Local;
use crate::os::meta::List;
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, Words};

/// A thread hands over its shaded values when it has this many, so that the marker can run ahead.
const SHADED_BATCH: usize = 256;
/// A shorter list of addresses is not worth searching for repeats.
const LONG_LIST: usize = 1 << 20;

/// A field of an old object: its address, with the lowest bit set if it holds a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Remembered(pub usize);

impl Remembered {
    #[inline(always)]
    pub fn new(slot: Slot, field: Field) -> Remembered {
        Remembered(slot.addr().0 | usize::from(field == Field::Value))
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        Addr(self.0 & !1)
    }

    #[inline(always)]
    pub fn field(self) -> Field {
        if self.0 & 1 == 0 { Field::Pointer } else { Field::Value }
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
    }

    pub fn len(&self) -> usize {
        self.slots.len() + self.objects.len() + self.held.len()
    }
}

impl Heap {
    /// Whether `holder`, whose state this is, lies in a tagged object that minor collections skip.
    #[inline(always)]
    pub fn is_old_tagged(&self, holder: Addr, state: State) -> bool {
        if state.any(State::BUMP) {
            return !state.any(State::YOUNG);
        }
        state.any(State::SPAN)
            && self.tables.shape(self.tables.block_of(holder)).scan() == Scan::Tagged
            && (!state.any(State::FRESH) || self.marking.get())
    }

    /// Whether a precise pointer to `target`, whose state this is, leads to a white object.
    #[inline(always)]
    pub fn is_white_at(&self, target: Addr, state: State) -> bool {
        let bit = match state.any(State::BUMP) {
            true => self.tables.bit_of(target - WORD),
            false if state.any(State::SPAN) => self.tables.cell_at(target).bit,
            false => return false,
        };
        self.tables.white.get(bit)
    }
}

/// Whether a store needs nothing more, as most do that miss the inline window. A stop between this
/// and the store is harmless: the value is in a register, so it is shaded and cannot move, and a
/// holder that was young is small (HELD). But a small old value may become young again meanwhile,
/// which only a small holder is sure to have noticed.
#[inline(always)]
pub fn is_plain_store(holder: Addr, word: usize) -> bool {
    // SAFETY: the word is zero or the address of the heap.
    let Some(heap) = (unsafe { Addr(Local::current().heap.get()).ptr::<Heap>().as_ref() }) else {
        return false;
    };
    let state = heap.tables.state_at(holder);
    if state.any(State::YOUNG) {
        return true;
    }
    let target = heap.tables.state_at(Addr(word & heap.values.ambiguous_mask()));
    let unheld = if state.any(State::SPAN) { State::BUMP } else { State::FREE };
    target == State::FREE
        || !target.any(State::YOUNG | State::FRESH | State::CANDIDATE | unheld)
            && !heap.marking.get()
}

impl Critical {
    /// Stores `word` into `slot` of the object that `holder` points into.
    #[inline(always)]
    pub fn write(&mut self, holder: Addr, slot: Slot, mut word: usize) {
        let heap = self.heap();
        if self.own.nursery.active && !heap.is_private(holder) {
            word = self.publish_word(word);
        }
        let previous = slot.load();
        slot.store(word);
        if heap.is_old_tagged(holder, heap.tables.state_at(holder)) {
            self.note_store(holder, slot, word, previous);
        }
    }

    #[inline(always)]
    fn note_store(&mut self, holder: Addr, slot: Slot, word: usize, previous: usize) {
        let heap = self.heap();
        if heap.types.are_rich() || heap.marking.get() {
            return self.note_any_store(holder, slot, word, previous);
        }
        let state = heap.tables.state_at(Addr(word));
        // A slot that held a young pointer is remembered already.
        if state.any(State::YOUNG | State::FRESH | State::CANDIDATE)
            && !heap.tables.state_at(Addr(previous)).any(State::YOUNG)
        {
            self.own.log.slots.push(Remembered::new(slot, Field::Pointer));
        }
    }

    #[inline(never)]
    fn note_any_store(&mut self, holder: Addr, slot: Slot, word: usize, previous: usize) {
        let (heap, format) = (self.heap(), self.heap().values.format());
        let target = Addr(word & format.ambiguous_mask()).align_down(WORD);
        let (state, marking) = (heap.tables.state_at(target), heap.marking.get());
        if marking && heap.is_white_at(target, state) {
            self.shade(target);
        }
        // While marking runs, minor collections leave the spans alone.
        let fresh = if marking { State::FREE } else { State::FRESH };
        if !state.any(State::YOUNG | State::CANDIDATE | fresh) {
            return;
        }
        let mut field = Field::Pointer;
        if heap.types.are_rich() {
            let Some(object) = heap.find(holder).and_then(|found| found.tagged()) else { return };
            let of = heap.types.of(object.header());
            if of.is_traced_whole() {
                return self.remember_object(object);
            }
            let Some(found) = of.field_at(slot.addr() - object.addr()) else { return };
            field = found;
        }
        if !heap.tables.state_at(format.decode(previous, field)).any(State::YOUNG) {
            self.own.log.slots.push(Remembered::new(slot, field));
        }
    }

    fn remember_object(&mut self, object: Object) {
        if self.own.log.objects.last() != Some(&object) {
            self.own.log.objects.push(object);
        }
    }

    fn shade(&mut self, target: Addr) {
        self.own.log.shaded.push(target);
        if self.own.log.shaded.len() >= SHADED_BATCH {
            let mut inbox = self.world.inbox.lock();
            shed_repeats(&mut inbox.shaded, self.own.log.shaded.len());
            inbox.shaded.append(&mut self.own.log.shaded);
        }
    }

    /// Whether the thread has remembered so much that a minor collection is due.
    #[inline(always)]
    pub fn remembers_too_much(&self) -> bool {
        self.own.log.len() > self.world.budget.remembered.get()
    }

    /// The barrier for the words of `holder` that are about to be copied from `source`.
    pub fn before_copy(&mut self, holder: Addr, source: impl Iterator<Item = usize>) {
        if self.own.nursery.active && !self.heap().is_private(holder) {
            source.for_each(|word| self.publish(Addr(word)));
        }
    }

    /// The barrier for words of `object` that have just been copied into it.
    pub fn after_copy(&mut self, object: Object, written: Words) {
        let (heap, header) = (self.heap(), object.header());
        let old = heap.is_old_tagged(object.addr(), heap.tables.state_at(object.addr()));
        if !old || header.has(Header::LEAF) {
            return;
        }
        let of = heap.types.of(header);
        if of.is_traced_whole() {
            return self.remember_object(object);
        }
        for slot in written.slots() {
            if header.has(Header::POINTERS) || of.field_at(slot.addr() - object.addr()).is_some() {
                self.note_store(object.addr(), slot, slot.load(), 0);
            }
        }
    }
}
