//! The tracer: what happens to one precise pointer. Its target is copied, marked, or left alone.
//!
//! [`Rules`] say which, by the state of the target's block. The same code is compiled for one
//! thread with plain stores, for several with atomic claims, for resolving ephemerons, and for a
//! private nursery.

use super::copiers::Copiers;
use super::item::{Item, PIECE};
use super::order::Traversal;
use super::special::WeakField;
use super::stretches::Batches;
use super::weak::{AwaitedKeys, Dependent};
use crate::heap::Heap;
use crate::heap::block::{BlockId, State, Tables};
use crate::heap::object::{Object, Target};
use crate::heap::types::FieldKind;
use crate::heap::values::Format;
use crate::mutator::World;
use crate::mutator::log::{Log, Remembered};
use crate::os::meta::{Lossy, Meta};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, Slot, WORD, Words, cpu};
use allocator_api2::boxed::Box;

pub(super) const TALLIES: usize = 128;
/// So many objects of a table wait on the stack, which would otherwise grow with the table.
pub(super) const ROOTS_AT_ONCE: usize = 16 << 10;

pub trait Mode {
    /// Other threads trace at the same time.
    const SHARED: bool = false;
    /// Each object reached is looked up among the keys that ephemerons wait for.
    const WATCHES: bool = false;
    /// One thread collects its own nursery while the others run (PRIVATE).
    const PRIVATE: bool = false;
}

pub struct Alone;
pub struct Together;
pub struct Watching;
pub struct Private;

impl Mode for Alone {}

impl Mode for Together {
    const SHARED: bool = true;
}

impl Mode for Private {
    const PRIVATE: bool = true;
}

impl Mode for Watching {
    const WATCHES: bool = true;
}

/// Each state is a set of flags, any of which makes the rule apply.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    /// Objects here are copied out.
    pub moves: State,
    /// Of those, the ones that go to the old generation. So do all that an old object points at,
    /// since they cannot die before it does: Marlow's eager promotion.
    pub promotes: State,
    /// White objects here are marked.
    pub marks: State,
    /// That goes for young objects too, and nothing moves.
    pub in_place: bool,
    /// In place of being marked, they are left to the concurrent marker.
    pub only_shades: bool,
    /// Pointers to here from old objects are logged.
    pub remembers: State,
    /// In the mode [`Private`], the thread whose nursery it is.
    pub owner: u32,
    /// The program is running, so its callbacks cannot be called.
    pub concurrent: bool,
    /// Old objects are kept apart by the partition of their type.
    pub partitioned: bool,
    /// Words that are scanned before helpers are woken, if that is more than usual.
    pub alone_for: usize,
    pub order: Traversal,
}

/// What tracing leaves for the later phases. [`super::rescan`] makes up for what is lost.
#[derive(Default)]
pub struct Harvest {
    pub log: Log,
    /// Places that point into compaction candidates, with the step.
    pub recorded: Lossy<(u16, Addr)>,
    pub weak: Lossy<Object>,
    pub weak_fields: Lossy<WeakField>,
    pub dependents: Lossy<Dependent>,
    /// Items that could not be scanned now.
    pub deferred: Lossy<Item>,
    pub copied: usize,
    pub promoted: usize,
    /// The bulky objects with no pointers that were copied, and their bytes.
    pub bulky: usize,
    pub bulky_bytes: usize,
    pub pins: usize,
    pub searched: usize,
    /// Fields of large objects with a trace callback.
    pub whole_words: usize,
}

impl Harvest {
    pub fn append(&mut self, mut other: Harvest) {
        self.log.append(&mut other.log);
        self.recorded.append(&mut other.recorded);
        self.weak.append(&mut other.weak);
        self.weak_fields.append(&mut other.weak_fields);
        self.dependents.append(&mut other.dependents);
        self.deferred.append(&mut other.deferred);
        self.copied += other.copied;
        self.promoted += other.promoted;
        self.bulky += other.bulky;
        self.bulky_bytes += other.bulky_bytes;
        self.pins += other.pins;
        self.searched += other.searched;
        self.whole_words += other.whole_words;
    }
}

pub struct Tracer {
    pub world: &'static World,
    pub heap: &'static Heap,
    pub tables: Tables,
    pub rules: Rules,
    pub format: Format,
    /// All states that some rule applies to.
    pub(super) interest: State,
    /// The states whose objects may be private, or have a partition or a region to go to.
    pub(super) careful: State,
    pub stack: Lossy<Item>,
    pub(super) batches: Option<Box<Batches, Meta>>,
    /// Large items that are still to be scanned as small ones are.
    pub(super) large_by_word: usize,
    pub(super) copiers: Copiers,
    /// Marked bytes not yet added to their blocks' counts, by the low bits of the block.
    pub(super) tally: [(BlockId, u32); TALLIES],
    /// The object being scanned, if it is remembered whole and not by field.
    pub whole: Option<Object>,
    /// The last object with a custom scan that the pass over the untyped objects came to.
    pub passed: Addr,
    /// An ambiguous word has led to a young object that is marked in place.
    pub(super) has_met_young: bool,
    /// The pointers being traced are roots.
    pub in_roots: bool,
    pub awaited: AwaitedKeys,
    /// Ephemerons and owned fibers hold what they point at, for want of memory to list them.
    pub(super) all_are_strong: bool,
    pub(super) has_rescanned: bool,
    /// Objects that may still be visited to weigh children.
    pub(super) visits: usize,
    /// Words scanned.
    pub work: usize,
    pub out: Harvest,
}

impl Tracer {
    pub fn new(world: &'static World, rules: Rules) -> Tracer {
        Tracer {
            world,
            heap: &world.heap,
            tables: world.heap.tables,
            rules,
            format: world.heap.values.format(),
            interest: rules.moves | rules.marks | rules.remembers,
            careful: match rules.partitioned || world.heap.regions.in_use() {
                true => State::BUMP,
                false => State::PRIVATE,
            },
            stack: Lossy::default(),
            batches: None,
            large_by_word: 0,
            copiers: Copiers::new(rules.partitioned),
            tally: [(BlockId::NONE, 0); TALLIES],
            whole: None,
            passed: Addr::NULL,
            has_met_young: false,
            in_roots: false,
            awaited: AwaitedKeys::default(),
            all_are_strong: false,
            has_rescanned: false,
            visits: 0,
            work: 0,
            out: Harvest::default(),
        }
    }

    pub fn finish(mut self) -> Harvest {
        for (block, bytes) in self.tally.into_iter().filter(|&(_, bytes)| bytes > 0) {
            self.tables.block(block).marked.add(bytes);
        }
        let [aged, promoted] = self.copiers.finish(self.heap);
        self.out.promoted += promoted;
        self.out.copied += aged + promoted;
        self.out.deferred.lost |= self.stack.lost;
        if self.has_rescanned && !self.rules.only_shades {
            Tracer::count_marked_again(self.heap, self.rules);
        }
        self.out
    }

    #[inline(always)]
    pub fn push(&mut self, item: Item) {
        self.stack.push(item);
    }

    /// Pushes ambiguous words, which stay mapped until they are scanned.
    #[inline(always)]
    pub fn push_words(&mut self, words: Words) {
        #[inline(never)]
        fn in_pieces(tracer: &mut Tracer, words: Words) {
            for piece in words.pieces(PIECE).rev() {
                tracer.push(Item::words(piece));
            }
        }
        match words.bytes() <= PIECE {
            true => self.push(Item::words(words)),
            false => in_pieces(self, words),
        }
    }

    /// Traces one field of an object, which is `old` if minor collections will not scan it. A
    /// target that must move is only prefetched, and the field waits on the stack as an edge.
    #[inline(always)]
    pub fn field<M: Mode>(&mut self, slot: Slot, field: FieldKind, old: bool) {
        let Some(target) = self.target(slot.load(), field) else { return };
        if target.state().any(self.rules.moves) {
            cpu::prefetch_to_write(target.addr() - WORD);
            self.stack.push(Item::edge(slot, field, old));
        } else {
            self.reach_in_place::<M>(slot, field, target, old);
        }
    }

    /// The same for a field that cannot wait, or where speed is not the point.
    #[inline(never)]
    pub fn any_field<M: Mode>(&mut self, slot: Slot, field: FieldKind, old: bool) {
        let word = slot.load();
        let Some(target) = self.target(word, field) else { return };
        let Some(object) = target.object_in(self.rules.moves) else {
            return self.reach_in_place::<M>(slot, field, target, old);
        };
        let moved = self.evacuate::<M>(object, target.state(), old);
        slot.store(word ^ object.addr().0 ^ moved.0);
        if old && self.tables.state_at(moved).any(self.rules.remembers) {
            self.remember(slot, field, moved);
        }
    }

    /// What a field points at, if some rule applies to that.
    #[inline(always)]
    fn target(&self, word: usize, field: FieldKind) -> Option<Target> {
        let target = if field == FieldKind::Pointer { Addr(word) } else { self.format.strip(word) };
        let target = self.tables.target_within(target)?;
        (target.state().any(self.interest)
            && (field == FieldKind::Pointer || self.format.is_pointer(word)))
        .then_some(target)
    }

    #[inline(always)]
    fn reach_in_place<M: Mode>(&mut self, slot: Slot, field: FieldKind, target: Target, old: bool) {
        let state = target.state();
        if state.any(self.rules.marks) {
            if let Some(object) = target.object_in(State::BUMP) {
                self.mark_small::<M>(object);
            } else if !self.mark_in_span::<M>(target.addr()) {
                self.clear_dangling(slot, field);
            }
        }
        if old && state.any(self.rules.remembers) {
            self.remember(slot, field, target.addr());
        }
    }

    /// DANGLING. A running program may be given the free slot and store the same address here
    /// again, so a concurrent marker leaves the field to the pause that ends the marking.
    #[cold]
    pub(super) fn clear_dangling(&mut self, slot: Slot, field: FieldKind) {
        match self.rules.concurrent {
            true => self.out.log.slots.push(Remembered::new(slot, field)),
            false => slot.store(0),
        }
    }

    /// Traces a precise root that lies in one of the collector's own tables.
    pub fn root<M: Mode>(&mut self, target: Addr) -> Addr {
        let mut word = target.0;
        // SAFETY: the word outlives the slot.
        self.any_field::<M>(
            unsafe { Slot::new(Addr::of(&raw mut word)) },
            FieldKind::Pointer,
            false,
        );
        Addr(word)
    }

    /// Traces a precise root of the program's. In a private collection other threads are running,
    /// and may be storing into it.
    pub fn root_slot<M: Mode>(&mut self, slot: Slot, field: FieldKind) {
        let word = slot.load();
        let target = self.format.decode(word, field);
        if self.tables.state_at(target).any(self.interest) {
            let moved = self.root::<M>(target);
            if moved != target {
                slot.replace(word, if moved.is_null() { 0 } else { word ^ target.0 ^ moved.0 });
            }
        }
    }

    #[cold]
    pub(super) fn remember(&mut self, slot: Slot, field: FieldKind, target: Addr) {
        if !self.tables.state_at(target).any(State::YOUNG) {
            let step = self.tables.block(self.tables.block_of(target)).step.get();
            return self.out.recorded.push((step, self.whole.map_or(slot.addr(), Object::addr)));
        }
        match self.whole {
            Some(object) if self.out.log.objects.last() == Some(&object) => {}
            Some(object) => self.out.log.objects.push(object),
            None => self.out.log.slots.push(Remembered::new(slot, field)),
        }
    }

    /// Whether `addr`, which is in a moving block, is this collection's business.
    #[inline(always)]
    pub fn owns<M: Mode>(&self, addr: Addr) -> bool {
        !M::PRIVATE || self.tables.block(self.tables.block_of(addr)).owner.get() == self.rules.owner
    }

    #[inline(always)]
    pub(super) fn reached<M: Mode>(&mut self, addr: Addr) {
        if M::WATCHES {
            self.awaited.notify(addr);
        }
    }
}
