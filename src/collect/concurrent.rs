//! Marking and sweeping the old generation while the program runs.
//!
//! Marking is by incremental update. The barrier shades what is stored into old tagged objects,
//! every minor collection shades what the roots and the young survivors point at, and untyped
//! objects are scanned again when their pages have been written. So reading a weak reference needs
//! no barrier: the target is then on a stack, or has been stored somewhere.
//!
//! Marking ends in a pause in which, after a minor collection, the remaining grey objects run out.
//! If that takes too long the program runs again, and a later pause tries anew.

use super::Runtime;
use super::cycle::Pause;
use super::gate::{Gate, Inside};
use super::item::Item;
use super::order::Traversal;
use super::phase::CycleState;
use super::plan::PauseKind;
use super::record::Phase;
use super::roots::Snapshot;
use super::tracer::{Alone, Harvest, Mode, Rules, Together, Tracer};
use super::weak::Dependent;
use crate::heap::block::{BlockId, State};
use crate::heap::pages::{Look, Reader};
use crate::heap::pool::Pool;
use crate::mutator::log::{LONG_LIST, note};
use crate::os::meta::{List, Lossy};
use crate::os::sync::{Counter, Mutex, Relaxed};
use crate::os::{self, Addr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

/// Items that a marker takes at once. It hands back what it has beyond four times as many.
const PACKET: usize = 256;
/// Scanning any item costs as much as scanning this many bytes.
const CACHE_LINE: usize = 64;

#[derive(Default)]
pub struct Marking {
    /// Open while there is concurrent work and no pause.
    pub gate: Gate,
    pub cycle: CycleState,
    grey: Mutex<Lossy<Item>>,
    /// What the markers have left for the pause that ends the marking.
    found: Mutex<Harvest>,
    /// By compaction step, the places that point into its blocks.
    places: Mutex<List<Lossy<Addr>>>,
    /// Some of them are missing, so each step must look at every old object (RESERVE).
    pub(super) places_are_lost: AtomicBool,
    /// Markers that hold grey objects.
    busy: AtomicUsize,
    /// The pages have not been protected since the marking began.
    unwatched: AtomicBool,
}

impl Marking {
    pub fn record_places(&self, pool: &Pool, recorded: &Lossy<(u16, Addr)>) {
        if self.places_are_lost.fetch_or(recorded.lost, Ordering::Relaxed) || recorded.is_empty() {
            return;
        }
        let mut places = self.places.lock();
        for &(step, place) in recorded.iter() {
            let steps = places.len().max(usize::from(step) + 1);
            places.resize_with(steps, Lossy::default);
            note(&mut places[usize::from(step)], place, pool, LONG_LIST);
        }
        self.places_are_lost.fetch_or(places.iter().any(|it| it.lost), Ordering::Relaxed);
    }

    pub(super) fn take_places(&self, step: u16) -> List<Addr> {
        self.places
            .lock()
            .get_mut(usize::from(step))
            .map(std::mem::take)
            .unwrap_or_default()
            .into_list()
    }

    fn forget_places(&self) {
        *self.places.lock() = List::default();
        self.places_are_lost.set(false);
    }

    /// Whether some marker may yet produce more grey objects.
    pub fn is_busy(&self) -> bool {
        self.busy.get() > 0
    }

    fn keep(&self, pool: &Pool, mut harvest: Harvest) {
        self.record_places(pool, &std::mem::take(&mut harvest.recorded));
        self.found.lock().append(harvest);
    }
}

impl Runtime {
    fn marker(&self, concurrent: bool) -> Tracer {
        let (marks, remembers) = (State::BUMP | State::SPAN, State::CANDIDATE);
        Tracer::new(
            self.world,
            Rules { marks, remembers, concurrent, order: Traversal::Lookahead, ..Rules::default() },
        )
    }

    /// Marks up to `most` of the words that have been shaded.
    fn mark_shaded<M: Mode>(&self, tracer: &mut Tracer, most: usize) -> bool {
        let mut inbox = self.world.inbox.lock();
        let from = inbox.shaded.len().saturating_sub(most);
        let shaded: List<Addr> = inbox.shaded.drain(from..).collect();
        drop(inbox);
        shaded.iter().for_each(|word| tracer.word::<M>(word.0, true));
        !shaded.is_empty()
    }

    /// Marks until `deadline`, or until a pause needs the heap. Returns the words that it scanned. Only
    /// a caller that `precleans` looks at the pages, which can take longer.
    pub fn mark_until(&self, inside: &Inside, deadline: u64, precleans: bool) -> usize {
        let (ran_out, words) = self.mark_slice(inside, deadline, precleans);
        if ran_out && precleans && !self.marking.is_busy() {
            self.marking.cycle.run_out(|| self.preclean(inside));
        }
        words
    }

    /// Also says whether it ran out of work.
    fn mark_slice(&self, inside: &Inside, deadline: u64, precleans: bool) -> (bool, usize) {
        let (marking, mut tracer, mut words) = (&self.marking, self.marker(true), 0);
        marking.busy.add(1);
        if precleans && marking.unwatched.swap(false, Ordering::Relaxed) {
            self.push_rewritten(&mut tracer, inside);
        }
        let exhausted = loop {
            if inside.must_leave() || os::now() >= deadline {
                break false;
            }
            if tracer.stack.is_empty() {
                let mut grey = marking.grey.lock();
                let from = grey.len().saturating_sub(PACKET);
                tracer.stack.extend(grey.drain(from..));
            }
            if tracer.stack.is_empty() && !self.mark_shaded::<Together>(&mut tracer, PACKET) {
                break true;
            }
            tracer.run::<Together>();
            words += tracer.work;
            marking.cycle.add_work(std::mem::take(&mut tracer.work));
            // Some is always left where a thread that must assist can find it.
            let surplus = tracer.stack.len().saturating_sub(4 * PACKET);
            let mut grey = marking.grey.lock();
            let given = if grey.is_empty() { surplus.max(tracer.stack.len() / 2) } else { surplus };
            grey.extend(tracer.stack.drain(..given));
        };
        marking.grey.lock().append(&mut tracer.stack);
        marking.keep(&self.heap().pool, tracer.finish());
        marking.busy.sub(1);
        (exhausted, words)
    }

    fn push_rewritten(&self, tracer: &mut Tracer, inside: &Inside) {
        let look = self.heap().look_at_pages();
        if self.heap().pages.is_tracking() {
            // A page that is left unprotected is reported again.
            look.protect(|| inside.must_leave());
            tracer.push_rewritten(&look);
        }
    }

    /// Greys what the end of marking would otherwise have to trace in its pause: the objects on
    /// written pages, and the values of ephemerons whose keys are marked by now. Returns about
    /// how many bytes that is.
    fn preclean(&self, inside: &Inside) -> usize {
        let mut tracer = self.marker(true);
        self.push_rewritten(&mut tracer, inside);
        tracer.out.dependents = std::mem::take(&mut self.marking.found.lock().dependents);
        tracer.resolve_ready::<Together>();
        let bytes = tracer.stack.iter().map(|item| item.bytes().max(CACHE_LINE)).sum();
        self.marking.grey.lock().append(&mut tracer.stack);
        self.marking.keep(&self.heap().pool, tracer.finish());
        bytes
    }

    /// Sweeps a few blocks. False if there were none left to take.
    pub fn sweep_slice(&self) -> bool {
        self.marking.cycle.take_unswept().map(|blocks| self.heap().sweep(blocks)).is_some()
    }

    /// Follows the sweep, and each step.
    pub fn go_on_compacting(&self) {
        if !self.marking.cycle.go_on_compacting() {
            self.marking.forget_places();
        }
    }

    /// Gives up the steps that are left. Their blocks stay flagged until the next cycle begins.
    pub fn skip_steps(&self) {
        self.marking.cycle.end();
    }
}

impl Pause<'_, '_> {
    pub(super) fn start_marking(&mut self, candidates: &[(BlockId, u16)]) {
        let (marking, mut tracer) = (&self.runtime.marking, self.runtime.marker(false));
        tracer.push_uncollectable();
        *marking.grey.lock() = std::mem::take(&mut tracer.stack);
        marking.unwatched.set(true);
        marking.cycle.begin_marking(candidates.last().map_or(0, |&(_, step)| u32::from(step) + 1));
    }

    /// Follows a minor collection, which has shaded all that the roots and young objects point at.
    pub(super) fn try_to_end_marking(
        &mut self,
        snapshot: &Snapshot,
        look: &Look,
        patience: Duration,
    ) {
        let (runtime, heap) = (self.runtime, self.heap());
        let (marking, mut tracer) = (&runtime.marking, runtime.marker(false));
        let expected = self.check_before(snapshot, Some(Reader::Marker));
        let deadline = os::now().saturating_add(patience.as_nanos() as u64);
        tracer.out = std::mem::take(&mut *marking.found.lock());
        tracer.stack = std::mem::take(&mut *marking.grey.lock());
        tracer.stack.append(&mut tracer.out.deferred);
        // DANGLING
        tracer.stack.lost |= tracer.out.log.slots.lost;
        for entry in std::mem::take(&mut tracer.out.log.slots) {
            tracer.any_field::<Alone>(entry.slot(), entry.field(), true);
        }
        tracer.push_rewritten(look);
        while runtime.mark_shaded::<Alone>(&mut tracer, PACKET) {}
        if std::mem::take(&mut runtime.world.inbox.lock().shaded.lost) {
            tracer.presume_all_live();
        }
        // With no watch on the pages every attempt would begin afresh.
        let restartable = heap.pages.is_tracking() || heap.ambiguous_blocks().next().is_none();
        tracer.drain_with(&runtime.gang, restartable.then_some(deadline), &mut self.record.work);
        self.record.end_phase(Phase::Trace);
        if !tracer.out.deferred.is_empty() {
            // The markers put back what only a pause can scan.
            *marking.grey.lock() = std::mem::take(&mut tracer.out.deferred);
            marking.keep(&heap.pool, self.finish_tracing(tracer));
            self.record.kind = PauseKind::Minor;
            return marking.cycle.resume_marking();
        }
        let owned = |&index: &u32| !runtime.world.fibers.at(index).lock().owner.is_null();
        tracer
            .out
            .dependents
            .extend((0..runtime.world.fibers.len()).filter(owned).map(Dependent::Fiber));
        self.process_weak(&mut tracer, true);
        self.check_after(&tracer, expected);
        let harvest = self.finish_tracing(tracer);
        marking.record_places(&heap.pool, &harvest.recorded);
        // The memory of a dead object must not be scanned for it once it has been reused.
        let lives = |addr| heap.find(addr).is_some_and(|found| !heap.is_white(found));
        let mut inbox = runtime.world.inbox.lock();
        inbox.slots.retain(|entry| lives(entry.addr()));
        inbox.objects.retain(|object| lives(object.addr()));
        drop(inbox);
        self.forget_dead_in_check();
        self.prepare_for_sweep(State::SPAN);
        heap.finish_marking(true);
        marking.cycle.begin_sweeping(heap.pool.extent().end);
    }

    /// Ends whatever concurrent cycle there is, so that another kind of collection can run.
    pub(super) fn abandon_cycle(&mut self) {
        let (runtime, heap) = (self.runtime, self.heap());
        while runtime.sweep_slice() {}
        if heap.marking.get() {
            heap.marking.set(false);
            heap.whiten_all();
            *runtime.marking.grey.lock() = Lossy::default();
            *runtime.marking.found.lock() = Harvest::default();
            runtime.world.inbox.lock().shaded.clear();
            self.stopped.threads().for_each(|parked| parked.own.log.shaded.clear());
        }
        heap.pool
            .blocks_with(State::CANDIDATE)
            .for_each(|block| heap.tables.clear_state(block, State::CANDIDATE));
        runtime.marking.forget_places();
        runtime.marking.cycle.end();
    }
}
