//! The barrier's slow path, which serves every policy.
//!
//! It does the store itself, in a critical section. Before the store it publishes a private value.
//! After a store into an old tagged object it remembers the slot if the value is young or about to
//! be compacted, and shades the value if a concurrent marking has not reached it. Only new values
//! are shaded, because untyped memory and stacks report no deletions either.
//!
//! Invariant OLD-VALUE: while no marking runs and no watched region has old objects, storing a value
//! that is old needs no barrier, even if the thread stops between that test and the store. It holds
//! the value meanwhile, so a marking that begins has it for a root, and no collection moves it or
//! makes it young again. A thread that stops before the test may find the value old after it, and
//! skip the barrier though a region is watched by then; `collect/regions.rs` makes up for that.

use super::log::{Remembered, hand_over, note};
use super::thread::{Critical, Me};
use crate::heap::block::{Scan, State};
use crate::heap::object::{Header, Object};
use crate::heap::types::FieldKind;
use crate::heap::{BLOCK, Heap};
use crate::os::local::Local;
use crate::os::meta::Table;
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, Words};

/// A thread hands over its shaded values when it has this many, so that the marker can run ahead.
const SHADED_BATCH: usize = 256;
/// If no collection comes when it asks, it asks again after so many more entries.
const BETWEEN_REQUESTS: usize = 256;
/// So many stores that are watched for a region bring about a collection, which may end the watch.
const WATCHED_STORES: usize = 1 << 20;
/// A copy of this many bytes is remembered without being read.
const WORTH_CARDS: usize = 128;

impl Heap {
    /// Opens or shuts the inline path for old values (OLD-VALUE). The thread is in a critical
    /// section, or stopped.
    pub fn allow_plain_stores(&self, local: &Local) {
        let allowed = local.heap.get() != 0 && !self.watches_old_values.get();
        local.states.set(if allowed { self.tables.first_state().0 } else { 0 });
    }

    /// Whether `holder`, whose state this is, lies in a tagged object that minor collections skip.
    #[inline(always)]
    pub fn is_old_tagged(&self, holder: Addr, state: State) -> bool {
        if state.any(State::BUMP) {
            return !state.any(State::YOUNG);
        }
        state.any(State::SPAN)
            && self.tables.shape(self.tables.block_of(holder)).scan() == Scan::Tagged
            && (!state.any(State::FRESH) || self.marking.get() || self.is_black_slot(holder))
    }

    /// WHITE: in a fresh span, that is an old object among the new.
    #[inline(always)]
    fn is_black_slot(&self, addr: Addr) -> bool {
        !self.tables.white.get(self.tables.cell_at(addr).bit)
    }

    /// How to read a field that holds `word`, an address in the heap, if that is clear without its
    /// type. A tagged pointer is in a value field; and where a plain pointer is a value too, any
    /// field can be read as one.
    #[inline(always)]
    fn field_holding(&self, word: usize) -> Option<FieldKind> {
        if !self.types.are_rich() {
            return Some(FieldKind::Pointer);
        }
        (!self.types.have_callbacks() && self.values.format().is_pointer(word))
            .then_some(FieldKind::Value)
    }

    /// The same for any word, if `holder` is the very address of a small object of a plain type.
    #[inline(always)]
    fn outlined(&self, holder: Addr, slot: Slot) -> Option<FieldKind> {
        let header = self.started_at(holder)?.header();
        let (outline, index) = (self.types.outline(header)?, (slot.addr() - holder) / WORD);
        (index < 64 && outline.fields >> index & 1 != 0).then(|| outline.field(index))
    }

    #[inline(always)]
    pub fn state_of_value(&self, word: usize) -> State {
        self.tables.state_at(Addr(word & self.values.ambiguous_mask()))
    }

    /// Stamps the place of a store, if its value may be in a region (WATCHED).
    #[inline(always)]
    fn stamp_store(&self, holder: Addr, slot: Slot, word: usize) {
        let target = Addr(word & self.values.ambiguous_mask());
        if self.may_be_in_region(target, self.tables.state_at(target)) {
            // A callback may trace a slot that lies outside its object.
            self.stamp_at(holder);
            self.stamp_at(slot.addr());
        }
    }

    /// An old slot that holds a young pointer is remembered already.
    #[inline(always)]
    fn is_remembered(&self, word: usize, field: FieldKind) -> bool {
        let target = match field {
            FieldKind::Pointer => Addr(word),
            FieldKind::Value => self.values.format().decode(word, field),
        };
        self.tables.state_at(target).any(State::YOUNG)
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

/// The blocks whose objects an old slot must be remembered for.
pub const REMEMBERED: State = State::YOUNG.with(State::FRESH).with(State::CANDIDATE);

const _: () = assert!(REMEMBERED.0 == 0x4c && BLOCK == 1 << 14, "`pinfold.h` has these numbers");

/// Does a store that has missed the inline window, or leaves it to `slowly`. Most need no call, and
/// each step here saves only the registers that it needs.
#[inline(always)]
pub fn write(holder: Addr, slot: Slot, word: usize, slowly: impl FnOnce(Addr, Slot, usize)) {
    // SAFETY: the word is zero or the address of the heap.
    let Some(heap) = (unsafe { Addr(Local::current().heap.get()).ptr::<Heap>().as_ref() }) else {
        return slowly(holder, slot, word);
    };
    // A stop between these tests and the store is harmless: a young holder is small (HELD), and the
    // value stays as it is (OLD-VALUE).
    let state = heap.state_of_value(word);
    if heap.tables.state_at(holder).any(State::YOUNG)
        || !state.any(REMEMBERED) && (state == State::FREE || !heap.watches_old_values.get())
    {
        return slot.store(word);
    }
    match heap.types.are_rich() {
        false => write_critically::<false>(holder, slot, word, heap, slowly),
        true => write_critically::<true>(holder, slot, word, heap, slowly),
    }
}

#[inline(never)]
fn write_critically<const RICH: bool>(
    holder: Addr,
    slot: Slot,
    word: usize,
    heap: &Heap,
    slowly: impl FnOnce(Addr, Slot, usize),
) {
    let field = || match RICH {
        true => heap.field_holding(word).or_else(|| heap.outlined(holder, slot)),
        false => Some(FieldKind::Pointer),
    };
    if let Some(mut critical) = Me::get().and_then(Me::try_enter)
        && (!heap.watches_old_values.get() || critical.stamp_quickly(holder, slot, word))
        && (!heap.state_of_value(word).any(REMEMBERED)
            || field().is_some_and(|field| critical.remember_quickly(heap, holder, slot, field)))
    {
        return slot.store(word);
    }
    slowly(holder, slot, word);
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

    /// Before a store that only a watched region has brought here. False if a marking must hear of it
    /// too, or if it is the one to ask for a collection.
    #[inline(never)]
    fn stamp_quickly(&mut self, holder: Addr, slot: Slot, word: usize) -> bool {
        if self.heap().marking.get() {
            return false;
        }
        self.heap().stamp_store(holder, slot, word);
        self.own.log.watched_stores += 1;
        self.own.log.watched_stores != WATCHED_STORES
    }

    /// Before a store into `slot`. False if the log has no room, or would be full.
    #[inline(always)]
    fn remember_quickly(
        &mut self,
        heap: &Heap,
        holder: Addr,
        slot: Slot,
        field: FieldKind,
    ) -> bool {
        let slots = &mut self.own.log.slots;
        heap.is_remembered(slot.load(), field)
            || !heap.is_old_tagged(holder, heap.tables.state_at(holder))
            || slots.len() + 1 < slots.capacity().min(self.world.budget.remembered.get()) && {
                slots.push(Remembered::new(slot, field));
                true
            }
    }

    #[inline(always)]
    fn note_store(&mut self, holder: Addr, slot: Slot, word: usize, previous: usize) {
        let heap = self.heap();
        let target = Addr(word & heap.values.ambiguous_mask()).align_down(WORD);
        let (state, marking) = (heap.tables.state_at(target), heap.marking.get());
        if marking && heap.is_white_at(heap.start_if_interior(target), state) {
            self.shade(target);
        }
        if heap.regions.in_use() {
            heap.stamp_store(holder, slot, word);
        }
        // While marking runs, minor collections leave the spans alone.
        if state.any(if marking { REMEMBERED.without(State::FRESH) } else { REMEMBERED })
            && let Some(field) = heap.field_holding(word).or_else(|| self.look_up(holder, slot))
            && !heap.is_remembered(previous, field)
        {
            let long = self.world.budget.remembered.get();
            note(&mut self.own.log.slots, Remembered::new(slot, field), &heap.pool, long);
        }
    }

    /// What sort of field `slot` is. `None` if it is none, or if its whole object is remembered.
    #[inline(never)]
    fn look_up(&mut self, holder: Addr, slot: Slot) -> Option<FieldKind> {
        let object = self.heap().find(holder)?.tagged()?;
        let of = self.heap().types.of(object.header());
        if of.is_traced_whole() {
            self.remember_object(object);
            return None;
        }
        of.field_at(slot.addr() - object.addr())
    }

    fn remember_cards(&mut self, written: Words) {
        let (world, blocks) = (self.world, &mut self.own.log.rewritten);
        world.heap.flag_cards(written, |block| note(blocks, block, &world.heap.pool, usize::MAX));
    }

    fn remember_object(&mut self, object: Object) {
        if self.own.log.objects.last() != Some(&object) {
            let long = self.world.budget.remembered.get();
            note(&mut self.own.log.objects, object, &self.world.heap.pool, long);
        }
    }

    fn shade(&mut self, target: Addr) {
        self.own.log.shaded.push(target);
        if self.own.log.shaded.len() >= SHADED_BATCH {
            let mut inbox = self.world.inbox.lock();
            hand_over(&mut inbox.shaded, &mut self.own.log.shaded, &self.world.heap.pool);
        }
    }

    /// Whether the thread has remembered so much that a minor collection is due.
    #[inline(always)]
    pub fn remembers_too_much(&mut self) -> bool {
        let (log, pool) = (&mut self.own.log, &self.world.heap.pool);
        let is_stuck = |wanted| wanted > 0 && !pool.has_room_for_log(wanted);
        let is_due = log.len() > log.patience
            && (log.len() > self.world.budget.remembered.get() || is_stuck(log.slots.wanted()));
        if is_due {
            log.patience = log.len() + BETWEEN_REQUESTS;
        } else if log.watched_stores == WATCHED_STORES {
            log.watched_stores += 1;
            return true;
        }
        is_due
    }

    /// The small object at `holder` and the `size` bytes of it from `start` on, if those are whole
    /// words and a copy into them needs nothing but [`Critical::after_copy`].
    #[inline(always)]
    pub fn plain_range(&self, holder: Addr, start: Addr, size: usize) -> Option<(Object, Words)> {
        let (heap, is_plain) = (self.heap(), self.local.states.get() != 0);
        let object = heap.started_at(holder).filter(|_| is_plain)?;
        let header = object.header();
        let length = header.is_header().then(|| object.length(header))?;
        let room = heap.types.of(header).payload(length)?.checked_sub(start - holder)?;
        let fits = size <= room && (start.0 | size).is_multiple_of(WORD);
        fits.then(|| (object, object.whole().clip(start, start + size)))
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
        if written.bytes() >= WORTH_CARDS {
            return self.remember_cards(written);
        }
        for slot in written.slots() {
            if header.has(Header::POINTERS) || of.field_at(slot.addr() - object.addr()).is_some() {
                self.note_store(object.addr(), slot, slot.load(), 0);
            }
        }
    }
}
