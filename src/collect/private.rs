//! A private collection: one thread empties its own nursery, in a critical section, and stops no
//! one.
//!
//! Survivors are copied into the shared young generation, where they age like any others. So there
//! is nothing to remember and nothing to shade.

use super::settle::take_those_in;
use super::stacks::each_stack;
use super::tracer::{Private, Rules, Tracer};
use crate::heap::block::State;
use crate::heap::object::Header;
use crate::heap::{BLOCK, Heap};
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

/// Its lists have at most an entry for each word of the nursery, and one for each object. Growing
/// takes as much again, and leaves as much behind.
const LISTS_PER_BLOCK: usize = 4 * BLOCK;

/// The thread is at `halt`, on a stack that the library knows. `None`, with nothing done, if there
/// may be no memory for its lists: beside running threads it could not make up for a loss (RESERVE).
pub fn collect(critical: &mut Critical, halt: Halt) -> Option<PrivateRecord> {
    let _lists = Promise::of(critical.own.nursery.blocks.len() * LISTS_PER_BLOCK)?;
    let (world, heap, thread) = (critical.world, critical.heap(), critical.thread);
    let were_open = critical.close_open_structs();
    critical.close_buffer();
    let own = &mut *critical.own;
    let mut tracer =
        Tracer::new(world, Rules { moves: State::PRIVATE, owner: thread.id(), ..Rules::default() });
    std::mem::swap(&mut tracer.copiers[0], &mut own.nursery.copier);
    tracer.stack = Lossy::promised(std::mem::take(&mut own.nursery.work).recycled());
    tracer.out.kept = Lossy::promised(std::mem::take(&mut own.nursery.pending));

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

    let nursery = &mut own.nursery;
    std::mem::swap(&mut tracer.copiers[0], &mut nursery.copier);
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
    let mut survivors = std::mem::take(&mut tracer.out.kept).into_list();
    outcome.survived += survivors.iter().map(|object| object.header().size()).sum::<usize>();
    for &block in nursery.blocks.iter().filter(|&&block| heap.tables.block(block).published.get()) {
        let published = |header: Header| header.is_header() && header.has(Header::PUBLISHED);
        survivors.extend(heap.started_objects(block).filter(|object| published(object.header())));
    }
    survivors.sort_unstable();
    survivors.dedup();
    nursery.blocks.sort_unstable();
    let mut rest = &survivors[..];
    nursery.blocks.retain(|&block| {
        let inside = take_those_in(heap, block, &mut rest);
        if inside.is_empty() {
            heap.empty_bump_block(block);
            heap.start_bump_block(block, State::YOUNG | State::PRIVATE, 0);
            return true;
        }
        let crowded = heap.keep_only(block, inside, None) >= BLOCK / 4 || inside.len() >= CROWD;
        let leaves = crowded && inside.iter().all(|object| object.header().has(Header::PUBLISHED));
        if leaves {
            heap.share_block(block);
        }
        !leaves
    });
    survivors.clear();
    (nursery.pending, nursery.used) = (survivors, 0);
    world.published.add(published as u64);
    Some(outcome)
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
