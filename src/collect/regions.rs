//! What a pause does for regions: it keeps WATCHED true, condemns a watched region along with the
//! young objects, and shows that what is left of one is really reachable.

use super::check::plain::Graph;
use super::cycle::Pause;
use super::held::may_need_remembering;
use super::roots::{Snapshot, Source};
use crate::heap::block::{BlockId, Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::object::Header;
use crate::heap::pages::{PAGE, Reader};
use crate::heap::regions::{Account, RegionId};
use crate::heap::{BLOCK, Heap};
use crate::mutator::log::{Log, note};
use crate::os::Addr;
use crate::os::meta::Promise;
use crate::os::sync::{Counter, Relaxed};

/// The search for a region's survivors reads this much of other objects, and as much as they have.
const DETOUR: usize = 256 << 10;
/// The plain tracer's lists take up to this many times the bytes that it reaches.
const LISTS_PER_BYTE: usize = 8;

/// Stamps what the logs say has changed since the last collection. False if no region needs that.
pub(super) fn stamp_changes(heap: &Heap, log: &Log) -> bool {
    heap.regions.watched_stores.add(log.watched_stores);
    let mut at_stake = heap.regions.accounts().filter(|it| it.has_watched_objects()).peekable();
    if at_stake.peek().is_none() {
        return false;
    } else if log.is_lost() || log.rewritten.lost {
        at_stake.for_each(Account::stop_watching);
        return false;
    }
    heap.pool.blocks_with(State::FRESH).for_each(|block| heap.stamp(block));
    log.rewritten.iter().for_each(|&block| heap.stamp(block));
    log.slots.iter().for_each(|entry| heap.stamp_at(entry.addr()));
    log.objects.iter().for_each(|object| heap.stamp_at(object.addr()));
    log.held.iter().flat_map(|&word| [word, word - 1]).for_each(|addr| stamp_held(heap, addr));
    true
}

/// HELD: any field of a struct may have taken a plain store.
fn stamp_held(heap: &Heap, addr: Addr) {
    heap.stamp_at(addr);
    stamp_large_at(heap, addr, Header::ARRAY | Header::LEAF);
}

/// Stamps the whole of a large tagged object at `addr`, unless it has one of the `exempt` flags.
fn stamp_large_at(heap: &Heap, addr: Addr, exempt: u64) {
    if heap.tables.state_at(addr).any(State::SPAN)
        && let Some(Found::Large(object, cell)) = heap.find(addr)
        && !object.header().has(exempt)
    {
        cell.words.pieces(BLOCK).for_each(|piece| heap.stamp_at(piece.start()));
        heap.stamp_at(cell.words.end() - 1);
    }
}

/// Adds the old objects of a watched region to what a minor collection condemns, and all that may
/// point at them to what it scans.
pub(super) fn condemn(heap: &Heap, region: RegionId, log: &mut Log) {
    heap.changed_for(region).for_each(|block| heap.freshen(block, region));
    for block in heap.changed_for(region) {
        let state = heap.tables.state(block);
        if state.is_old_bump() && !state.any(State::FRESH) {
            let objects = heap.started_objects(block);
            log.objects.extend(objects.filter(|&object| may_need_remembering(heap, object)));
        } else if state.any(State::SPAN) {
            revisit_span_block(heap, block, log);
        }
    }
}

fn revisit_span_block(heap: &Heap, block: BlockId, log: &mut Log) {
    let (shape, words) = (heap.tables.shape(block), heap.block_words(block));
    if shape.is_ambiguous() {
        words.pieces(PAGE).for_each(|page| heap.revisit_page(Reader::Minor, page.start()));
    } else if shape.scan() == Scan::Tagged && KindId(shape.kind()) != KindId::ATOMIC {
        heap.flag_cards(words, |block| note(&mut log.rewritten, block, &heap.pool, usize::MAX));
        let objects = heap.large_objects(shape.head()).map(|(object, _)| object);
        log.objects.extend(objects.filter(|it| heap.types.of(it.header()).is_traced_whole()));
    }
}

impl Pause<'_, '_> {
    /// OLD-VALUE: a thread that has loaded the table of states will store plainly a value that this
    /// collection makes old. It holds the value and the object. HELD covers all but a large array.
    pub(super) fn stamp_stores_in_flight(&mut self, snapshot: &Snapshot) {
        let heap = self.heap();
        let is_at_stake = |&word: &Addr| heap.is_watched_at(word) && heap.find(word).is_some();
        for parked in self.stopped.threads().filter(|parked| !parked.is_stopper) {
            let may_have_states = parked.own.may_have_states || parked.local.states.get() != 0;
            let own = Source::Stack(parked.thread.tid());
            let words = || snapshot.runs().filter(|run| run.0 == own).flat_map(|run| run.1);
            if may_have_states && words().any(is_at_stake) {
                words().for_each(|&word| stamp_large_at(heap, word, Header::LEAF));
            }
        }
    }

    /// The bytes of the objects in `region`, without what threads hold ready for new ones.
    fn bytes_in(&mut self, region: RegionId) -> usize {
        let heap = self.heap();
        let inside = self.stopped.threads().filter(|parked| parked.own.region == region);
        let unused = inside.map(|it| it.own.unused_bytes(heap, it.local, it.thread.caches)).sum();
        heap.regions.account(region).bytes().saturating_sub(unused)
    }

    /// Whether a short search from the roots finds all that is left in `region`. A minor collection
    /// also leaves what dead old objects point at.
    pub fn reaches_all_of(&mut self, region: RegionId) -> bool {
        let heap = self.heap();
        let mut missing = self.bytes_in(region);
        if missing == 0 {
            return true;
        }
        let mut detour = DETOUR + missing;
        let Some(_lists) = Promise::of((missing + detour) * LISTS_PER_BYTE) else { return false };
        let roots = self.all_roots();
        Graph::trace(self, &roots, &mut |graph, _, target| {
            let Some(found) = target.ok().filter(|&it| missing > 0 && !graph.has_reached(it))
            else {
                return false;
            };
            let is_leaf = match found {
                Found::Small(object) | Found::Large(object, _) => object.header().has(Header::LEAF),
                Found::Untyped(cell) => cell.shape.scan() == Scan::Nothing,
            };
            if heap.region_of(found) == region {
                missing = missing.saturating_sub(found.size());
            } else if !is_leaf && found.size() <= detour {
                detour -= found.size();
            } else {
                return false;
            }
            true
        });
        missing == 0
    }

    /// Gives the default region the threads and the objects of `region`, and returns their bytes.
    pub fn lift(&mut self, region: RegionId) -> usize {
        let (world, bytes) = (self.runtime.world, self.bytes_in(region));
        self.stopped.threads().for_each(|parked| parked.own.evict(region));
        world.heap.lift_region(region);
        bytes
    }
}
