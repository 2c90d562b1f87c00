//! A pause, and the phases of a collection within it. What is condemned is the policy's choice.

use super::Runtime;
use super::held::note_held;
use super::hooks::Event;
use super::item::Item;
use super::links::Length;
use super::phase::Cycle;
use super::plan::{Manner, Old, PageWatch, Plan, Scope};
use super::record::{Phase, Record};
use super::regions;
use super::roots::{Breadth, Snapshot, Source};
use super::settle::remember_anew;
use super::tracer::{Alone, Harvest, ROOTS_AT_ONCE, Rules, Tracer};
use super::weak::Dependent;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::pages::{Look, Reader};
use crate::mutator::log::Log;
use crate::mutator::stop::Stopped;
use crate::mutator::thread::Me;
use crate::os::loader::Loader;
use crate::os::signal::Masked;
use crate::os::sync::Relaxed;
use crate::os::{self, Addr};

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
            let mut stopped = loader.around(|| self.world.stop(me, sp));
            stopped.review_locals(loader);
            self.hooks.announce(Event::Stopped);
            record.end_phase(Phase::Stop);
            let result = work(&mut Pause { runtime: self, stopped: &mut stopped, loader, record });
            let heap = self.heap();
            heap.watches_old_values.set(heap.marking.get() || heap.regions.is_watching());
            for parked in stopped.threads() {
                parked.own.may_have_states |= !parked.is_stopper && parked.local.states.get() != 0;
                heap.allow_plain_stores(parked.local);
            }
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

    /// Carries out `plan`. Old objects are kept apart by their types if they are `partitioned`. The
    /// record's kind says whether a marking did end.
    pub fn collect(&mut self, plan: &Plan, manner: &Manner, partitioned: bool) {
        let (runtime, heap) = (self.runtime, self.heap());
        let scope = plan.scope(matches!(runtime.marking.cycle.get(), Cycle::Marking { .. }));
        if heap.poison {
            heap.pool.begin_trapping(!runtime.world.serves_malloc.get());
        }
        if scope.ends_cycle {
            self.abandon_cycle();
        }
        self.set_watch(manner.pages);
        let mut log = self.gather_logs();
        let watches_regions = regions::stamp_changes(heap, &log);
        scope.region.inspect(|&region| regions::condemn(heap, region, &mut log));
        (self.record.kind, self.record.before) = (plan.kind(), heap.usage.total());
        self.record.due_finalizers = runtime.finalizers.lock().count_waiting();
        self.record.end_phase(Phase::Roots);
        let checks = runtime.checker.as_ref().is_some_and(|checker| checker.is_due(&scope));
        let interest = match scope.is_only_young() && !checks {
            true => State::YOUNG | State::FRESH,
            false => State::BUMP | State::SPAN,
        };
        let mut snapshot = Snapshot::new(heap, interest, checks);
        snapshot.reuse(std::mem::take(&mut *runtime.spare_words.lock()));
        snapshot.read(runtime, self.stopped, self.loader, scope.roots, &log);
        if watches_regions {
            self.stamp_stores_in_flight(&snapshot);
        }
        (self.record.roots, self.record.entries) = (snapshot.scanned, snapshot.entries);
        self.record.fixed.roots_ns = self.record.end_phase(Phase::Roots);
        // With nothing young, the start of a marking has no use for the written pages.
        let can_skip = scope.old == (Old::Shaded { begins: true })
            && manner.pages != PageWatch::ForMinors
            && !heap.types.in_use()
            && !checks;
        let look = (!can_skip).then(|| heap.look_at_pages());
        self.record.fixed.untyped_ns = self.record.end_phase(Phase::Roots);
        let skips = (!scope.marks_old()).then_some(Reader::Minor);
        let expected = checks.then(|| self.check_before(&snapshot, skips)).flatten();

        let in_place = manner.in_place && scope.allows_in_place();
        let manner = &Manner { in_place, ..*manner };
        self.record.in_place = in_place;
        let mut blocks = self.condemn(&scope, in_place, &snapshot, &mut log);
        let (all, anything_moves) = (scope.reads_all(), !blocks.is_empty() && !in_place);
        let rules = Rules { partitioned, ..scope.rules(manner, anything_moves) };
        let mut tracer = Tracer::new(runtime.world, rules);
        self.record.end_phase(Phase::Roots);
        self.pin(&mut tracer, &snapshot, all, anything_moves);
        self.record.fixed.roots_ns += self.record.end_phase(Phase::Roots);
        let condemned = scope.old == Old::Condemned;
        if let Some(look) = look.as_ref().filter(|_| anything_moves || !scope.shades()) {
            tracer.pass_over_untyped(look, scope.marks_old(), condemned, anything_moves);
        }
        let passing = self.record.end_phase(Phase::Roots);
        self.record.fixed.untyped_ns += if heap.pages.is_tracking() { 0 } else { passing };

        self.trace_precise_roots(&mut tracer, all);
        self.record.fixed.roots_ns += self.record.end_phase(Phase::Trace);
        if condemned {
            tracer.push_uncollectable();
        }
        log.objects.iter().for_each(|object| tracer.push(Item::object(*object, true)));
        tracer.stack.lost |= log.is_lost() && !condemned;
        // SAFETY: the log outlives the tracer's work.
        unsafe { tracer.push_remembered(&log.slots) };
        tracer.drain_with(&runtime.gang, None, &mut self.record.work);
        self.record.end_phase(Phase::Trace);

        self.process_weak(&mut tracer, all && !scope.shades());
        let verified = self.check_after(&tracer, expected);
        if !checks {
            self.pass_unchecked(&scope, &log);
        }
        let mut harvest = self.finish_tracing(tracer);
        harvest.log.fibers = match condemned && !scope.evacuate.is_empty() {
            // Any of them may hold an object that has become young again.
            true => (0..runtime.world.fibers.len()).collect(),
            false => std::mem::take(&mut log.fibers),
        };
        harvest.log.shaded.append(&mut log.shaded);
        self.settle(&mut blocks, manner);
        self.sweep(scope.old);
        remember_anew(heap, &blocks, &mut harvest.log);
        self.age_fibers(&snapshot, &mut harvest.log);
        self.carry_over(harvest);
        self.record.end_phase(Phase::Sweep);
        self.check_settled(verified);
        self.advance_cycle(&scope, &snapshot, look.as_ref());
        note_held(heap, snapshot, &mut runtime.world.inbox.lock());
        runtime.hooks.announce(Event::Traced);
        if let Some(look) = look.filter(|_| manner.pages == PageWatch::ForMinors) {
            look.protect(|| false);
        }
        runtime.world.added.clear();
        if heap.poison {
            heap.pool.end_trapping();
        }
        self.record.end_phase(Phase::Sweep);
        self.record.after = heap.usage.total();
    }

    fn advance_cycle(&mut self, scope: &Scope, snapshot: &Snapshot, look: Option<&Look>) {
        if scope.old == (Old::Shaded { begins: true }) {
            self.start_marking(scope.candidates);
        } else if let Some((patience, look)) = scope.ends_marking.zip(look) {
            self.try_to_end_marking(snapshot, look, patience);
        } else if scope.takes_step {
            self.runtime.go_on_compacting();
        }
    }

    fn set_watch(&self, wanted: PageWatch) {
        let heap = self.heap();
        match wanted {
            PageWatch::ForMinors => _ = heap.pages.enable(heap),
            PageWatch::ForMarking if heap.ambiguous_blocks().next().is_some() => {
                heap.pages.enable(heap);
            }
            PageWatch::Off if heap.pages.is_open() => heap.pages.disable(),
            _ => {}
        }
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
                if tracer.is_near_condemned(word) {
                    words.get(index + 8).inspect(|&&coming| tracer.prefetch_for_pin(coming));
                    tracer.stack_root(word);
                }
            }
        }
        if let Some(words) = snapshot.stand_ins() {
            words.for_each(|word| tracer.stack_root(word));
            (tracer.out.log.held.lost, tracer.out.log.fiber_words.lost) = (true, true);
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
        let mut visit = |slot, field| tracer.root_slot::<Alone>(slot, field);
        self.stopped.threads().for_each(|parked| parked.thread.precise.lock().visit(&mut visit));
        world.roots.orphans.lock().visit(&mut visit);
        let (format, is_young) = (tracer.format, |object| world.heap.is_recent(object));
        let (gang, shares) = (&self.runtime.gang, &mut self.record.work);
        let mut trace = |object| {
            if tracer.stack.len() >= ROOTS_AT_ONCE {
                tracer.drain_with(gang, None, shares);
            }
            tracer.root::<Alone>(object)
        };
        world.handles.lock().update(format, all, &mut trace, is_young);
        self.runtime.finalizers.lock().update_due(trace);
    }

    /// Deals with all that depends on what was reached: the recent entries of the tables, or `all`.
    pub(super) fn process_weak(&mut self, tracer: &mut Tracer, all: bool) {
        let runtime = self.runtime;
        let mut drain =
            |tracer: &mut Tracer| tracer.drain_with(&runtime.gang, None, &mut self.record.work);
        let mut links = runtime.links.lock();
        tracer.shield(&runtime.doomed.lock(), &mut drain);
        tracer.resolve_dependents(&mut drain);
        tracer.clear_weak(false);
        links.clear(Length::Short, tracer, all);
        runtime.finalizers.lock().queue_unreachable(tracer, all, &mut drain);
        tracer.resolve_dependents(&mut drain);
        tracer.clear_weak(true);
        tracer.clear_dependents();
        links.clear(Length::Long, tracer, all);
        links.age(tracer, all);
        self.doom(tracer);
        runtime.identities.follow(tracer);
        runtime.world.samples.follow(|object| tracer.survivor(object));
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
        self.record.bulky += harvest.bulky;
        self.record.bulky_bytes += harvest.bulky_bytes;
        self.record.pins += harvest.pins;
        self.record.searched += harvest.searched;
        self.record.fixed.whole_words += harvest.whole_words;
        harvest
    }

    /// KEPT-BUFFER
    pub(super) fn prepare_for_sweep(&mut self, swept: State) {
        let heap = self.heap();
        for parked in self.stopped.threads() {
            parked.own.claims.prepare_for_sweep(heap, parked.thread.caches, swept);
        }
    }

    fn sweep(&mut self, old: Old) {
        let heap = self.heap();
        match old {
            Old::Spared => {
                self.prepare_for_sweep(State::FRESH);
                heap.sweep_fresh();
            }
            Old::Shaded { .. } => {}
            Old::Partitions(_) | Old::Condemned => {
                self.prepare_for_sweep(State::SPAN);
                heap.finish_marking(old == Old::Condemned);
                heap.sweep(heap.pool.extent());
            }
        }
    }

    /// Leaves for the next collection what it must look at again.
    pub(super) fn carry_over(&mut self, harvest: Harvest) {
        let (world, heap, mut log) = (self.runtime.world, self.heap(), harvest.log);
        world.handles.lock().age(heap.values.format(), |object| heap.is_recent(object));
        world.inbox.lock().append(&mut log);
        self.runtime.marking.record_places(&heap.pool, &harvest.recorded);
    }
}
