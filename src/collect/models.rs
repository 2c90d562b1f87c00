//! Models of the hand-overs between workers; docs/memory-order.md has the argument.

use super::gate::Gate;
use super::item::Item;
use super::tracer::{Rules, Together, Tracer};
use super::work::{Shelf, Work};
use crate::heap::block::{BlockId, State};
use crate::heap::models::Stage;
use crate::heap::object::Object;
use crate::heap::spans::Cell;
use crate::mutator::World;
use crate::os::WORD;
use crate::os::models::{Models, leak, named, sharing};
use crate::os::sync::{AtomicUsize, Bell, Counter, Mutex, Relaxed};
use std::model::{Model, range_of, require, snapshot};

pub fn all(stage: &'static Stage, world: &'static World) -> Models {
    named![
        bell_wakes_a_helper_to_an_open_gate(),
        gate_hands_a_job_in_and_results_out(),
        gate_hides_no_grey_object(),
        work_ends_only_when_all_is_done(),
        store_of_a_forwarding_address(stage, world),
        bit_of_a_copy_brings_its_header(stage, world),
        rescan_or_the_marker_sees_a_store(stage, world),
        rescan_or_the_loop_for_words_sees_a_store(stage, world),
    ]
}

fn bell_wakes_a_helper_to_an_open_gate() -> Model {
    let shared @ (gate, bell) = leak((Gate::default(), Bell::new()));
    let leader = || {
        gate.open();
        bell.ring();
    };
    sharing(shared).thread(leader).thread(|| {
        require(bell.rings() == 0 || gate.try_enter().is_some(), "a helper sleeps through a job");
    })
}

fn gate_hands_a_job_in_and_results_out() -> Model {
    let shared @ (gate, job, [done, seen]) =
        leak((Gate::default(), AtomicUsize::new(0), [0, 0].map(AtomicUsize::new)));
    let leader = || {
        job.set(1);
        gate.open();
        gate.close();
        seen.set(done.get());
        job.set(2);
    };
    let helper = || {
        if let Some(_inside) = gate.try_enter() {
            require(job.get() == 1, "a helper has the wrong job");
            done.add(1);
        }
    };
    let check = || require(seen.get() == done.get(), "a helper's work is unseen");
    sharing(shared).thread(leader).thread(helper).thread(helper).finally(check)
}

/// The children of `node` in a binary tree of `nodes`, numbered from 1.
fn children(node: usize, nodes: usize) -> impl Iterator<Item = usize> {
    (2 * node..=2 * node + 1).filter(move |&child| child <= nodes)
}

/// The grey nodes of a tree of three are the bits of a word.
fn gate_hides_no_grey_object() -> Model {
    let shared @ (gate, grey, marked) =
        leak((Gate::default(), Mutex::new(1u32 << 1), AtomicUsize::new(0)));
    gate.open();
    let mark_slice = || {
        let Some(inside) = gate.try_enter() else { return };
        let mut own = std::mem::take(&mut *grey.lock());
        while own != 0 && !inside.must_leave() {
            let node = own.ilog2() as usize;
            own = children(node, 3).fold(own ^ 1 << node, |own, child| own | 1 << child);
            marked.add(1 << node);
        }
        *grey.lock() |= own;
    };
    // The program's thread assists, and then calls for the pause.
    sharing(shared).thread(mark_slice).thread(move || {
        mark_slice();
        gate.close();
        let grey = *grey.lock() as usize;
        require(grey == 1 << 1 || grey | marked.get() == 0b1110, "a grey object is hidden");
    })
}

fn work_ends_only_when_all_is_done() -> Model {
    const NODES: usize = 5;
    let shelves = leak([Shelf::default(), Shelf::default()]);
    let shared @ (work, visited) = leak((Work::new(shelves), std::cell::Cell::new(0u32)));
    // The tracer's loop.
    let trace = move |worker: usize| {
        let mut stack = if worker == 0 { vec![1] } else { Vec::new() };
        let mut active = worker == 0 || work.join(worker, |items| stack.extend(items));
        while active {
            while let Some(node) = stack.pop() {
                require(visited.replace(visited.get() | 1 << node) & 1 << node == 0, "seen twice");
                stack.extend(children(node, NODES));
                if stack.len() > 1 && work.is_wanted_from(worker) {
                    work.offer(worker, &[stack.remove(0)]);
                }
            }
            active = work.refill(worker, |items| stack.extend(items));
        }
        require(visited.get().count_ones() as usize == NODES, "the phase ends early");
    };
    // SAFETY: both are leaked, and hold no list.
    let start = unsafe { snapshot([range_of(shelves), range_of(shared)]) };
    Model::new(start).thread(move || trace(0)).thread(move || trace(1))
}

/// An object in block 1 that holds 7 and is to be moved.
fn condemned(stage: &Stage) -> Object {
    let heap = stage.clear();
    let block = heap.pool.take().unwrap();
    heap.start_bump_block(block, State::YOUNG | State::MOVING, 0);
    let object = heap.tables.object(heap.tables.start(block) + WORD);
    object.set_header(stage.leaf.word);
    object.field(0).store(7);
    object
}

fn evacuate(world: &'static World, object: Object) -> Object {
    let mut tracer = Tracer::new(world, Rules { moves: State::MOVING, ..Rules::default() });
    world.heap.tables.object(tracer.root::<Together>(object.addr()))
}

fn store_of_a_forwarding_address(stage: &'static Stage, world: &'static World) -> Model {
    let object = condemned(stage);
    let worker = move || {
        let copy = evacuate(world, object);
        let is_young = world.heap.tables.state_at(copy.addr()).any(State::YOUNG);
        require(is_young, "a field that points at the copy would not be remembered");
        require(copy != object && stage.word_at(copy.addr()).load() == 7, "the copy is unwritten");
    };
    let model = stage.model(&[]).ignoring(range_of(&stage.heap.pool)).preemptions(1);
    model.thread(worker).thread(worker)
}

fn bit_of_a_copy_brings_its_header(stage: &'static Stage, world: &'static World) -> Model {
    let (object, heap) = (condemned(stage), stage.heap);
    let copy = heap.tables.start(BlockId(2)) + WORD;
    let worker = move || assert_eq!(evacuate(world, object).addr(), copy);
    stage.model(&[]).thread(worker).thread(move || {
        let is_whole = |found: Object| found.header() == stage.leaf.word;
        require(heap.started_before(copy).is_none_or(is_whole), "a start bit has no header");
    })
}

fn rescan_or_the_marker_sees_a_store(stage: &'static Stage, world: &'static World) -> Model {
    rescans(stage, world, |tracer, holder| tracer.word::<Together>(holder.words.start().0, true))
}

/// In a pause that loop blackens in batches, which would hide a scanned object from the rescan.
fn rescan_or_the_loop_for_words_sees_a_store(
    stage: &'static Stage,
    world: &'static World,
) -> Model {
    rescans(stage, world, move |tracer, holder| {
        let root = stage.heap.tables.words(holder.words.end(), WORD);
        stage.word_at(root.start()).store(holder.words.start().0);
        tracer.push(Item::words(root));
        tracer.run_words::<Together>(usize::MAX);
    })
}

/// A marker gets to an object by `mark`, while the program stores into it and its page is scanned
/// again. The slot after the object is spare.
fn rescans(
    stage: &'static Stage,
    world: &'static World,
    mark: impl Fn(&mut Tracer, Cell) + 'static,
) -> Model {
    let (heap, span) = (stage.clear(), stage.span(16, 48));
    let [holder, child] = [0, 2].map(|index| stage.cell(span, index));
    heap.marking.set(true);
    let trace = move |begin: &dyn Fn(&mut Tracer)| {
        let rules = Rules { marks: State::SPAN, concurrent: true, ..Rules::default() };
        let mut tracer = Tracer::new(world, rules);
        begin(&mut tracer);
        tracer.drain::<Together>();
    };
    let marker = move || trace(&|tracer| mark(tracer, holder));
    // The kernel, which reports and protects the page, puts the store before the rescan.
    let precleaner = move || {
        stage.word_at(holder.words.start()).store(child.words.start().0);
        trace(&|tracer| tracer.push_rewritten(&heap.look_at_pages()));
    };
    let check = move || require(!heap.tables.white.get(child.bit), "a live object stays white");
    stage.model(&[]).thread(marker).thread(precleaner).finally(check)
}
