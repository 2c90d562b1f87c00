//! Models of the hand-overs between the program's threads and the collector; docs/memory-order.md
//! has the argument.

use super::fork::Fork;
use super::registry::{Entry, Registry};
use super::thread::{Me, Thread};
use super::{Spend, World, tagged};
use crate::heap::block::{BlockId, State};
use crate::heap::classes::Class;
use crate::heap::kinds::KindId;
use crate::heap::layout::{Layout, Part};
use crate::heap::models::Stage;
use crate::heap::object::{Header, Object};
use crate::os::local::Local;
use crate::os::models::{Models, leak, named, sharing, wait_until};
use crate::os::sync::{Announced, AtomicUsize, Relaxed};
use crate::os::{Addr, WORD};
use std::cell::Cell;
use std::model::{Model, range_of, require};
use std::ops::Range;

/// A thread of the program's, in an empty heap. A model has one, since all its threads have the
/// same thread-locals.
#[derive(Clone, Copy)]
pub struct Program {
    stage: &'static Stage,
    pub me: Me,
}

impl Program {
    pub fn new(stage: &'static Stage, world: &'static World) -> Program {
        stage.clear();
        let me = Me::of(leak(Thread::new(world)));
        Local::current().thread.set(Addr::of(me.thread()).0);
        me.enter().close_buffer();
        Program { stage, me }
    }

    pub fn model(self, more: &[Range<usize>]) -> Model {
        let own =
            [range_of(self.me.thread()), range_of(Local::current()), range_of(self.me.caches)];
        self.stage.model(&[&own, more].concat())
    }

    /// By the library's slow path.
    pub fn new_leaf(self) -> Object {
        self.me.enter().new_object(self.stage.leaf, 0, WORD, Spend::Regardless).unwrap()
    }
}

pub fn all(stage: &'static Stage, world: &'static World) -> Models {
    let program = || Program::new(stage, world);
    named![
        stop_of_a_running_thread(program()),
        stop_of_a_blocking_thread(program()),
        stop_finds_a_dead_thread(program()),
        section_ends_before_a_fork(program()),
        section_is_seen_or_kept_out(program()),
        knock_never_comes_late(),
        walk_from_a_start_bit(program()),
        walk_from_a_pinned_object(program()),
        swept_struct_is_never_taken_for_open(program()),
    ]
}

fn stop_of_a_running_thread(program: Program) -> Model {
    let (me, world, stopper) = (program.me, program.me.world, leak(Thread::new(program.me.world)));
    let shared @ [word, moved] = leak([0, 0].map(AtomicUsize::new));
    let thread = move || {
        word.set(1);
        // The signal.
        wait_until(|| world.stop_count() == 1);
        me.park(None);
        require(moved.get() == 1, "the thread does not see what the collection did");
    };
    program.model(&[range_of(shared)]).thread(thread).thread(move || {
        let stop = world.begin_stop(Some(stopper));
        wait_until(|| me.parked_at(stop).is_some());
        require(word.get() == 1, "the collection does not see what the thread did");
        moved.set(1);
        world.end_stop();
    })
}

fn stop_of_a_blocking_thread(program: Program) -> Model {
    let (me, world, stopper) = (program.me, program.me.world, leak(Thread::new(program.me.world)));
    // The cells say what is really so at each moment.
    let shared @ (word, has_left, has_collected) =
        leak((AtomicUsize::new(0), Cell::new(false), Cell::new(false)));
    let thread = move || {
        word.set(1);
        me.set_blocked(Some(Addr(WORD)));
        me.set_blocked(None);
        has_left.set(true);
        require(!has_collected.get() || word.get() == 2, "the thread runs during a collection");
    };
    program.model(&[range_of(shared)]).thread(thread).thread(move || {
        world.begin_stop(Some(stopper));
        if me.blocked_at().is_some() {
            require(!has_left.get(), "a running thread is taken for blocked");
            has_collected.set(true);
            require(word.get() == 1, "the collection does not see what the thread did");
            word.set(2);
        }
        world.end_stop();
    })
}

fn stop_finds_a_dead_thread(program: Program) -> Model {
    let (me, world, is_dead) = (program.me, program.me.world, leak(AtomicUsize::new(0)));
    let (kind, class) = (KindId::WORDS, Class::of(32).unwrap());
    let first = me.enter().allocate_small(kind, class, Spend::Regardless).unwrap();
    let thread = move || {
        assert_eq!(super::untyped::take_cached(kind, class), Some(first + 32));
        // The kernel.
        is_dead.announce(1);
    };
    me.enter().set_fast_paths();
    let stopper = move || {
        let mut registry = Registry::default();
        registry.entries.push(Entry::of_caller(me.thread()));
        registry.remove(world, |_| is_dead.get() == 1);
    };
    program.model(&[range_of(is_dead)]).thread(thread).thread(stopper).finally(move || {
        require(world.heap.find(first + 32).is_some(), "the thread's last object is freed");
    })
}

fn section_ends_before_a_fork(program: Program) -> Model {
    let (me, word) = (program.me, leak(AtomicUsize::new(0)));
    me.begin_busy();
    let thread = move || {
        word.set(1);
        me.end_busy();
    };
    program.model(&[range_of(word)]).thread(thread).thread(move || {
        wait_until(|| me.has_left_section());
        require(word.get() == 1, "the child has half of a critical section");
    })
}

/// With no help from the kernel.
fn section_is_seen_or_kept_out(program: Program) -> Model {
    let (me, fork) = (program.me, &program.me.world.fork);
    let shared @ (is_inside, is_missed) = leak((Cell::new(false), Cell::new(false)));
    fork.set_fenced(true);
    let model = program.model(&[range_of(shared)]);
    fork.set_fenced(false);
    let thread = move || is_inside.set(me.try_enter().map(std::mem::forget).is_some());
    let forker = move || {
        fork.shut();
        is_missed.set(me.has_left_section());
    };
    let check = || require(!is_inside.get() || !is_missed.get(), "a section runs during a fork");
    model.thread(thread).thread(forker).finally(check)
}

fn knock_never_comes_late() -> Model {
    let shared @ (fork, sent, seen) = leak((Fork::default(), AtomicUsize::new(0), Cell::new(0)));
    fork.begin_knocking(1);
    let forker = || {
        fork.end_knocking();
        seen.set(sent.get());
    };
    let check = || require(seen.get() == sent.get(), "a knock interrupts the program");
    sharing(shared).thread(forker).thread(|| fork.knock_with(|_| sent.set(1))).finally(check)
}

/// The program allocates from `hole` on, over old headers. Another thread looks for an object just
/// past the new one.
fn walks(program: Program, hole: Addr, allocate: impl Fn() -> Addr + 'static) -> Model {
    let Stage { heap, leaf, .. } = *program.stage;
    let old = heap.tables.words(hole, 4 * Header::SMALLEST);
    old.slots().skip(1).for_each(|slot| slot.store(leaf.word.0 as usize));
    program.model(&[]).thread(move || assert_eq!(allocate(), hole + WORD)).thread(move || {
        let found = heap.find(hole + Header::SMALLEST);
        require(found.is_none(), "what lay there before is taken for an object");
    })
}

fn walk_from_a_start_bit(program: Program) -> Model {
    let hole = program.stage.heap.tables.start(BlockId(1));
    program.stage.word_at(hole).store(program.stage.leaf.word.0 as usize);
    walks(program, hole, move || program.new_leaf().addr())
}

/// The inline path stores the first header of the hole that follows the pinned object.
fn walk_from_a_pinned_object(program: Program) -> Model {
    let Stage { heap, leaf, .. } = *program.stage;
    let block = heap.pool.take().unwrap();
    heap.start_bump_block(block, State::YOUNG, 0);
    let pinned = heap.tables.object(heap.tables.start(block) + tagged::LEAST_HOLE + WORD);
    pinned.set_header(leaf.word);
    heap.tables.starts.set(heap.tables.bit_of(pinned.start()));
    heap.tables.block(block).used.set(Header::SMALLEST as u64);
    heap.file_young_block(block);
    while program.new_leaf().whole().end() != pinned.start() {}
    walks(program, pinned.whole().end(), move || tagged::take_buffered(leaf, 0).unwrap())
}

/// A thread with a private nursery has a stale word on its stack, for a dead struct in a block that
/// is being swept. If that were open, its dead fields would publish private objects.
fn swept_struct_is_never_taken_for_open(program: Program) -> Model {
    let (me, heap) = (program.me, program.stage.heap);
    let fixed = Part { size: WORD, pointers: &[0], ..Part::default() };
    let link = heap.types.define(&Layout { fixed, ..Layout::default() }, false).unwrap();
    let block = heap.pool.take().unwrap();
    heap.start_bump_block(block, State::BUMP, 0);
    let [live, dead] = [0, 1].map(|index| {
        let object = heap.tables.object(heap.tables.start(block) + index * Header::SMALLEST + WORD);
        object.set_header(link.word);
        heap.tables.starts.set(heap.tables.bit_of(object.start()));
        object
    });
    heap.tables.white.set(heap.tables.bit_of(dead.start()));
    heap.finish_marking(true);
    let stack = heap.tables.words(heap.tables.start(block.plus(1)), WORD);
    program.stage.word_at(stack.start()).store(dead.addr().0);
    program.model(&[]).thread(|| heap.sweep(0..8)).thread(move || {
        require(heap.find_live(live.addr()).is_some(), "a live struct is not found");
        let mut critical = me.enter();
        critical.activate_nursery(stack);
        require(critical.own.nursery.open.is_empty(), "a dead struct is open");
    })
}
