//! Ambiguous words: pinning what they may point at (PIN-FIRST), and then tracing through them.

use super::item::Item;
use super::tracer::{Alone, Mode, Tracer};
use crate::heap::BLOCK;
use crate::heap::block::{Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::{KindId, Marker};
use crate::heap::object::{Header, Object};
use crate::heap::pages::{Look, Reader};
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words, cpu};
use std::marker::PhantomData;

/// What the words of an untyped object mean to the pinning pass.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The object is not known to be live, so they only forbid moves.
    Doubtful,
    /// They keep young tagged objects alive. The concurrent marker decides about the rest.
    Holder,
    Root,
}

/// Lets a closure serve as a [`Marker`].
pub struct Each<F>(pub F);

impl<F: FnMut(usize)> Marker for Each<F> {
    fn mark(&mut self, word: usize) {
        self.0(word);
    }
}

struct Tracing<'t, M>(&'t mut Tracer, PhantomData<M>);

impl<M: Mode> Marker for Tracing<'_, M> {
    fn mark(&mut self, word: usize) {
        self.0.word::<M>(word, false);
    }

    fn scan(&mut self, words: Words) {
        self.0.work += words.bytes() / WORD;
        self.0.scan_words::<M>(words);
    }

    fn scan_stack(&mut self, words: Words) {
        words.slots().for_each(|slot| self.0.word::<M>(slot.load(), true));
    }
}

impl Tracer {
    /// Forbids the move of what `addr` points into, if that is condemned. Nothing has moved yet.
    pub fn pin(&mut self, addr: Addr) -> Option<Object> {
        self.pin_as::<Alone>(addr)
    }

    pub(super) fn pin_as<M: Mode>(&mut self, addr: Addr) -> Option<Object> {
        let state = self.tables.state_at(addr);
        self.spare_candidate::<M>(addr, state);
        if !state.any(self.rules.moves) || !self.owns::<M>(addr) {
            return None;
        }
        let object = self.heap.find_small(addr, state)?;
        let header = object.header();
        if M::PRIVATE && header.has(Header::PUBLISHED) {
            return None;
        }
        if !header.has(Header::PINNED) {
            object.set_header(header.with(Header::PINNED));
            self.out.pins += 1;
        }
        Some(object)
    }

    /// No step can move a block that an ambiguous word points into, unless that word is looked at
    /// again then; those in unchanged pages are not.
    #[inline(always)]
    fn spare_candidate<M: Mode>(&self, addr: Addr, state: State) {
        if state.any(State::CANDIDATE) && !M::PRIVATE {
            self.tables.clear_state(self.tables.block_of(addr), State::CANDIDATE);
        }
    }

    /// An ambiguous root. From a stack, every `interior` pointer counts.
    #[inline]
    pub fn ambiguous_root(&mut self, addr: Addr, interior: bool) {
        if !self.tables.state_at(addr).any(self.rules.moves) {
            self.word::<Alone>(addr.0, interior);
        } else if let Some(object) = self.pin(addr) {
            self.keep::<Alone>(object, object.header());
        }
    }

    /// Most words of a deep stack point at old objects, and are dismissed without a call.
    #[inline(always)]
    pub fn is_near_condemned(&self, addr: Addr) -> bool {
        let matters = |addr| self.tables.state_at(addr).any(self.interest);
        matters(addr) || addr.0.is_multiple_of(BLOCK) && matters(addr - 1)
    }

    /// A word of a stack, which also holds the object that it lies just past the end of.
    pub fn stack_root(&mut self, addr: Addr) {
        self.ambiguous_root(addr, true);
        if !self.heap.follows_header(addr) && self.heap.counts_past_end(addr) {
            self.ambiguous_root(addr - 1, true);
        }
    }

    /// Traces through a word whose target, if it is in a moving block, has been pinned.
    #[inline(always)]
    pub fn word<M: Mode>(&mut self, word: usize, interior: bool) {
        let addr = Addr(word & self.format.ambiguous_mask());
        let state = self.tables.state_at(addr);
        if state.any(State::SPAN) {
            if state.any(self.rules.marks) {
                self.span_word::<M>(addr, interior);
            }
        } else if state != State::FREE {
            self.small_word::<M>(addr, state);
        }
    }

    #[inline(always)]
    fn span_word<M: Mode>(&mut self, addr: Addr, interior: bool) {
        let cell = self.tables.cell_at(addr);
        let start = cell.words.start();
        if self.tables.white.get(cell.bit)
            && (interior
                || addr == start
                || !cell.shape.is_base_only()
                || self.heap.kinds.is_displacement(start, addr))
        {
            self.mark_cell::<M>(cell);
        }
    }

    #[inline(never)]
    fn small_word<M: Mode>(&mut self, addr: Addr, state: State) {
        self.spare_candidate::<M>(addr, state);
        if state.any(self.rules.moves) {
            // Its neighbours may have been forwarded, but a pinned object has a start bit.
            let pinned = |object: &Object| {
                let header = object.header();
                header.is_header()
                    && header.has(Header::PINNED)
                    && addr - object.start() < header.size()
            };
            if self.owns::<M>(addr)
                && let Some(object) = self.heap.started_before(addr).filter(pinned)
            {
                while !self.keep::<M>(object, object.header()) {}
            }
        } else if state.any(self.rules.marks)
            && (self.rules.in_place || state.is_old_bump())
            && let Some(object) = self.heap.find_small(addr, state)
        {
            self.has_met_young |= state.any(State::YOUNG);
            self.out.pins +=
                usize::from(self.rules.in_place && self.heap.is_white(Found::Small(object)));
            self.mark_small::<M>(object);
        }
    }

    #[inline(always)]
    pub fn scan_words<M: Mode>(&mut self, words: Words) {
        for slot in words.slots() {
            self.word::<M>(slot.load(), false);
        }
    }

    /// The same for at most a page's worth of an untyped object.
    #[inline(always)]
    pub fn scan_untyped<M: Mode>(&mut self, words: Words) {
        if !self.rules.in_place {
            return self.scan_words::<M>(words);
        }
        // Finding a young object takes its header.
        words.slots().for_each(|slot| {
            self.prefetch_for_pin(Addr(slot.load() & self.format.ambiguous_mask()))
        });
        self.has_met_young = false;
        self.scan_words::<M>(words);
        if self.has_met_young {
            self.heap.revisit_page(Reader::Minor, words.start());
            self.heap.revisit_page(Reader::Minor, words.end() - WORD);
        }
    }

    /// Runs the custom scan of the object at `addr`, unless the program has freed it since.
    pub fn scan_custom<M: Mode>(&mut self, addr: Addr) -> usize {
        let (heap, cell) = (self.heap, self.tables.cell_at(addr));
        let kind = KindId(cell.shape.kind());
        if let Some(custom) =
            heap.kinds.get(kind).custom.filter(|_| heap.tables.starts.get(cell.bit))
        {
            self.has_met_young = false;
            custom(kind, cell.words, &mut Tracing::<M>(self, PhantomData));
            if self.has_met_young {
                heap.revisit_page(Reader::Minor, cell.words.start());
            }
        }
        8
    }

    /// Passes over the untyped objects that may point at what is condemned: `all`, or those on
    /// pages that are dirty. If they are `condemned` too, none is a root.
    pub fn pass_over_untyped(
        &mut self,
        look: &Look,
        all: bool,
        condemned: bool,
        anything_moves: bool,
    ) {
        let (heap, marking) = (self.heap, self.rules.only_shades);
        for block in heap.ambiguous_blocks() {
            let (shape, state) = (heap.tables.shape(block), heap.tables.state(block));
            let external =
                shape.scan() == Scan::Custom && heap.kinds.get(KindId(shape.kind())).external;
            // WHITE: elsewhere white says nothing; here it means new, or dead and not yet swept.
            let (fresh, dead) = (state.any(State::FRESH), || !heap.is_swept(shape.head()));
            for pages in look.take_dirty(Reader::Minor, block, all || external) {
                let mut pass = |role, select: fn(u64, u64) -> u64| {
                    for run in heap.slot_runs(pages, select) {
                        self.pass_over_slots(run, pages, role, anything_moves);
                    }
                };
                match () {
                    () if condemned && anything_moves => pass(Role::Doubtful, |starts, _| starts),
                    () if condemned => {}
                    () if marking => pass(Role::Holder, |starts, _| starts),
                    () if all || fresh || dead() => {
                        if anything_moves && (all || fresh) {
                            pass(Role::Doubtful, |_, white| white);
                        }
                        pass(Role::Root, |starts, white| starts & !white);
                    }
                    () => pass(Role::Root, |starts, _| starts),
                }
            }
        }
    }

    fn pass_over_slots(&mut self, slots: Words, pages: Words, role: Role, anything_moves: bool) {
        let (heap, shape) = (self.heap, self.tables.cell_at(slots.start()).shape);
        let (kind, words) = (KindId(shape.kind()), slots.clip(pages.start(), pages.end()));
        self.out.searched += if role == Role::Doubtful { words.bytes() } else { 0 };
        match heap.kinds.get(kind).custom {
            // With nothing to pin, the scan can wait for the helpers.
            None if !anything_moves => self.push_words(words),
            None => {
                self.work += words.bytes() / WORD / 4;
                for slot in words.slots() {
                    if let Some(coming) = words.after(slot, 12) {
                        self.prefetch_for_pin(Addr(coming.load()));
                    }
                    self.pass_over_word(slot.load(), slot.addr(), role);
                }
            }
            Some(custom) => slots.pieces(shape.size()).for_each(|object| {
                // The scan covers the whole object, which comes up again for each of its blocks.
                if std::mem::replace(&mut self.passed, object.start()) == object.start() {
                    return;
                }
                if !anything_moves {
                    return self.push(Item::custom(object));
                }
                custom(
                    kind,
                    object,
                    &mut Each(|word| self.pass_over_word(word, object.start(), role)),
                );
            }),
        }
    }

    #[inline(always)]
    pub fn prefetch_for_pin(&self, addr: Addr) {
        if self.tables.state_at(addr).any(State::MOVING | State::YOUNG) {
            cpu::prefetch(addr - WORD);
            cpu::prefetch(Addr::of(self.tables.starts.word(self.tables.bit_of(addr) / 64)));
        }
    }

    #[inline(always)]
    fn pass_over_word(&mut self, word: usize, place: Addr, role: Role) {
        let addr = Addr(word & self.format.ambiguous_mask());
        let state = self.tables.state_at(addr);
        if state.any(State::MOVING | State::CANDIDATE)
            && let Some(object) = self.pin(addr)
        {
            // What it pins may still be young at the next collection.
            self.heap.revisit_page(Reader::Minor, place);
            if role != Role::Doubtful {
                self.keep::<Alone>(object, object.header());
            }
        } else if role == Role::Root && state.any(self.rules.marks) {
            // Any interior pointer counts, since a custom scan may have found it on a stack.
            self.word::<Alone>(word, true);
        }
    }

    /// Pushes the objects that only an explicit free ends.
    pub fn push_uncollectable(&mut self) {
        let heap = self.heap;
        if heap.kinds.iter().any(|kind| kind.uncollectable) {
            let kind = |head| heap.kinds.get(KindId(heap.tables.shape(head).kind()));
            for head in heap.spans_with(State::SPAN).filter(|&head| kind(head).uncollectable) {
                heap.cells(head, |starts, _| starts).for_each(|cell| self.push_cell(cell));
            }
        }
    }

    /// Pushes the marked untyped objects that may have changed since the marker scanned them.
    pub fn push_rewritten(&mut self, look: &Look) {
        let heap = self.heap;
        debug_assert!(heap.marking.get());
        for block in heap.ambiguous_blocks() {
            let kind = heap.kinds.get(KindId(heap.tables.shape(block).kind()));
            for pages in
                look.take_dirty(Reader::Marker, block, kind.external && !self.rules.concurrent)
            {
                if self.rules.concurrent {
                    heap.meet_markers_in(pages);
                }
                for run in heap.slot_runs(pages, |starts, white| starts & !white) {
                    self.pass_over_slots(run, pages, Role::Root, false);
                }
            }
        }
    }
}
