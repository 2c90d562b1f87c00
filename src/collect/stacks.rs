//! Which memory is the live part of a thread's stacks.

use crate::mutator::World;
use crate::mutator::thread::{Halt, Own, Thread};
use crate::os::{Addr, Words, memory};

/// How far a stack that the library was never told of is scanned, at most.
const UNKNOWN_STACK: usize = 8 << 20;

/// Visits the live parts of the stacks that a halted thread is using.
pub fn each_stack(
    world: &World,
    thread: &Thread,
    own: &Own,
    halt: Halt,
    mut visit: impl FnMut(Words),
) {
    let mut visit = |words: Words| {
        visit(words);
        if let Some(fake) = halt.fake_stack {
            words.slots().filter_map(|slot| fake.frame(Addr(slot.load()))).for_each(&mut visit);
        }
    };
    // SAFETY: a stack is mapped from its pointer to its top, and its thread is not running.
    let between = |sp, top| unsafe { Words::between(sp, top) };
    let (sp, home_sp) = (halt.sp, own.running.home_sp);
    let known = world.frames(thread, own, sp).filter(|_| halt.alternate_top.is_none());
    visit(known.unwrap_or_else(|| {
        between(sp, halt.alternate_top.unwrap_or_else(|| unknown_top(world, sp)))
    }));
    halt.aside.into_iter().filter(|words| !words.is_empty()).for_each(&mut visit);
    if !home_sp.is_null() {
        visit(between(home_sp, own.stack.top));
    }
    if known.is_none() {
        // It left some stack without saying where, so all of that counts.
        match (world.fibers.get(own.running.current), world.announced_top(thread, own)) {
            (Some(fiber), _) => visit(fiber.stack),
            (None, Some(top)) => visit(between(top - readable_below(top), top)),
            (None, None) => {}
        }
        if home_sp.is_null() {
            visit(own.stack.whole());
        }
    }
}

/// What can be read of a thread's stack from `start` up, which may be any address.
pub fn stack_from(world: &World, thread: &Thread, own: &Own, start: Addr) -> Words {
    let top = world.announced_top(thread, own).unwrap_or(own.stack.top);
    let page = top.align_down(memory::page_size());
    let most = top.0.saturating_sub(start.0) + memory::page_size();
    let low =
        page - memory::longest(most.min(page.0), |size| memory::is_readable(page - size, top));
    // SAFETY: just found to be readable, and the thread is not running.
    unsafe { Words::between(low.max(start).min(top), top) }
}

fn readable_below(top: Addr) -> usize {
    memory::longest(UNKNOWN_STACK, |size| memory::is_readable(top - size, top))
}

/// The top of a stack that no switch announced: the end of whatever holds it.
fn unknown_top(world: &World, sp: Addr) -> Addr {
    if let Some(found) = world.heap.find(sp) {
        return found.addr() + found.size();
    }
    let registered = world
        .roots
        .ranges
        .lock()
        .values()
        .map(|&(words, _)| words)
        .find(|words| words.contains(sp));
    registered.map(Words::end).or_else(|| world.fibers.search(sp)).unwrap_or_else(|| {
        let page = sp.align_down(memory::page_size());
        let ours = crate::os::space::own_regions().map(|region| region.start() - page);
        let most = ours.fold(UNKNOWN_STACK, usize::min);
        page + memory::longest(most, |size| memory::is_readable(page, page + size))
    })
}
