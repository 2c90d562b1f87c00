//! Concurrent cycles, for a program that has a pause goal.
//!
//! A cycle marks, sweeps, and then compacts in steps. It starts while a third of the room is left.
//! A thread that allocates faster than the markers mark pays with short slices of their work, so
//! that marking ends before the heap has grown much past its goal.

use super::sizing::Sizing;
use super::{Collector, Control, Turn, compaction};
use crate::collect::cycle::Plan;
use crate::collect::record::{Kind, Record};
use crate::heap::Load;
use crate::os::print::say;
use crate::os::sync::Relaxed;
use crate::os::{self, WORD};

/// Bytes allocated between two looks at a cycle's progress.
const POLL: usize = 256 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    Marking,
    Sweeping,
    Compacting,
}

#[derive(Default)]
pub struct Pacing {
    stage: Stage,
    /// What was in use when marking began, and how much more may be before it should end.
    start: usize,
    runway: usize,
    /// What was added during the marking, and so has had no chance to be found dead.
    floating: usize,
    /// Words that marking is expected to scan.
    expected: usize,
    /// Pauses that have failed to end this marking.
    attempts: u32,
    next_step: u16,
    steps: u16,
    /// The last cycle left holes that the next one should compact.
    fragmented: bool,
    allocated_at_start: usize,
    used_before_steps: usize,
    /// Cycles in a row that have freed little.
    fruitless: u32,
    warned: bool,
}

impl Pacing {
    pub fn observe(&mut self, collector: &Collector, record: &Record, sizing: &Sizing) {
        let usage = &collector.heap().usage;
        match record.kind {
            Kind::Major | Kind::Partition => (self.stage, self.fragmented) = (Stage::Idle, false),
            Kind::MarkStart => {
                (self.stage, self.attempts) = (Stage::Marking, 0);
                self.allocated_at_start = usage.allocated.get();
                (self.start, self.runway) = (collector.world().pressure(), sizing.headroom() / 2);
                self.expected =
                    (usage.old(Load::Tagged) + usage.old(Load::Words) + usage.fresh()) / WORD;
                collector.background.begin_marking();
            }
            Kind::MarkEnd => {
                self.stage = Stage::Sweeping;
                self.floating = (record.before + usage.external()).saturating_sub(self.start);
            }
            Kind::Minor | Kind::Step => {}
        }
    }

    pub fn adjust_budget(&self, collector: &Collector, sizing: &Sizing) {
        let (budget, pressure) = (&collector.world().budget, collector.world().pressure());
        if self.stage == Stage::Compacting && !collector.settings.stress {
            budget.total.set(pressure + sizing.nursery / 2);
        } else if self.stage != Stage::Idle || self.fragmented {
            budget.total.set(if collector.settings.stress {
                budget.total.get().clamp(pressure + POLL / 8, pressure + POLL)
            } else {
                pressure + POLL
            });
        } else if collector.tuning.pause_ns.get() > 0 && !self.warned {
            let trigger = sizing.goal - sizing.headroom() / 3;
            budget.total.set(budget.total.get().min(trigger.max(pressure + POLL)));
        }
    }

    fn has_overrun(&self, collector: &Collector) -> bool {
        collector.world().pressure().saturating_sub(self.start) > 2 * self.runway
    }

    fn is_behind(&self, collector: &Collector) -> bool {
        let allocated = collector.world().pressure().saturating_sub(self.start) as u128;
        let marked = collector.runtime.marking.work.get().min(self.expected) as u128;
        // The markers get a head start of a quarter.
        (allocated * 4).saturating_sub(self.runway as u128) * self.expected as u128
            > marked * 3 * self.runway as u128
    }
}

impl Turn {
    fn goal_ns(&self) -> u64 {
        self.collector.tuning.pause_ns.get()
    }

    /// Does what a pause goal calls for. False if the choice is left to the other policies.
    pub(super) fn pace(&mut self, size: usize) -> bool {
        let (collector, usage) = (self.collector, &self.heap().usage);
        if self.control.pacing.stage == Stage::Idle && !self.can_mark_concurrently() {
            return false;
        }
        collector.background.start(collector);
        let nursery_is_full = usage.young.get() >= collector.world().budget.young.get();
        let paused = match self.control.pacing.stage {
            Stage::Idle => self.cycle_is_due(size) && self.advance(0),
            Stage::Marking if collector.background.marking_is_done() => self.advance(0),
            // A marker that has lost its processor keeps the marking from ending, and its grey
            // objects from any helper. Waiting for it to hand them back bounds the heap.
            Stage::Marking if self.control.pacing.has_overrun(collector) => {
                collector.runtime.marking.gate.close();
                collector.runtime.marking.gate.open();
                let paused = self.advance(os::now() + self.goal_ns() / 10);
                collector.reopen_gate();
                paused
            }
            Stage::Marking
                if self.control.pacing.is_behind(collector)
                    || !collector.background.is_running() =>
            {
                self.advance(os::now() + self.goal_ns() / 10)
            }
            Stage::Marking => false,
            Stage::Sweeping => self.advance(os::now() + self.goal_ns() / 40),
            // The steps that are left are not worth putting off the next cycle for.
            Stage::Compacting if !collector.settings.stress && self.room_is_spent(size) => {
                self.control.pacing.stage = Stage::Idle;
                self.advance(0)
            }
            Stage::Compacting => self.advance(0),
        };
        // Large and untyped objects die young too.
        let idle = self.control.pacing.stage == Stage::Idle;
        let spans_are_full =
            idle && self.heap().types.in_use() && usage.fresh() > self.control.sizing.nursery;
        if !paused && (nursery_is_full || spans_are_full) {
            self.minor();
        }
        self.control.set_budget(collector);
        true
    }

    /// The same for idle time; says whether more is left. `None` if there is no pause goal.
    pub(super) fn pace_idly(&mut self, deadline: u64) -> Option<bool> {
        let is_idle = |turn: &Turn| turn.control.pacing.stage == Stage::Idle;
        if is_idle(self) && !self.can_mark_concurrently() {
            return None;
        }
        self.collector.background.start(self.collector);
        let wanted = |turn: &Turn| {
            let Control { sizing, pacing, .. } = &*turn.control;
            !is_idle(turn)
                || pacing.fragmented
                || sizing.growth(turn.collector) > sizing.headroom() / 4
        };
        while wanted(self) && os::now() < deadline {
            self.advance(deadline);
        }
        self.control.set_budget(self.collector);
        Some(wanted(self))
    }

    fn can_mark_concurrently(&mut self) -> bool {
        let heap = self.heap();
        let untyped = || {
            heap.usage.old(Load::Words) + heap.usage.fresh()
                > heap.usage.old(Load::Tagged) + heap.usage.young.get()
                && heap.ambiguous_blocks().next().is_some()
        };
        let cannot = self.goal_ns() > 0
            && !heap.pages.is_tracking()
            && untyped()
            && !heap.pages.enable(heap);
        if cannot
            && !std::mem::replace(&mut self.control.pacing.warned, true)
            && self.collector.settings.log
        {
            say!(
                "the kernel does not report written pages (userfaultfd), so untyped objects are \
                 marked in a parallel stop"
            );
        }
        self.goal_ns() > 0 && !cannot
    }

    /// Promotion has taken more memory than the steps so far have won back.
    fn room_is_spent(&self, size: usize) -> bool {
        let Control { sizing, pacing, .. } = &*self.control;
        sizing.growth(self.collector) + size >= sizing.headroom()
            && self.heap().pool.used() > pacing.used_before_steps
    }

    fn cycle_is_due(&self, size: usize) -> bool {
        let Control { sizing, pacing, .. } = &*self.control;
        // Old objects can die while nothing is promoted, so the heap is looked at now and then.
        let allocated = self.heap().usage.allocated.get() - pacing.allocated_at_start;
        let overdue = allocated >> pacing.fruitless > sizing.goal.max(self.heap().usage.total());
        self.collector.settings.stress
            || pacing.fragmented
            || overdue
            || sizing.growth(self.collector) + size + sizing.nursery >= sizing.headroom() / 3 * 2
    }

    /// Takes the cycle one pause further, or works on it until `deadline`. True if it paused.
    fn advance(&mut self, deadline: u64) -> bool {
        let (collector, heap, goal) = (self.collector, self.heap(), self.goal_ns());
        let marking = &collector.runtime.marking;
        match self.control.pacing.stage {
            Stage::Idle => {
                self.run(|control, pause| {
                    pause.abandon_cycle();
                    // These modes care more for whole cycles than for short pauses.
                    let testing = collector.settings.stress || collector.settings.check;
                    let least = if testing { heap.usage.old(Load::Tagged) / 4 } else { 0 };
                    let per_step = (goal as usize / 16).max(16 << 10).max(least);
                    control.pacing.steps =
                        compaction::choose_candidates(heap, per_step, collector.settings.stress);
                    (control.pacing.next_step, control.pacing.fragmented) = (0, false);
                    control.sizing.plan(Kind::MarkStart)
                });
            }
            Stage::Marking if collector.background.marking_is_done() => {
                // Each failure raises the patience, so marking ends however fast the program
                // writes.
                let patience_ns = goal / 3 * 3u64.pow(self.control.pacing.attempts.min(12));
                self.control.pacing.attempts += 1;
                collector.background.begin_marking();
                self.run(|control, _| Plan { patience_ns, ..control.sizing.plan(Kind::MarkEnd) });
            }
            Stage::Marking => {
                // The critical section keeps a stop, or a fork, from finding it holding a lock.
                let _critical = self.me.enter();
                marking.gate.try_enter().inspect(|inside| collector.mark_until(inside, deadline));
                return false;
            }
            Stage::Sweeping => {
                while os::now() < deadline && collector.runtime.sweep_slice() {}
                if !marking.is_sweeping() {
                    self.end_sweeping();
                }
                return false;
            }
            Stage::Compacting => {
                let step = self.control.pacing.next_step;
                self.control.pacing.next_step += 1;
                self.run(|control, _| {
                    let (evacuate, recorded) =
                        (compaction::blocks_of_step(heap, step), marking.take_places(step));
                    Plan { evacuate, recorded, ..control.sizing.plan(Kind::Step) }
                });
                self.end_steps_if_done();
            }
        }
        true
    }

    fn end_sweeping(&mut self) {
        let collector = self.collector;
        // A sweeper may still be at its last blocks.
        collector.runtime.marking.gate.close();
        let floating = self.control.pacing.floating;
        self.control.sizing.note_live(collector, floating);
        collector.counters.live.set(self.control.sizing.live as u64);
        let Control { sizing, pacing, .. } = &mut *self.control;
        let heap = collector.heap();
        pacing.fragmented = pacing.steps == 0
            && compaction::is_fragmented(heap)
            && !sizing.will_fill(heap.fragmented_bytes());
        if pacing.fragmented {
            sizing.forget_past(collector);
        }
        let fruitless = pacing.start.saturating_sub(sizing.live) < sizing.live / 8;
        pacing.fruitless = if fruitless { (pacing.fruitless + 1).min(4) } else { 0 };
        (pacing.stage, pacing.used_before_steps) = (Stage::Compacting, heap.pool.used());
        self.end_steps_if_done();
        collector.reopen_gate();
    }

    fn end_steps_if_done(&mut self) {
        if self.control.pacing.next_step >= self.control.pacing.steps {
            self.control.pacing.stage = Stage::Idle;
            self.collector.runtime.marking.forget_places();
            let keep = self.control.sizing.worth_keeping();
            self.collector.release_soon(keep);
            self.collector.reopen_gate();
        }
    }
}
