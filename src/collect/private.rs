//! A private collection: one thread empties its own nursery, in a critical section, and stops no
//! one.
//!
//! Survivors are copied into the shared young generation, where they age like any others. So there
//! is nothing to remember and nothing to shade.

use super::inspect::identities::Identities;
use super::stacks::each_stack;
use super::tracer::{Private, Rules, Tracer};
use crate::heap::block::State;
use crate::heap::object::{Header, Object};
use crate::heap::{BLOCK, Heap};
use crate::mutator::World;
use crate::mutator::saved_stack::Seen;
use crate::mutator::thread::{Critical, Halt};
use crate::os::locals::Locals;
use crate::os::meta::{Lossy, Promise};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, Words, cpu};

/// A block with this many published objects is too broken up to allocate in.
const CROWD: usize = 96;

#[derive(Clone, Copy, Default)]
pub struct PrivateRecord {
    pub allocated: usize,
    /// Bytes that were published, copied out or left in place.
    pub survived: usize,
    pub copied: usize,
    pub published: usize,
    pub pins: usize,
    /// Bytes of roots read.
    pub roots: usize,
}

/// Its stack has at most an entry for each word of the nursery. Growing takes as much again, and
/// leaves as much behind.
const LISTS_PER_BLOCK: usize = 4 * BLOCK;

/// The thread is at `halt`, on a stack that the library knows. `None`, with nothing done, if there
/// may be no memory for its lists: beside running threads it could not make up for a loss (RESERVE).
pub fn collect(critical: &mut Critical, halt: Halt, ids: &Identities) -> Option<PrivateRecord> {
    let _lists = Promise::of(critical.own.nursery.blocks.len() * LISTS_PER_BLOCK)?;
    let (world, heap, thread) = (critical.world, critical.heap(), critical.thread);
    let were_open = critical.close_open_structs();
    critical.close_buffer();
    let own = &mut *critical.own;
    let mut tracer =
        Tracer::new(world, Rules { moves: State::PRIVATE, owner: thread.id(), ..Rules::default() });
    own.nursery.copier.region = own.region;
    tracer.copiers.begin_with(&mut own.nursery.copier);
    tracer.stack = Lossy::promised(std::mem::take(&mut own.nursery.work).recycled());

    tracer.in_roots = true;
    let (mut roots, mut open) = (0, std::mem::take(&mut own.nursery.open));
    let mut scan_piece = |words: Words| {
        let mut seen = Seen::default();
        each_heap_word(heap, words, |word| {
            seen.heap_words += 1;
            if tracer.is_near_private(word) {
                seen.private = true;
                tracer.private_root(word);
            }
            if were_open.is_empty() {
                return;
            }
            // A struct that a stack still holds may take more plain stores.
            let after = were_open.partition_point(|&(addr, _)| addr <= word + crate::os::WORD);
            let near = were_open[after.saturating_sub(2)..after].iter();
            open.extend(near.filter(|(_, fields)| word <= fields.end()));
        });
        seen
    };
    let mut saved = std::mem::take(&mut own.nursery.saved_stack);
    each_stack(world, thread, own, halt, |stack| {
        roots += stack.bytes();
        // A piece that is skipped could be what holds an open struct.
        match were_open.is_empty() {
            true => saved.scan_changed(stack, heap.values.ambiguous_mask(), &mut scan_piece),
            false => _ = scan_piece(stack),
        }
    });
    own.nursery.saved_stack = saved;
    let mut scan = |words: Words| {
        roots += words.bytes();
        scan_piece(words);
    };
    Locals::own(own.stack, halt.sp, &mut scan);
    thread.keys.note();
    scan(thread.keys.words());
    // SAFETY: the list does not change while it is read.
    scan(unsafe { Words::new(Addr::of(own.scoped.as_ptr()), size_of_val(&own.scoped[..])) });
    own.nursery.open = open;
    own.nursery.fibers.retain(|&index| {
        let (mut fiber, mut holds) = (world.fibers.at(index).lock(), false);
        if fiber.private_to == thread.id() {
            roots += fiber.frames().bytes();
            each_heap_word(heap, fiber.frames(), |word| holds |= tracer.private_root(word));
            fiber.private_to = if holds { thread.id() } else { 0 };
        }
        holds
    });
    thread.precise.lock().visit(&mut |slot, field| tracer.root_slot::<Private>(slot, field));
    tracer.in_roots = false;
    tracer.drain::<Private>();
    if heap.sample_every != 0 {
        follow_samples(world, thread.id());
    }

    let nursery = &mut own.nursery;
    ids.follow_private(heap, &nursery.blocks);
    nursery.copier = tracer.copiers.take_young();
    nursery.work = std::mem::take(&mut tracer.stack).into_list().recycled();
    let (copied, published) =
        (nursery.copier.take_copied(heap), std::mem::take(&mut nursery.published));
    let mut outcome = PrivateRecord {
        allocated: nursery.used * BLOCK,
        survived: copied + published,
        copied,
        published,
        pins: tracer.out.pins,
        roots,
    };
    nursery.blocks.retain(|&id| {
        let block = heap.tables.block(id);
        let mut bytes = 0;
        if block.marked.get() > 0 || block.published.get() {
            let headers = heap.started_objects(id).map(Object::header);
            outcome.survived += headers.filter(|it| it.is_kept()).map(Header::size).sum::<usize>();
            bytes = heap.keep_flagged(id, Header::KEPT | Header::PUBLISHED);
        }
        heap.recount_block(id, bytes);
        if bytes == 0 {
            heap.empty_bump_block(id);
            heap.start_bump_block(id, State::YOUNG | State::PRIVATE, 0);
            return true;
        }
        heap.open_holes(id, true, None);
        let crowded = bytes >= BLOCK / 4 || heap.started_objects(id).nth(CROWD - 1).is_some();
        let leaves =
            crowded && heap.started_objects(id).all(|it| it.header().has(Header::PUBLISHED));
        if leaves {
            heap.share_block(id);
        }
        !leaves
    });
    nursery.used = 0;
    world.published.add(published as u64);
    Some(outcome)
}

/// The nursery of `owner` has been traced.
fn follow_samples(world: &World, owner: u32) {
    let tables = &world.heap.tables;
    let is_own = |object| {
        tables.state_at(object).any(State::PRIVATE)
            && tables.block(tables.block_of(object)).owner.get() == owner
    };
    world.samples.follow_some(is_own, |object| match tables.object(object).header() {
        header if !header.is_header() => Some(Addr(header.0 as usize)),
        header => (header.has(Header::KEPT) || header.has(Header::PUBLISHED)).then_some(object),
    });
}

fn each_heap_word(heap: &Heap, words: Words, mut visit: impl FnMut(Addr)) {
    let (memory, mask) = (heap.tables.reach(), heap.values.ambiguous_mask());
    cpu::each_in_range(words, mask, memory.start(), memory.size() + 1, |_, word| visit(word));
}

impl Tracer {
    /// Most words of a deep stack point at shared objects, and are dismissed without a call.
    #[inline(always)]
    fn is_near_private(&self, word: Addr) -> bool {
        (self.tables.state_at(word) | self.tables.state_at(word - 1)).any(State::PRIVATE)
    }

    /// A stack word, which holds what it points into or just past. Says whether that is private.
    #[inline(never)]
    fn private_root(&mut self, word: Addr) -> bool {
        let mut holds = false;
        for addr in [word, word - 1] {
            if let Some(object) = self.pin_as::<Private>(addr) {
                holds = self.keep::<Private>(object, object.header());
            }
        }
        holds
    }
}
