//! The tracer: what happens to one precise pointer. Its target is copied, marked, or left alone.
//!
//! [`Rules`] say which, by the state of the target's block. The same code is compiled for one
//! thread with plain stores, for several with atomic claims, and for resolving ephemerons.

use super::item::{Item, PIECE, Sort};
use super::scan::Order;
use super::weak::{Dependent, Watch};
use crate::heap::Heap;
use crate::heap::block::{BlockId, Scan, State, Tables};
use crate::heap::copier::{Copier, Destination};
use crate::heap::object::{Header, Object};
use crate::heap::spans::Cell;
use crate::heap::types::Field;
use crate::heap::values::Format;
use crate::mutator::World;
use crate::mutator::barrier::{Log, Remembered};
use crate::os::meta::List;
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, Slot, WORD, Words, cpu};

const TALLIES: usize = 128;

pub trait Mode {
    /// Other threads trace at the same time.
    const SHARED: bool = false;
    /// Each object reached is looked up among the keys that ephemerons wait for.
    const WATCHES: bool = false;
}

pub struct Alone;
pub struct Together;
pub struct Watching;

impl Mode for Alone {}

impl Mode for Together {
    const SHARED: bool = true;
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
    /// In place of being marked, they are left to the concurrent marker.
    pub only_shades: bool,
    /// Pointers to here from old objects are logged.
    pub remembers: State,
    /// If not zero, the thread whose private nursery is being collected.
    pub owner: u32,
    /// The program is running, so its callbacks cannot be called.
    pub concurrent: bool,
    /// Old objects are kept apart by the partition of their type.
    pub partitioned: bool,
    pub order: Order,
}

/// What tracing leaves for the later phases.
#[derive(Default)]
pub struct Harvest {
    /// Live objects left in place in moving blocks.
    pub kept: List<Object>,
    pub log: Log,
    /// Places that point into compaction candidates, with the step.
    pub recorded: List<(u16, Addr)>,
    pub weak: List<Object>,
    pub dependents: List<Dependent>,
    /// Items that could not be scanned now.
    pub deferred: List<usize>,
    pub copied: usize,
    pub promoted: usize,
    pub pins: usize,
}

impl Harvest {
    pub fn append(&mut self, mut other: Harvest) {
        self.kept.append(&mut other.kept);
        self.log.append(&mut other.log);
        self.recorded.append(&mut other.recorded);
        self.weak.append(&mut other.weak);
        self.dependents.append(&mut other.dependents);
        self.deferred.append(&mut other.deferred);
        self.copied += other.copied;
        self.promoted += other.promoted;
        self.pins += other.pins;
    }
}

pub struct Tracer {
    pub world: &'static World,
    pub heap: &'static Heap,
    pub tables: Tables,
    pub rules: Rules,
    pub format: Format,
    /// All states that some rule applies to.
    interest: State,
    pub stack: List<usize>,
    pub young: Copier,
    old: Copier,
    /// By partition, where they are in use.
    partitions: List<Copier>,
    /// Marked bytes not yet added to their blocks' counts, by the low bits of the block.
    tally: [(BlockId, u32); TALLIES],
    /// The object being scanned, if it is remembered whole and not by field.
    pub whole: Option<Object>,
    /// The last object with a custom scan that the pass over the untyped objects came to.
    pub passed: Addr,
    /// The pointers being traced are roots.
    pub in_roots: bool,
    pub watch: Watch,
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
            stack: List::default(),
            young: Copier::new(Destination::Young),
            old: Copier::new(Destination::Old(0)),
            partitions: List::default(),
            tally: [(BlockId::NONE, 0); TALLIES],
            whole: None,
            passed: Addr::NULL,
            in_roots: false,
            watch: Watch::default(),
            work: 0,
            out: Harvest::default(),
        }
    }

    pub fn finish(mut self) -> Harvest {
        for (block, bytes) in self.tally.into_iter().filter(|&(_, bytes)| bytes > 0) {
            self.tables.block(block).marked.add(bytes);
        }
        let old = self.partitions.into_iter().chain([self.old]);
        let promoted: usize = old.map(|copier| copier.finish(self.heap)).sum();
        self.out.promoted += promoted;
        self.out.copied += promoted + self.young.finish(self.heap);
        self.out
    }

    #[inline(always)]
    pub fn push(&mut self, sort: Sort, addr: Addr, bytes: usize) {
        self.stack.push(Item::new(sort, addr, bytes).0);
    }

    /// Pushes ambiguous words, which stay mapped until they are scanned.
    #[inline(always)]
    pub fn push_words(&mut self, words: Words) {
        #[inline(never)]
        fn in_pieces(tracer: &mut Tracer, words: Words) {
            for piece in words.pieces(PIECE).rev() {
                tracer.push(Sort::Words, piece.start(), piece.bytes());
            }
        }
        match words.bytes() <= PIECE {
            true => self.push(Sort::Words, words.start(), words.bytes()),
            false => in_pieces(self, words),
        }
    }

    /// Traces one field of an object, which is `old` if minor collections will not scan it.
    #[inline(always)]
    pub fn field<M: Mode>(&mut self, slot: Slot, field: Field, old: bool) {
        let word = slot.load();
        let target = if field == Field::Pointer { Addr(word) } else { self.format.strip(word) };
        let state = self.tables.state_at(target);
        if !state.any(self.interest) || field == Field::Value && !self.format.is_pointer(word) {
            return;
        }
        if state.any(self.rules.moves) {
            let moved = self.evacuate::<M>(Object::at(target), state, old);
            slot.store(word ^ target.0 ^ moved.0);
            if old && self.tables.state_at(moved).any(self.rules.remembers) {
                self.remember(slot, field, moved);
            }
            return;
        }
        if state.any(self.rules.marks) {
            if state.any(State::BUMP) {
                self.mark_small::<M>(Object::at(target));
            } else if !self.mark_in_span::<M>(target) {
                self.clear_dangling(slot, field, word);
            }
        }
        if old && state.any(self.rules.remembers) {
            self.remember(slot, field, target);
        }
    }

    /// DANGLING. A running program may be given the free slot and store the same address here
    /// again, so a concurrent marker leaves the field to the pause that ends the marking.
    #[cold]
    fn clear_dangling(&mut self, slot: Slot, field: Field, word: usize) {
        match self.rules.concurrent {
            true => self.out.log.slots.push(Remembered::new(slot, field)),
            false => _ = slot.replace(word, 0),
        }
    }

    /// [`Tracer::field`] as a call, for where speed is not the point.
    #[inline(never)]
    pub fn any_field<M: Mode>(&mut self, slot: Slot, field: Field, old: bool) {
        self.field::<M>(slot, field, old);
    }

    /// Traces a precise root that lies in one of the collector's own tables.
    pub fn root<M: Mode>(&mut self, target: Addr) -> Addr {
        let mut word = target.0;
        // SAFETY: the word outlives the slot.
        self.any_field::<M>(unsafe { Slot::new(Addr::of(&raw mut word)) }, Field::Pointer, false);
        Addr(word)
    }

    /// Traces a precise root of the program's. In a private collection other threads are running,
    /// and may be storing into it.
    pub fn root_slot(&mut self, slot: Slot, field: Field) {
        let word = slot.load();
        let target = self.format.decode(word, field);
        if self.tables.state_at(target).any(self.interest) {
            let moved = self.root::<Alone>(target);
            if moved != target {
                slot.replace(word, if moved.is_null() { 0 } else { word ^ target.0 ^ moved.0 });
            }
        }
    }

    #[cold]
    fn remember(&mut self, slot: Slot, field: Field, target: Addr) {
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

    /// Returns where an object of a moving block is from now on.
    #[inline(always)]
    fn evacuate<M: Mode>(&mut self, object: Object, state: State, holder_is_old: bool) -> Addr {
        const RARE: u64 = Header::PINNED | Header::KEPT | Header::HASHED | Header::ALIGNED;
        let header = object.header();
        if !header.is_header() {
            return Addr(header.0 as usize);
        }
        let old = holder_is_old || state.any(self.rules.promotes);
        let (size, copier) = (header.size(), if old { &mut self.old } else { &mut self.young });
        let usual = !(header.has(RARE) || state.any(State::PRIVATE) || self.rules.partitioned);
        let Some(start) = (if usual { copier.bump(size) } else { None }) else {
            return self.evacuate_carefully::<M>(object, state, old);
        };
        let copy = Object::with_header_at(start);
        cpu::copy_object(object.whole(size), copy.whole(size));
        if !object.replace_header(header, Header(copy.addr().0 as u64), M::SHARED) {
            copier.undo(start);
            return self.evacuate_carefully::<M>(object, state, old);
        }
        self.copied::<M>(object, copy, header, old)
    }

    #[inline(always)]
    fn copied<M: Mode>(&mut self, object: Object, copy: Object, header: Header, old: bool) -> Addr {
        self.tables.starts.set_owned(self.tables.bit_of(copy.start()));
        if !header.has(Header::LEAF) {
            self.push(if old { Sort::Old } else { Sort::Young }, copy.addr(), 0);
        }
        self.reached::<M>(object.addr());
        copy.addr()
    }

    #[inline(never)]
    fn evacuate_carefully<M: Mode>(&mut self, object: Object, state: State, old: bool) -> Addr {
        loop {
            let header = object.header();
            if !header.is_header() {
                return Addr(header.0 as usize);
            }
            let private = state.any(State::PRIVATE) && !header.has(Header::PUBLISHED);
            if self.rules.owner != 0 && !(private && self.owns(object.addr())) {
                return object.addr();
            }
            // PRIVATE: only its own thread's collection moves a private object.
            let stays =
                header.has(Header::PINNED | Header::KEPT) || private && self.rules.owner == 0;
            match if stays { None } else { self.copy_carefully::<M>(object, header, old) } {
                Some(Ok(copy)) => return copy,
                Some(Err(Lost)) => {}
                None if self.keep::<M>(object, header) => return object.addr(),
                None => {}
            }
        }
    }

    pub fn owns(&self, addr: Addr) -> bool {
        self.tables.block(self.tables.block_of(addr)).owner.get() == self.rules.owner
    }

    fn copier(&mut self, header: Header, old: bool) -> &mut Copier {
        let partitioned = old && self.rules.partitioned;
        let partition = if partitioned { self.heap.types.of(header).partition.get() } else { 0 };
        while self.partitions.len() < partition.into() {
            let next = Copier::new(Destination::Old(self.partitions.len() as u8 + 1));
            self.partitions.push(next);
        }
        match (old, usize::from(partition).checked_sub(1)) {
            (false, _) => &mut self.young,
            (true, None) => &mut self.old,
            (true, Some(index)) => &mut self.partitions[index],
        }
    }

    /// `None` if there is no room, so that the object must stay.
    #[inline(always)]
    fn copy_carefully<M: Mode>(
        &mut self,
        object: Object,
        header: Header,
        old: bool,
    ) -> Option<Result<Addr, Lost>> {
        let (heap, size, hashed) = (self.heap, header.size(), header.has(Header::HASHED));
        let grown = size + if hashed { WORD } else { 0 };
        let aligned = header.has(Header::ALIGNED);
        let alignment = if aligned { heap.types.of(header).alignment } else { WORD };
        let copier = self.copier(header, old);
        let quick = if aligned { None } else { copier.bump(grown) };
        let copy =
            Object::with_header_at(quick.or_else(|| copier.reserve(heap, grown, alignment))?);
        cpu::copy_object(object.whole(size), copy.whole(size));
        let mut new = header.without(Header::PUBLISHED | Header::HASHED).with_size(grown);
        if hashed {
            new = new.with(Header::HASH_STORED);
            copy.hash_slot(new).store(heap.hash_in_place(object));
        }
        copy.set_header(new);
        if !object.replace_header(header, Header(copy.addr().0 as u64), M::SHARED) {
            copier.undo(copy.start());
            return Some(Err(Lost));
        }
        Some(Ok(self.copied::<M>(object, copy, header, old)))
    }

    /// Lets an object of a moving block survive where it is. False if its header has changed.
    pub fn keep<M: Mode>(&mut self, object: Object, header: Header) -> bool {
        // PRIVATE: what points at it from the heap is about to be shared.
        let publish = self.rules.owner != 0 && !self.in_roots;
        let new = header.with(Header::KEPT | if publish { Header::PUBLISHED } else { 0 });
        if new != header && !object.replace_header(header, new, M::SHARED) {
            return false;
        }
        if publish {
            self.heap.note_published(object);
        }
        if !header.has(Header::KEPT) {
            self.out.kept.push(object);
            if !header.has(Header::LEAF) {
                self.push(Sort::Young, object.addr(), 0);
            }
            self.reached::<M>(object.addr());
        }
        true
    }

    #[inline(always)]
    fn reached<M: Mode>(&mut self, addr: Addr) {
        if M::WATCHES {
            self.watch.notify(addr);
        }
    }

    /// Turns a white bit black, and says whether the caller is to scan the object.
    #[inline(always)]
    fn blacken<M: Mode>(&mut self, bit: usize, addr: Addr) -> bool {
        if !self.tables.white.get(bit) {
            return false;
        }
        if self.rules.only_shades {
            self.shade(addr);
            return false;
        }
        let first = self.tables.white.take(bit, M::SHARED);
        if first {
            self.reached::<M>(addr);
        }
        first
    }

    #[cold]
    fn shade(&mut self, addr: Addr) {
        self.out.log.shaded.push(addr);
    }

    #[inline(always)]
    pub fn mark_small<M: Mode>(&mut self, object: Object) {
        if self.blacken::<M>(self.tables.bit_of(object.start()), object.addr()) {
            self.push(Sort::Marked, object.addr(), 0);
        }
    }

    /// False if the slot is free.
    #[inline(never)]
    fn mark_in_span<M: Mode>(&mut self, target: Addr) -> bool {
        let cell = self.tables.cell_at(target);
        self.mark_cell::<M>(cell);
        self.tables.starts.get(cell.bit)
    }

    #[inline(always)]
    pub fn mark_cell<M: Mode>(&mut self, cell: Cell) {
        let tagged = M::WATCHES && cell.shape.scan() == Scan::Tagged;
        let addr = if tagged {
            self.heap.large_object(cell.shape.head()).addr()
        } else {
            cell.words.start()
        };
        if self.blacken::<M>(cell.bit, addr) {
            self.push_cell(cell);
        }
    }

    #[inline(always)]
    pub fn push_cell(&mut self, cell: Cell) {
        #[inline(never)]
        fn unusual(tracer: &mut Tracer, cell: Cell) {
            match cell.shape.scan() {
                Scan::Tagged => {
                    tracer.push(Sort::Old, tracer.heap.large_object(cell.shape.head()).addr(), 0)
                }
                _ => tracer.push(Sort::Custom, cell.words.start(), 0),
            }
        }
        match cell.shape.scan() {
            Scan::Words => self.push_words(cell.words),
            Scan::Nothing => {}
            Scan::Custom | Scan::Tagged => unusual(self, cell),
        }
    }

    /// Counts a marked object towards its block's live bytes.
    #[inline(always)]
    pub fn tally<M: Mode>(&mut self, object: Object, size: usize) {
        let block = self.tables.block_of(object.addr());
        if !M::SHARED {
            let marked = &self.tables.block(block).marked;
            return marked.set(marked.get() + size as u32);
        }
        let entry = &mut self.tally[block.index() % TALLIES];
        if entry.0 != block {
            let (other, bytes) = std::mem::replace(entry, (block, 0));
            self.tables.block(other).marked.add(bytes);
        }
        entry.1 += size as u32;
    }
}

/// Another worker has claimed the object.
struct Lost;
