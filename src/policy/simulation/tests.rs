//! The policy settles, does not swing, and keeps its bounds.

use super::{Event, Program, STEADY, Simulation};
use crate::policy::facts::{Obstacle, PauseKind};
use crate::policy::units::{Bytes, Nanos, Share, kib, mib, micros};

const GOAL: Option<Nanos> = Some(micros(5000));
const LONG: Bytes = mib(4000);

/// Tagged and untyped, with and without a pause goal.
fn variants(program: Program) -> impl Iterator<Item = Program> {
    [(true, None), (true, GOAL), (false, None), (false, GOAL)]
        .into_iter()
        .map(move |(tagged, goal)| Program { tagged, goal, ..program })
}

/// The most over the least.
fn spread(run: &Simulation, from: Bytes, of: fn(&Event) -> Bytes) -> f64 {
    let values = run.after(from).map(of);
    values.clone().max().unwrap().share_of(values.min().unwrap()).0
}

/// What the heap may come to with so much alive: as much again for the room. A marking may pass that
/// by half of the room, and leaves up to a quarter floating.
fn bound(live: Bytes, program: Program) -> Bytes {
    live * Share(if program.goal.is_some() { 2.75 } else { 2.0 }) + mib(8) + program.stride * 2
}

#[test]
fn a_steady_program_settles() {
    for program in variants(STEADY) {
        let run = program.run(LONG);
        assert!(spread(&run, LONG / 2, |event| event.goal) < 1.1);
        assert!(!program.tagged || spread(&run, LONG / 2, |event| event.nursery) < 1.1);
        assert!(run.peak() < bound(mib(64), program), "{:?}", run.peak());
        assert!(run.running.share_of(run.facts.now) > Share(0.6));
    }
}

#[test]
fn a_goal_that_can_be_met_is() {
    for turnover in [0.0, 0.02, 0.3, 1.0].map(Share) {
        let run = Program { goal: GOAL, turnover, ..STEADY }.run(mib(2000));
        assert!(run.events.iter().all(|event| Some(event.pause) <= GOAL));
        assert!(run.events.iter().any(|event| event.kind == PauseKind::MarkEnd));
        assert!(run.model.pause_budget(&run.facts).unwrap().obstacle.is_none());
    }
}

#[test]
fn a_growing_heap_is_collected_at_intervals_that_grow_with_it() {
    for program in variants(Program { live: |allocated| allocated / 2, ..STEADY }) {
        let run = program.run(LONG);
        let is_of_old =
            |event: &&Event| matches!(event.kind, PauseKind::Major | PauseKind::MarkEnd);
        let traced: Bytes =
            run.events.iter().filter(is_of_old).map(|event| event.allocated / 2).sum();
        assert!(traced < LONG / 2 * 6, "{traced:?}");
        assert!(run.events.iter().all(|event| event.before < bound(event.allocated / 2, program)));
    }
}

#[test]
fn memory_follows_a_spike_down() {
    let live =
        |allocated: Bytes| allocated.min(if allocated < mib(1000) { mib(400) } else { mib(10) });
    for turnover in [Share(0.0), Share(0.02)] {
        for program in variants(Program { live, turnover, ..STEADY }) {
            let run = program.run(mib(24_000));
            assert!(run.peak() > mib(400));
            assert!(run.after(mib(20_000)).all(|event| event.kept < mib(48)));
        }
    }
}

#[test]
fn a_tiny_program_has_a_tiny_heap() {
    for program in variants(Program { live: |_| kib(16), turnover: Share(0.0), ..STEADY }) {
        assert!(program.run(mib(500)).peak() < mib(if program.tagged { 4 } else { 2 }));
    }
}

#[test]
fn a_goal_below_the_fixed_cost_costs_little_and_is_explained() {
    for stop in [4000, 8000, 40_000].map(micros) {
        let [free, bound] = [None, GOAL].map(|goal| Program { stop, goal, ..STEADY }.run(LONG));
        assert!(bound.facts.now < free.facts.now * Share(1.3), "{stop:?}");
        let budget = bound.model.pause_budget(&bound.facts).unwrap();
        assert_eq!(budget.obstacle, Some(Obstacle::Threads));
    }
}

#[test]
fn finalizers_bring_collections_as_close_as_their_cost_allows() {
    for program in
        variants(Program { live: |_| kib(16), stride: Bytes(256), finalizers: 8, ..STEADY })
    {
        let most = program.run(mib(8)).after(Bytes::ZERO).map(|event| event.finalizers).max();
        assert!(most < Some(512), "{most:?}, tagged {}, goal {:?}", program.tagged, program.goal);
    }
    // In a large heap they must not make every few hundred objects cost a major collection.
    let run = Program { tagged: false, finalizers: 100, ..STEADY }.run(LONG);
    assert!(run.running.share_of(run.facts.now) > Share(0.4));
}

#[test]
fn a_slow_machine_gets_no_larger_heap() {
    for program in variants(STEADY) {
        let [usual, slow] = [1, 10].map(|slowness| Program { slowness, ..program }.run(LONG));
        assert!(slow.peak() < usual.peak() * Share(1.1));
        assert!(spread(&slow, LONG / 2, |event| event.goal) < 1.1);
        let pauses = slow.after(mib(100)).map(|event| Some(event.pause));
        assert!(program.goal.is_none() || pauses.max().unwrap() <= GOAL);
    }
}

#[test]
fn assists_keep_the_bound_with_a_starved_marker_and_huge_allocations() {
    for stride in [kib(32), mib(1), mib(48)] {
        for tagged in [true, false] {
            let program = Program { stride, tagged, goal: GOAL, marker_slowness: 1000, ..STEADY };
            let run = program.run(LONG);
            assert!(run.peak() < bound(mib(64), program), "{stride:?}: {:?}", run.peak());
        }
    }
}
