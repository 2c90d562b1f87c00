//! The one allocator: starting it, checking pointers, and the paths past a thread's cache.

use super::audit::{Audit, Use};
use super::cache::{self, Cache, Chain, Phase, batch_length};
use super::depot::{Depot, give_back};
use super::reclaim::{self, Reclaimer};
use super::tracker::{RECORD, Record, Tracker};
use super::{ample_size, class_for, contents, stays_in_place};
use crate::api::resizing;
use crate::heap::block::{Scan, State, Tables};
use crate::heap::classes::{Class, GRANULE, LARGEST};
use crate::heap::kinds::{Kind, KindId};
use crate::heap::layout::MAX_SIZE;
use crate::heap::spans::Cell;
use crate::mutator::Spend;
use crate::mutator::thread::{Critical, Me};
use crate::os::print::fatal;
use crate::os::thread::ExitHook;
use crate::os::unwind::Unwinder;
use crate::os::{Addr, cpu, meta};
use crate::policy::Collector;
use std::ffi::c_void;
use std::sync::OnceLock;

/// Every block has this many bytes more than the program may use.
pub const SPARE: usize = 1;
/// The most bytes that one refill takes from the heap, so that a rare size touches few pages.
const REFILL: usize = 4 << 10;
/// Up to this much free memory is kept whatever the heap's size.
const IDLE: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Any,
    Zero,
}

pub struct Request {
    pub size: usize,
    /// A power of two, and at least a granule.
    pub alignment: usize,
    pub fill: Fill,
    pub caller: Addr,
}

pub struct Allocator {
    tables: Tables,
    /// Not zeroed. Only small blocks of this kind pass through the caches.
    plain: KindId,
    /// For a large `calloc`, whose fresh pages need not be touched, and for tracked blocks.
    zeroed: KindId,
    pub collector: &'static Collector,
    pub depot: &'static Depot,
    pub tracker: Option<&'static Tracker>,
    pub audit: Option<&'static Audit>,
    pub reclaimer: &'static Reclaimer,
    exit: ExitHook,
    /// From any thread's thread pointer to its cache.
    cache_offset: usize,
}

static ALLOCATOR: OnceLock<Allocator> = OnceLock::new();

/// The class of a small block that is in use. `None` for anything else, valid or not.
#[inline(always)]
pub fn cached_class(block: Addr) -> Option<Class> {
    // A copy, which need not be loaded again after each atomic access.
    let Allocator { tables, plain, .. } = *Allocator::existing()?;
    let cell = tables.state_at(block).any(State::SPAN).then(|| tables.cell_at(block))?;
    let valid = cell.words.start() == block
        && cell.shape.kind() == plain.0
        && tables.starts.get(cell.bit)
        && !cache::is_free(block);
    // A large block that asked for alignment has been rounded up past the largest class.
    if valid { Class::of(cell.shape.size()) } else { None }
}

/// The slot of a block that is in use. Anything else ends the process with a message.
pub fn checked(function: &str, block: Addr) -> Cell {
    let foreign = || -> ! { fatal!("{function}({block:?}): not a pointer that malloc returned") };
    let freed = || -> ! { fatal!("{function}({block:?}): the block has already been freed") };
    let Some(allocator) = Allocator::existing() else { foreign() };
    let (tables, state) = (&allocator.tables, allocator.tables.state_at(block));
    if state == State::FREE && tables.contains(block) && block.0.is_multiple_of(GRANULE) {
        freed();
    }
    let Some(cell) = state.any(State::SPAN).then(|| tables.cell_at(block)) else { foreign() };
    if cell.words.start() != block || !allocator.owns(cell) {
        foreign();
    }
    if !tables.starts.get(cell.bit) || cache::is_free(block) {
        freed();
    }
    cell
}

impl Allocator {
    #[inline(always)]
    pub fn existing() -> Option<&'static Allocator> {
        ALLOCATOR.get()
    }

    /// Readies the allocator and the calling thread. `None` for a call from inside the start.
    #[inline]
    pub fn enter(cache: &Cache) -> Option<(&'static Allocator, Me)> {
        match cache.phase.get() {
            Phase::Caching | Phase::Direct => Some((Allocator::existing()?, crate::api::enter().1)),
            Phase::Starting => None,
            Phase::New => Some(Allocator::arrive(cache)),
        }
    }

    #[cold]
    fn arrive(cache: &Cache) -> (&'static Allocator, Me) {
        let allocator = Allocator::existing().unwrap_or_else(|| {
            cache.phase.set(Phase::Starting);
            let (collector, me) = crate::api::enter();
            // Not in a critical section, since it waits for the lock that a pause holds.
            super::binding::redirect_the_c_library();
            if collector.heap().sample_every != 0 {
                super::sampling::bind_counting_entries();
            }
            let tracked = collector.settings.leaks || collector.settings.audit;
            let unwinder = tracked.then(Unwinder::new);
            ALLOCATOR.get_or_init(|| Allocator::new(collector, &me.enter(), cache, unwinder))
        });
        // What follows may call `malloc`, which from here on works.
        cache.phase.set(if allocator.tracker.is_some() { Phase::Direct } else { Phase::Caching });
        let me = crate::api::enter().1;
        allocator.exit.arm();
        (allocator, me)
    }

    fn new(
        collector: &'static Collector,
        _: &Critical,
        cache: &Cache,
        unwinder: Option<Unwinder>,
    ) -> Allocator {
        let heap = collector.heap();
        let tracker = unwinder.map(|unwinder| &*meta::leak(Tracker::new(unwinder)));
        let define = |zeroed| {
            let kind = Kind {
                scan: Scan::Custom,
                custom: Some(reclaim::scan_block),
                zeroed,
                past_end: false,
                regional: false,
                uncollectable: tracker.is_some(),
                ..Kind::WORDS
            };
            heap.kinds.define(kind).unwrap_or_else(|| fatal!("no object kind is left for malloc"))
        };
        // Only full collections are wanted, and the program would find the watch's descriptors.
        heap.pages.forgo();
        collector.world().serves_malloc.store(true, std::sync::atomic::Ordering::Relaxed);
        let reclaimer: &Reclaimer = meta::leak(Reclaimer::new());
        collector.runtime.hooks.add(reclaimer);
        Allocator {
            tables: heap.tables,
            plain: define(false),
            zeroed: define(true),
            collector,
            depot: meta::leak(Depot::new()),
            tracker,
            audit: tracker
                .filter(|_| collector.settings.audit)
                .map(|it| &*meta::leak(Audit::new(it))),
            reclaimer,
            exit: ExitHook::new(thread_exits),
            cache_offset: Addr::of(cache) - cpu::thread_pointer(),
        }
    }

    pub fn owns(&self, cell: Cell) -> bool {
        [self.plain.0, self.zeroed.0].contains(&cell.shape.kind())
    }

    /// Visits every block that is in use or cached. The world is stopped.
    pub fn each_block(&self, mut visit: impl FnMut(Cell)) {
        let heap = self.collector.heap();
        for head in heap.spans_with(State::SPAN) {
            heap.cells(head, |starts, _| starts)
                .filter(|&cell| self.owns(cell))
                .for_each(&mut visit);
        }
    }

    pub fn allocate(&self, me: Me, cache: &Cache, request: &Request) -> Option<Addr> {
        if request.size >= MAX_SIZE / 2 || request.alignment >= MAX_SIZE / 2 {
            return None;
        }
        let attempt = || match class_for(request.size) {
            Some(class) if request.alignment == GRANULE && cache.phase.get() == Phase::Caching => {
                let block = self.refill(me, cache, class)?;
                if request.fill == Fill::Zero {
                    contents(block, request.size).fill(0);
                }
                Some(block)
            }
            _ => self.allocate_directly(me, cache, request),
        };
        attempt().or_else(|| {
            self.collector.could_hold(request.size).then(|| self.trim(me, cache))?;
            self.reclaimer.collect(self, me, cache);
            attempt()
        })
    }

    /// Loads the thread's empty chain, and takes a block from it.
    fn refill(&self, me: Me, cache: &Cache, class: Class) -> Option<Addr> {
        let batch = cache.take_spare(class).or_else(|| self.depot.take(&me.enter(), class));
        if let Some(batch) = batch {
            cache.load(class, batch, batch_length(class));
            self.reclaimer.stress(self, me, cache, REFILL);
            return cache.pop(class).or_else(|| self.refill(me, cache, class));
        }
        self.before_growing(me, cache, REFILL.max(class.size()));
        // A collection may have called `malloc` or `free`.
        if let Some(block) = cache.pop(class) {
            return Some(block);
        }
        let mut critical = me.enter();
        let wanted = (REFILL / class.size()).clamp(1, batch_length(class));
        let (mut blocks, mut count) = ([Addr::NULL; cache::LONGEST_BATCH], 0);
        while count < wanted
            && let Ok(block) = critical.allocate_small(self.plain, class, Spend::Regardless)
        {
            blocks[count] = block;
            count += 1;
        }
        // So that they are handed out in the order of their addresses.
        let chain =
            blocks[..count].iter().rev().fold(Chain::default(), |chain, &block| chain.with(block));
        blocks[..count].fill(Addr::NULL);
        std::hint::black_box(&blocks);
        cache.load(class, chain, count);
        cache.pop(class)
    }

    pub fn allocate_directly(&self, me: Me, cache: &Cache, request: &Request) -> Option<Addr> {
        let trail = self.tracker.map(|tracker| tracker.trail_from(me, request.caller));
        let size = request.size + if trail.is_some() { RECORD } else { SPARE };
        // More than any cached class has, so that it is never taken for a small one.
        let size = match Class::aligned(size, request.alignment) {
            Some(_) => size,
            None => size.max(LARGEST + 1),
        };
        let kind =
            if trail.is_some() || request.fill == Fill::Zero { self.zeroed } else { self.plain };
        self.before_growing(me, cache, size);
        let block = me.enter().allocate(kind, size, request.alignment, Spend::Regardless).ok()?;
        // Blocks are counted for the profile as they are asked for.
        me.chosen.store(0, std::sync::atomic::Ordering::Relaxed);
        cache::mark_in_use(block);
        if let Some(trail) = trail {
            Record(self.tables.cell_at(block)).write(request.size, trail);
        }
        Some(block)
    }

    /// Before `bytes` are taken from the heap: lets it reuse what idles in the depot, and collects
    /// if that is due.
    fn before_growing(&self, me: Me, cache: &Cache, bytes: usize) {
        let allowance = (self.collector.heap().usage.total() / 8).max(1 << 20);
        if self.depot.bytes() > allowance {
            self.depot.shrink_to(&me.enter(), allowance / 2);
        }
        match self.audit {
            Some(audit) => audit.poll(self, me, bytes),
            None => self.reclaimer.poll(self, me, cache, bytes),
        }
    }

    /// Gives a large block `size` usable bytes, more than it has, without moving it.
    pub fn extend(&self, me: Me, cache: &Cache, cell: Cell, size: usize) -> Option<Addr> {
        let grown = resizing::extend(self.collector, me, cell, size.checked_add(SPARE)?)?;
        self.before_growing(me, cache, grown.words.bytes() - cell.words.bytes());
        Some(grown.words.start())
    }

    /// `realloc` for a tracked block, to a size that is not zero.
    pub fn resize_tracked(
        &self,
        me: Me,
        cache: &Cache,
        cell: Cell,
        request: &Request,
    ) -> Option<Addr> {
        let (tracker, old, size) = (self.tracker?, Record(cell), request.size);
        let (block, old_size) = (cell.words.start(), old.size());
        self.audit.inspect(|audit| audit.check(me, old, Use::Resized, request.caller));
        let attempt = |size| self.allocate(me, cache, &Request { size, ..*request });
        let moved = match ample_size(old.capacity(), size) {
            _ if stays_in_place(old.capacity(), size) => None,
            Some(ample) => attempt(ample).or_else(|| attempt(size)),
            None => attempt(size),
        };
        let Some(moved) = moved else {
            (size <= old.capacity()).then_some(())?;
            // What is cut off must hold no other block.
            contents(block, old_size).clip(block + size, cell.words.end()).fill(0);
            old.write(size, tracker.trail_from(me, request.caller));
            return Some(block);
        };
        let new = Record(self.tables.cell_at(moved));
        new.write(size, new.trail()?);
        contents(moved, size).copy_from(contents(block, old_size));
        self.free(me, cache, cell, request.caller);
        Some(moved)
    }

    pub fn free(&self, me: Me, cache: &Cache, cell: Cell, caller: Addr) {
        if let Some(tracker) = self.tracker {
            tracker.unwinder.note_free(caller);
            self.audit.inspect(|audit| audit.check(me, Record(cell), Use::Freed, caller));
        }
        let (block, critical) = (cell.words.start(), me.enter());
        critical.world.samples.forget(block);
        match cached_class(block).filter(|_| cache.phase.get() == Phase::Caching) {
            Some(class) => {
                // Registering the thread may have made room already.
                if !cache.push(class, block) {
                    let surplus = cache.make_room(class);
                    cache.push(class, block);
                    surplus.inspect(|&batch| self.deposit(&critical, class, batch));
                }
            }
            None if critical.heap().free_slot(cell) => self.release_idle(&critical),
            None => fatal!("free({block:?}): the block has already been freed"),
        }
    }

    fn deposit(&self, critical: &Critical, class: Class, batch: Chain) {
        self.depot.put(critical, class, batch);
        if self.depot.bytes() > IDLE && self.depot.bytes() > critical.heap().usage.total() / 4 * 3 {
            self.depot.shrink_to(critical, 0);
            self.release_idle(critical);
        }
    }

    fn release_idle(&self, critical: &Critical) {
        let pool = &critical.heap().pool;
        let allowance = pool.used().max(IDLE);
        if pool.resident() > pool.used() + allowance {
            pool.release_down_to(pool.used() + allowance / 2);
        }
    }

    /// Gives all free memory back to the kernel, and says whether there was any.
    pub fn trim(&self, me: Me, cache: &Cache) -> bool {
        let (critical, pool) = (me.enter(), &self.collector.heap().pool);
        let before = pool.resident();
        give_back(&critical, cache.drain());
        self.depot.shrink_to(&critical, 0);
        pool.release_down_to(0);
        pool.resident() < before
    }
}

extern "C" fn thread_exits(_: *mut c_void) {
    let (Some(allocator), Some(me)) = (Allocator::existing(), Me::get()) else { return };
    // SAFETY: every thread has a cache at this offset, and this one's is its own.
    let cache = unsafe { &*(cpu::thread_pointer() + allocator.cache_offset).ptr::<Cache>() };
    cache.phase.set(Phase::Direct);
    give_back(&me.enter(), cache.drain());
}
