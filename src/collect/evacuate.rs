//! Copying one object out of a moving block, or leaving it there.
//!
//! A worker copies first and then claims the object by swapping its header for the new address. The
//! loser of that race takes its copy back, so no one ever waits.

use super::item::Item;
use super::tracer::{Mode, Tracer};
use crate::heap::BULKY;
use crate::heap::block::State;
use crate::heap::object::{Header, Object};
use crate::heap::types::FieldKind;
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, cpu};

const COPIES_AHEAD: usize = 512;

/// Another worker has claimed the object.
struct Lost;

impl Tracer {
    /// Moves the target of an edge. Returns the copy, its header and whether it is old, if it is
    /// for the caller to scan.
    #[inline(always)]
    pub(super) fn follow<M: Mode>(
        &mut self,
        (slot, field, holder_is_old): (Slot, FieldKind, bool),
    ) -> Option<(Object, Header, bool)> {
        let word = slot.load();
        // A field can be on the stack twice, so it may have been updated by now.
        let target = self.tables.target(self.format.strip(word));
        let state = target.state();
        let old = holder_is_old || state.any(self.rules.promotes);
        if let Some(object) = target.object_in(self.rules.moves) {
            let quick = match state.any(self.careful) {
                false => self.copy_quickly::<M, false>(object, old),
                true if state.any(State::PRIVATE) => None,
                true => self.copy_quickly::<M, true>(object, old),
            };
            if let Some((copy, header)) = quick {
                slot.store(word ^ object.addr().0 ^ copy.addr().0);
                return Some((copy, header, old));
            }
        }
        self.any_field::<M>(slot, field, holder_is_old);
        None
    }

    /// The usual case: a plain object of little size that no one has copied yet, and that fits the current hole.
    /// Copies are `SORTED` where there are regions or partitions.
    #[inline(always)]
    fn copy_quickly<M: Mode, const SORTED: bool>(
        &mut self,
        object: Object,
        old: bool,
    ) -> Option<(Object, Header)> {
        const RARE: u64 = Header::PINNED | Header::KEPT | Header::HASHED | Header::ALIGNED;
        let header =
            Some(object.header()).filter(|it| it.is_smaller_than(BULKY) && !it.has(RARE))?;
        let size = header.size();
        let copier = match SORTED {
            true => {
                let region = self.tables.tenancy(self.tables.block_of(object.addr())).label();
                self.copiers.at_hand(self.heap, region, header, old)?
            }
            false => self.copiers.only(old),
        };
        // SAFETY: the size is that in its header.
        let copy = unsafe { object.copy_to(copier.bump(size)?, size) };
        if M::SHARED {
            // The claim below waits for every store before it, so none of those may miss the cache.
            cpu::prefetch_to_write(copy.addr() + COPIES_AHEAD);
        }
        if !object.replace_header(header, Header(copy.addr().0 as u64), M::SHARED) {
            copier.undo(copy.start());
            return None;
        }
        self.copied::<M>(object, copy);
        Some((copy, header))
    }

    #[inline(always)]
    fn copied<M: Mode>(&mut self, object: Object, copy: Object) {
        self.tables.starts.set_owned(self.tables.bit_of(copy.start()));
        self.reached::<M>(object.addr());
    }

    /// Returns where any object of a moving block is from now on.
    #[inline(always)]
    pub(super) fn evacuate<M: Mode>(
        &mut self,
        object: Object,
        state: State,
        holder_is_old: bool,
    ) -> Addr {
        let old = holder_is_old || state.any(self.rules.promotes);
        loop {
            let header = object.header();
            if !header.is_header() {
                return Addr(header.0 as usize);
            }
            let private = state.any(State::PRIVATE) && !header.has(Header::PUBLISHED);
            if M::PRIVATE && !(private && self.owns::<M>(object.addr())) {
                return object.addr();
            }
            // PRIVATE: only its own thread's collection moves a private object.
            let stays = header.has(Header::PINNED | Header::KEPT) || private && !M::PRIVATE;
            match if stays { None } else { self.copy_carefully::<M>(object, header, old) } {
                Some(Ok(copy)) => return copy,
                Some(Err(Lost)) => {}
                None if self.keep::<M>(object, header) => return object.addr(),
                None => {}
            }
        }
    }

    /// `None` if there is no room, so that the object must stay.
    #[inline(always)]
    fn copy_carefully<M: Mode>(
        &mut self,
        object: Object,
        header: Header,
        old: bool,
    ) -> Option<Result<Addr, Lost>> {
        let (heap, size, hashed) = (self.heap, header.size(), header.has(Header::HASHED));
        let grown = size + if hashed { WORD } else { 0 };
        let aligned = header.has(Header::ALIGNED);
        let alignment = if aligned { heap.types.of(header).alignment } else { WORD };
        let region = heap.region_of_block(self.tables.block_of(object.addr()));
        let copier = self.copiers.get(heap, region, header, old)?;
        let quick = if aligned { None } else { copier.bump(grown) };
        let start = quick.or_else(|| copier.reserve(heap, grown, alignment))?;
        // SAFETY: the size is that in its header, and `grown` is no less.
        let copy = unsafe { object.copy_to(start, size) };
        let mut new = header.without(Header::PUBLISHED | Header::HASHED).with_size(grown);
        if hashed {
            new = new.with(Header::HASH_STORED);
            copy.hash_slot(new).store(heap.hash_in_place(object));
        }
        copy.set_header(new);
        if !object.replace_header(header, Header(copy.addr().0 as u64), M::SHARED) {
            copier.undo(copy.start());
            return Some(Err(Lost));
        }
        self.copied::<M>(object, copy);
        if !header.has(Header::LEAF) {
            self.push(Item::object(copy, old));
        } else if size >= BULKY {
            self.out.bulky += 1;
            self.out.bulky_bytes += size;
        }
        Some(Ok(copy.addr()))
    }

    /// Lets an object of a moving block survive where it is. False if its header has changed.
    pub fn keep<M: Mode>(&mut self, object: Object, header: Header) -> bool {
        // PRIVATE: what points at it from the heap is about to be shared.
        let publish = M::PRIVATE && !self.in_roots;
        let new = header.with(Header::KEPT | if publish { Header::PUBLISHED } else { 0 });
        if new != header && !object.replace_header(header, new, M::SHARED) {
            return false;
        }
        if publish {
            self.heap.note_published(object);
        }
        if !header.has(Header::KEPT) {
            // Its block is settled by these two. A pinned object has the bit already.
            if !header.has(Header::PINNED) {
                self.tables.starts.set(self.tables.bit_of(object.start()));
            }
            let stays = &self.tables.block(self.tables.block_of(object.addr())).marked;
            if stays.get() == 0 {
                stays.set(1);
            }
            if !header.has(Header::LEAF) {
                self.push(Item::object(object, false));
            }
            self.reached::<M>(object.addr());
        }
        true
    }
}
