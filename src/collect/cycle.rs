//! A pause, and the phases of a collection within it. What is condemned is the policy's choice.

use super::Runtime;
use super::hooks::Event;
use super::item::Sort;
use super::links::Length;
use super::order::Order;
use super::record::{Kind, Phase, Record};
use super::roots::{Breadth, Snapshot, Source};
use super::tracer::{Alone, Harvest, Rules, Tracer};
use super::weak::Dependent;
use crate::heap::Heap;
use crate::heap::block::{BlockId, State};
use crate::heap::pages::Look;
use crate::mutator::log::Log;
use crate::mutator::stop::Stopped;
use crate::mutator::thread::Me;
use crate::os::loader::Loader;
use crate::os::meta::List;
use crate::os::signal::Masked;
use crate::os::sync::Relaxed;
use crate::os::{self, Addr};

#[derive(Default)]
pub struct Plan {
    pub kind: Kind,
    /// Old blocks to empty as well.
    pub evacuate: List<BlockId>,
    /// For a step: the places that were recorded as pointing into them.
    pub recorded: List<Addr>,
    /// For a partition collection: the partitions that are condemned, a bit each.
    pub partitions: u64,
    /// Old objects are kept apart by partition.
    pub partitioned: bool,
    /// Every survivor is promoted, because ageing would only copy it twice.
    pub tenure: bool,
    /// The order of the copies matters more than the time that they take.
    pub for_locality: bool,
    /// The bytes of holes that promoting sparse pinned blocks may add to the old generation.
    pub hole_allowance: usize,
    /// For the end of marking: how long to try before the program runs again.
    pub patience_ns: u64,
    /// Pages are protected afterwards, so that the next collection can skip the unwritten ones.
    pub watch_pages: bool,
}

/// The world, stopped, with the loader locked and no concurrent marker at work.
pub struct Pause<'p, 'w> {
    pub runtime: &'static Runtime,
    pub stopped: &'p mut Stopped<'w>,
    pub loader: &'p Loader,
    pub record: &'p mut Record,
}

impl Runtime {
    /// Runs `work` in a pause. The caller holds the collector's lock, has closed the marker's gate,
    /// is in no critical section, and has saved its registers above `sp`.
    pub fn pause<T>(
        &'static self,
        me: Me,
        sp: Addr,
        record: &mut Record,
        work: impl FnOnce(&mut Pause) -> T,
    ) -> T {
        // A handler of the program's would find objects half moved.
        let _masked = self.heap().types.in_use().then(Masked::all);
        let _unwatched = os::tsan::Unwatched::begin();
        Loader::lock(|loader| {
            self.hooks.announce(Event::Stopping);
            let mut stopped = self.world.stop(me, sp);
            self.hooks.announce(Event::Stopped);
            record.end_phase(Phase::Stop);
            let result = work(&mut Pause { runtime: self, stopped: &mut stopped, loader, record });
            self.hooks.announce(Event::Resuming);
            drop(stopped);
            self.hooks.announce(Event::Resumed);
            result
        })
    }
}

impl Pause<'_, '_> {
    pub fn heap(&self) -> &'static Heap {
        self.runtime.heap()
    }

    /// The ambiguous roots, every one, with their places: for looking at the heap, not collecting
    /// it.
    pub fn all_roots(&mut self) -> Snapshot {
        let heap = self.heap();
        self.stopped
            .threads()
            .for_each(|parked| parked.own.claims.flush_freed(heap, parked.thread.caches));
        let mut snapshot = Snapshot::new(heap, State::BUMP | State::SPAN, true);
        snapshot.read(self.runtime, self.stopped, self.loader, Breadth::All, &Log::default());
        snapshot
    }

    /// Carries out `plan`. Before any kind but a minor or the end of marking, no concurrent marking
    /// is under way and all is swept. The record's kind says whether a marking did end.
    pub fn collect(&mut self, plan: &Plan) {
        let (runtime, heap) = (self.runtime, self.heap());
        let mut log = self.gather_logs();
        (self.record.kind, self.record.before) = (plan.kind, heap.usage.total());
        let (whole, concurrent) = match plan.kind {
            Kind::Major | Kind::Partition => (true, false),
            kind => (false, kind == Kind::MarkStart || heap.marking.get()),
        };
        let breadth = match plan.kind {
            Kind::Minor | Kind::MarkEnd => Breadth::Recent,
            Kind::MarkStart => Breadth::Unowned,
            Kind::Major | Kind::Partition | Kind::Step => Breadth::All,
        };
        let (all, everything) = (breadth != Breadth::Recent, State::BUMP | State::SPAN);
        let narrow = plan.kind == Kind::Minor && !concurrent && runtime.checker.is_none();
        let interest = if narrow { State::YOUNG | State::FRESH } else { everything };
        let mut snapshot = Snapshot::new(heap, interest, runtime.checker.is_some());
        snapshot.read(runtime, self.stopped, self.loader, breadth, &log);
        self.record.roots = snapshot.scanned;
        let look = heap.look_at_pages();
        self.record.end_phase(Phase::Roots);
        let expected =
            self.check_before(&snapshot, (!whole).then_some(crate::heap::pages::Reader::Minor));

        let moving = self.condemn(plan, &mut log);
        let mut tracer = Tracer::new(
            runtime.world,
            Rules {
                moves: State::MOVING,
                promotes: if plan.tenure { State::MOVING } else { State::AGED },
                marks: if whole || concurrent { everything } else { State::FRESH },
                only_shades: concurrent,
                remembers: State::YOUNG | State::CANDIDATE,
                partitioned: plan.partitioned,
                order: match plan.for_locality {
                    true => Order::Layers,
                    false if whole || moving.is_empty() => Order::Lookahead,
                    false => Order::Clusters,
                },
                ..Rules::default()
            },
        );
        self.pin(&mut tracer, &snapshot, all, !moving.is_empty());
        if !(concurrent && moving.is_empty()) {
            tracer.pass_over_untyped(&look, whole, plan.kind == Kind::Major, !moving.is_empty());
        }
        self.record.end_phase(Phase::Roots);

        self.trace_precise_roots(&mut tracer, all);
        if plan.kind == Kind::Major {
            tracer.push_uncollectable();
        }
        log.objects.iter().for_each(|object| tracer.push(Sort::Old, object.addr(), 0));
        // SAFETY: the log outlives the tracer's work.
        unsafe { tracer.push_remembered(&log.slots) };
        tracer.drain_with(&runtime.gang, None, &mut self.record.work);
        self.record.end_phase(Phase::Trace);

        self.process_weak(&mut tracer, all && !concurrent);
        let verified = self.check_after(&tracer, expected);
        let mut harvest = self.finish_tracing(tracer);
        harvest.log.fibers = match plan.kind == Kind::Major && !plan.evacuate.is_empty() {
            // Any of them may hold an object that has become young again.
            true => (0..runtime.world.fibers.len()).collect(),
            false => std::mem::take(&mut log.fibers),
        };
        harvest.log.shaded.append(&mut log.shaded);
        self.settle(&moving, plan, &mut harvest);
        if !concurrent {
            self.sweep(plan.kind);
        }
        self.age_fibers(&snapshot, &mut harvest.log);
        self.carry_over(harvest);
        self.record.end_phase(Phase::Sweep);
        self.check_settled(verified);
        match plan.kind {
            Kind::MarkStart => self.start_marking(),
            Kind::MarkEnd => {
                self.try_to_end_marking(&snapshot, &look, os::now() + plan.patience_ns)
            }
            _ => {}
        }
        runtime.hooks.announce(Event::Traced);
        self.watch_pages(&look, plan);
        self.record.after = heap.usage.total();
    }

    fn watch_pages(&mut self, look: &Look, plan: &Plan) {
        if plan.watch_pages {
            look.protect();
        }
        self.record.end_phase(Phase::Sweep);
    }

    /// Takes from the threads all that they have logged, and all that they can spare.
    fn gather_logs(&mut self) -> Log {
        let heap = self.heap();
        let mut log = std::mem::take(&mut *self.runtime.world.inbox.lock());
        for parked in self.stopped.threads() {
            log.append(&mut parked.own.log);
            parked.own.claims.flush_freed(heap, parked.thread.caches);
            parked.own.buffer.return_spare_blocks(heap);
            parked.own.nursery.copier = Default::default();
            parked.local.window_size.set(0);
            if parked.is_stopper {
                parked.own.close_buffer(parked.local);
                parked.own.claims.give_back(heap, parked.thread.caches);
            }
        }
        log
    }

    /// PIN-FIRST, for all but the untyped objects.
    fn pin(&mut self, tracer: &mut Tracer, snapshot: &Snapshot, all: bool, anything_moves: bool) {
        let (heap, world) = (self.heap(), self.runtime.world);
        for (source, words, _) in snapshot.runs() {
            if !source.is_stack() {
                let interior = matches!(source, Source::Locals(_));
                words.iter().for_each(|&word| tracer.ambiguous_root(word, interior));
                continue;
            }
            for (index, &word) in words.iter().enumerate() {
                words.get(index + 8).inspect(|&&coming| tracer.prefetch_for_pin(coming));
                tracer.stack_root(word);
            }
            // HELD. A fiber sees to its own when it is resumed.
            if source != Source::Fiber && heap.types.in_use() {
                let may_be_old = |word: Addr| {
                    let state = heap.tables.state_at(word);
                    state.is_old_bump() || heap.is_old_tagged(word, state.without(State::FRESH))
                };
                tracer
                    .out
                    .log
                    .held
                    .extend(words.iter().filter(|&&word| may_be_old(word) || may_be_old(word - 1)));
            }
        }
        tracer.out.dependents.extend_from_slice(&snapshot.owned);
        if !anything_moves {
            return;
        }
        self.runtime.links.lock().pin(tracer, all);
        for parked in self.stopped.threads() {
            parked.own.nursery.open.keys().for_each(|&open| _ = tracer.pin(open));
        }
        for &dependent in snapshot.owned.iter() {
            let Dependent::Fiber(index) = dependent else { continue };
            let (fiber, mask) = (world.fibers.at(index).lock(), tracer.format.ambiguous_mask());
            for word in fiber.frames().slots().map(|slot| Addr(slot.load())).chain(fiber.extras()) {
                let word = Addr(word.0 & mask);
                tracer.pin(word);
                if heap.counts_past_end(word) {
                    tracer.pin(word - 1);
                }
            }
        }
    }

    fn trace_precise_roots(&mut self, tracer: &mut Tracer, all: bool) {
        let world = self.runtime.world;
        let mut visit = |slot, field| tracer.root_slot(slot, field);
        self.stopped.threads().for_each(|parked| parked.thread.precise.lock().visit(&mut visit));
        world.roots.orphans.lock().visit(&mut visit);
        let tables = tracer.tables;
        let is_young = |object| tables.state_at(object).any(State::YOUNG);
        world.handles.lock().update(all, |object| tracer.root::<Alone>(object), is_young);
        self.runtime.finalizers.lock().update_due(|object| tracer.root::<Alone>(object));
    }

    /// Deals with all that depends on what was reached: the recent entries of the tables, or `all`.
    pub(super) fn process_weak(&mut self, tracer: &mut Tracer, all: bool) {
        let runtime = self.runtime;
        let mut drain =
            |tracer: &mut Tracer| tracer.drain_with(&runtime.gang, None, &mut self.record.work);
        let mut links = runtime.links.lock();
        tracer.resolve_dependents(&mut drain);
        tracer.clear_weak(false);
        links.clear(Length::Short, tracer, all);
        runtime.finalizers.lock().queue_unreachable(tracer, all, &mut drain);
        tracer.resolve_dependents(&mut drain);
        tracer.clear_weak(true);
        tracer.clear_dependents();
        links.clear(Length::Long, tracer, all);
        links.age(tracer, all);
        // Being listed as open keeps a struct in place, but not alive.
        for parked in self.stopped.threads() {
            parked.own.nursery.open.retain(|&open, _| tracer.survives_in_place(open));
        }
        self.record.end_phase(Phase::Weak);
    }

    pub(super) fn finish_tracing(&mut self, tracer: Tracer) -> Harvest {
        self.record.work[0] += tracer.work;
        let harvest = tracer.finish();
        self.record.copied += harvest.copied;
        self.record.promoted += harvest.promoted;
        self.record.pins += harvest.pins;
        harvest
    }

    /// KEPT-BUFFER
    pub(super) fn prepare_for_sweep(&mut self, swept: State) {
        let heap = self.heap();
        for parked in self.stopped.threads() {
            parked.own.claims.prepare_for_sweep(heap, parked.thread.caches, swept);
        }
    }

    fn sweep(&mut self, kind: Kind) {
        let heap = self.heap();
        if matches!(kind, Kind::Major | Kind::Partition) {
            self.prepare_for_sweep(State::SPAN);
            heap.finish_marking(kind == Kind::Major);
            heap.sweep(heap.pool.extent());
        } else {
            self.prepare_for_sweep(State::FRESH);
            heap.sweep_fresh_spans();
        }
    }

    /// Leaves for the next collection what it must look at again.
    pub(super) fn carry_over(&mut self, harvest: Harvest) {
        let (world, heap, mut log) = (self.runtime.world, self.heap(), harvest.log);
        world.handles.lock().age(|object| heap.tables.state_at(object).any(State::YOUNG));
        // A slot can be found both by itself and through its object.
        log.slots.sort_unstable();
        log.slots.dedup();
        world.inbox.lock().append(&mut log);
        self.runtime.marking.record_places(&harvest.recorded);
    }
}
