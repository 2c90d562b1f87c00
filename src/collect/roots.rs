//! Finding the roots. The ambiguous ones are read once into a snapshot, which the tracer and the
//! checker then share.

use super::Runtime;
use super::stacks::{each_stack, stack_from};
use super::weak::Dependent;
use crate::heap::bitmap::ones;
use crate::heap::block::State;
use crate::heap::kinds::Marker;
use crate::heap::values::ADDRESS;
use crate::heap::{BLOCK, Heap};
use crate::mutator::World;
use crate::mutator::log::Log;
use crate::mutator::roots::PreciseRoots;
use crate::mutator::stop::Stopped;
use crate::os::loader::Loader;
use crate::os::locals::Locals;
use crate::os::meta::{List, Lossy, Sorting, Table};
use crate::os::print::Escaped;
use crate::os::{Addr, WORD, Words, cpu};
use std::ffi::CStr;
use std::fmt;
use std::ops::Range;

/// What coming to a registered range costs, in bytes that could be read.
const RANGE_COST: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// With the thread's id in the kernel.
    Stack(i32),
    Locals(i32),
    Scope(i32),
    Precise(i32),
    Fiber,
    /// With the address of the module's name, which holds while the loader is locked.
    Globals(Addr),
    Range,
    Pin,
    Handle,
    Thread,
    Finalizer,
    Uncollectable,
    Hook,
    HookStack,
}

impl Source {
    /// Its words are a running program's own variables, and so may be about to take plain stores.
    pub fn is_stack(self) -> bool {
        matches!(self, Source::Stack(_) | Source::Scope(_) | Source::Fiber | Source::HookStack)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Source::Stack(tid) => write!(out, "the stack or registers of thread {tid}"),
            Source::Locals(tid) => write!(out, "a thread-local of thread {tid}"),
            Source::Scope(tid) => write!(out, "a scope of thread {tid}"),
            Source::Precise(tid) => write!(out, "a precise root of thread {tid}"),
            Source::Fiber => out.write_str("the stack of a fiber"),
            // SAFETY: see the variant.
            Source::Globals(name) => match unsafe { CStr::from_ptr(name.ptr()) }.to_bytes() {
                b"" => out.write_str("a global of the executable"),
                name => write!(out, "a global of {}", Escaped(name)),
            },
            Source::Range => out.write_str("a registered range"),
            Source::Pin => out.write_str("a pin"),
            Source::Handle => out.write_str("a handle"),
            Source::Thread => out.write_str("the argument or result of a thread"),
            Source::Finalizer => out.write_str("a finalizer"),
            Source::Uncollectable => out.write_str("an uncollectable object"),
            Source::Hook | Source::HookStack => out.write_str("memory that the program pushed"),
        }
    }
}

/// Which fibers a collection looks at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Breadth {
    Recent,
    /// All roots, but of the owned fibers only the recent ones: the end of marking takes the rest.
    Unowned,
    All,
}

/// The root words that point into blocks of interest.
pub struct Snapshot {
    heap: &'static Heap,
    interest: State,
    words: Lossy<Addr>,
    /// A bit for each block that a lost word points into (RESERVE).
    crowded: List<u64>,
    /// Where each word lies, or null; kept only if asked for.
    places: Option<List<Addr>>,
    /// With the places too: the words that would point into the heap but for a tag at their top.
    disguised: List<(Source, Addr, usize)>,
    /// Each source, and the index of its first word.
    sources: List<(Source, usize)>,
    /// The suspended fibers that are roots, with the indexes of their words.
    fibers: List<(u32, Range<usize>)>,
    /// The fibers that are roots only if their owners live.
    pub owned: List<Dependent>,
    /// Bytes read, with an allowance for each range.
    pub scanned: usize,
    /// Those of the table of pins, all of which every collection reads.
    pub entries: usize,
}

impl Marker for Snapshot {
    fn mark(&mut self, word: usize) {
        self.add_word(Source::Hook, Addr(word));
    }

    fn scan(&mut self, words: Words) {
        self.add(Source::Hook, words);
    }

    fn scan_stack(&mut self, words: Words) {
        self.add(Source::HookStack, words);
    }
}

impl Snapshot {
    /// Stack words are kept whatever the `interest` (HELD).
    pub fn new(heap: &'static Heap, interest: State, with_places: bool) -> Snapshot {
        let (crowded, sources, fibers, owned) = Default::default();
        // Those who look at the heap need every word.
        let words = if with_places { Lossy::promised(List::new()) } else { Lossy::default() };
        Snapshot {
            heap,
            interest,
            words,
            crowded,
            places: with_places.then(List::default),
            disguised: List::default(),
            sources,
            fibers,
            owned,
            scanned: 0,
            entries: 0,
        }
    }

    /// Gives it an empty list to fill, whose pages need no faulting in.
    pub fn reuse(&mut self, list: List<Addr>) {
        *self.words = list;
    }

    /// The words of the stacks that are running, as far as they are `wanted`.
    pub fn into_stack_words(mut self, wanted: impl Fn(Addr) -> bool) -> Lossy<Addr> {
        let ends = self.sources.iter().skip(1).map(|&(_, start)| start).chain([self.words.len()]);
        let (words, mut count) = (&mut self.words[..], 0);
        for (&(source, start), end) in self.sources.iter().zip(ends) {
            for index in (start..end).filter(|_| source.is_stack() && source != Source::Fiber) {
                words[count] = words[index];
                count += usize::from(wanted(words[count]));
            }
        }
        self.words.truncate(count);
        if count >= self.words.capacity() / 4 {
            return self.words;
        }
        // The long list would count towards the heap's limit until the next collection.
        let mut few = Lossy::default();
        few.extend_from_slice(&self.words);
        few.lost |= self.words.lost;
        few
    }

    fn begin(&mut self, source: Source) {
        if self.sources.last().is_none_or(|&(last, _)| last != source) {
            match self.places.is_some() || !self.words.lost && self.sources.make_room() {
                true => self.sources.push((source, self.words.len())),
                false => self.words.lost = true,
            }
        }
    }

    #[inline(always)]
    fn keep(&mut self, addr: Addr, place: Addr) {
        if !self.words.lost {
            self.words.push(addr);
            self.places.iter_mut().for_each(|places| places.push(place));
        }
        if self.words.lost {
            self.crowd(addr);
        }
    }

    #[cold]
    fn crowd(&mut self, addr: Addr) {
        let block = (addr - self.heap.tables.memory.start()) / BLOCK;
        let length = self.crowded.len().max(block / 64 + 1);
        self.crowded.resize(length, 0);
        self.crowded[block / 64] |= 1 << (block % 64);
    }

    /// Every address that stands in for the words that there was no room for, if there are any.
    pub fn stand_ins(&self) -> Option<impl Iterator<Item = Addr>> {
        let blocks = self.crowded.iter().enumerate();
        let blocks = blocks.flat_map(|(word, &bits)| ones(bits).map(move |bit| word * 64 + bit));
        let start = self.heap.tables.memory.start();
        let words = move |block| (0..BLOCK / WORD).map(move |it| start + block * BLOCK + it * WORD);
        self.words.lost.then(|| blocks.flat_map(words))
    }

    fn add(&mut self, source: Source, words: Words) {
        self.begin(source);
        self.scanned += words.bytes();
        if self.heap.poison {
            self.heap.pool.reopen_under(words);
        }
        let (tables, mask) = (self.heap.tables, self.heap.values.ambiguous_mask());
        let (start, size) = (tables.reach().start(), tables.reach().size());
        let is_stack = source.is_stack();
        cpu::each_in_range(words, mask, start, size + 1, |slot, addr| {
            if is_stack || tables.state_at(addr).any(self.interest) {
                self.keep(addr, slot.addr());
            }
        });
        if self.places.is_some() && mask != ADDRESS {
            cpu::each_in_range(words, ADDRESS, start, size, |slot, addr| {
                let word = slot.load();
                self.disguised.extend((word & mask != addr.0).then(|| (source, slot.addr(), word)));
            });
        }
    }

    pub fn disguised(&self) -> &[(Source, Addr, usize)] {
        &self.disguised
    }

    /// Leaves out the ranges of `except`, which are in order.
    fn add_except(&mut self, source: Source, mut words: Words, except: &[Words]) {
        let (first, end) =
            (except.partition_point(|range| range.start() < words.start()), words.end());
        for range in except[first..].iter().take_while(|range| range.start() < end) {
            let [before, after] = words.around(range.start(), range.end());
            self.add(source, before);
            words = after;
        }
        self.add(source, words);
    }

    fn add_word(&mut self, source: Source, word: Addr) {
        let addr = Addr(word.0 & self.heap.values.ambiguous_mask());
        let in_use = |addr| self.heap.tables.state_at(addr) != State::FREE;
        // The end of a block's last object lies in the next block.
        if in_use(addr) || source.is_stack() && in_use(addr - 1) {
            self.begin(source);
            self.keep(addr, Addr::NULL);
        }
    }

    /// Each source with its words, and the index of the first of them.
    pub fn runs(&self) -> impl Iterator<Item = (Source, &[Addr], usize)> {
        let ends = self.sources.iter().skip(1).map(|&(_, start)| start).chain([self.words.len()]);
        self.sources
            .iter()
            .zip(ends)
            .map(|(&(source, start), end)| (source, &self.words[start..end], start))
    }

    /// Where the word with this index lies, if that is known.
    pub fn place(&self, index: usize) -> Addr {
        self.places.as_ref().map_or(Addr::NULL, |places| places[index])
    }

    /// The words that were taken from suspended fibers with no owner, each with its fiber.
    pub fn fiber_words(&self) -> impl Iterator<Item = (u32, Addr)> {
        let words = |run: &Range<usize>| self.words[run.clone()].iter();
        self.fibers.iter().flat_map(move |(index, run)| words(run).map(|&word| (*index, word)))
    }

    /// Reads the ambiguous roots.
    pub fn read(
        &mut self,
        runtime: &Runtime,
        stopped: &mut Stopped,
        loader: &Loader,
        breadth: Breadth,
        log: &Log,
    ) {
        // Untyped objects may hold uninitialised words too, copied from a stack.
        if crate::os::valgrind::is_running() {
            let regions = self.heap.tables.mapped_regions();
            regions.for_each(|it| crate::os::valgrind::make_defined(it.start(), it.size()));
        }
        runtime.hooks.iter().for_each(|hooks| hooks.push_roots(self));
        let (world, roots) = (runtime.world, &runtime.world.roots);
        let precise = precise_globals(stopped, loader);
        loader.modules(|module| {
            let name = module.name();
            for globals in module.globals() {
                if runtime.hooks.iter().all(|hooks| hooks.scans_globals(name, globals)) {
                    let source = Source::Globals(Addr::of(name.as_ptr()));
                    roots.unexcluded(globals, |words| self.add_except(source, words, &precise));
                }
            }
        });
        for parked in stopped.threads() {
            let (thread, own, tid) = (parked.thread, &*parked.own, parked.thread.tid());
            each_stack(world, thread, own, parked.halt, |words| {
                self.add(Source::Stack(tid), words)
            });
            let sp = parked.halt.sp;
            let starts = runtime.hooks.iter().filter_map(|it| it.stack_start(thread.handle(), sp));
            for start in starts.filter(|&start| start != sp) {
                self.add(Source::Stack(tid), stack_from(world, thread, own, start));
            }
            // SAFETY: the thread is stopped, or is this one.
            let locals = unsafe { Locals::of(thread.pointer()) };
            locals.each(own.stack, sp, |words| self.add(Source::Locals(tid), words));
            self.add(Source::Locals(tid), thread.keys.words());
            self.scanned += thread.precise.lock().ranges.len() * RANGE_COST;
            own.scoped.iter().for_each(|&addr| self.add_word(Source::Scope(tid), addr));
            for fiber in [own.running.current, own.running.previous] {
                let held = world.fibers.get(fiber).map(|fiber| (fiber.extras(), fiber.owner));
                let held = held
                    .into_iter()
                    .flat_map(|([stack, argument], owner)| [stack, argument, owner]);
                held.for_each(|addr| self.add_word(Source::Fiber, addr));
            }
        }
        for &(words, _) in roots.ranges.lock().values() {
            self.scanned += RANGE_COST;
            roots.unexcluded(words, |words| self.add(Source::Range, words));
        }
        self.entries += roots.pins.lock().len();
        roots.pins.lock().keys().for_each(|&addr| self.add_word(Source::Pin, addr));
        roots
            .launches
            .lock()
            .values()
            .for_each(|launch| self.add_word(Source::Thread, launch.argument));
        roots.results.lock().values().for_each(|&result| self.add_word(Source::Thread, result));
        let all = breadth != Breadth::Recent;
        runtime.finalizers.lock().each_datum(all, |data| self.add_word(Source::Finalizer, data));
        if all || log.fiber_words.lost {
            return self.add_fibers(world, 0..world.fibers.len(), breadth);
        }
        self.add_fibers(world, log.fibers.iter().copied(), breadth);
        for words in log.fiber_words.chunk_by(|a, b| a.0 == b.0) {
            let (index, first) = (words[0].0, self.words.len());
            let fiber = world.fibers.at(index).lock();
            if fiber.is_still_root() && !fiber.recent {
                words.iter().for_each(|&(_, word)| self.add_word(Source::Fiber, word));
                self.fibers.push((index, first..self.words.len()));
            }
        }
    }

    fn add_fibers(
        &mut self,
        world: &World,
        indexes: impl Iterator<Item = u32> + Clone,
        breadth: Breadth,
    ) {
        // Each stack lies on a page of its own.
        let mut coming =
            indexes.clone().skip(8).map(|index| world.fibers.at(index).lock().frames());
        for index in indexes {
            let lines = coming.next().into_iter().flat_map(|frames| frames.pieces(64).take(8));
            lines.for_each(|line| cpu::prefetch(line.start()));
            let (fiber, first) = (world.fibers.at(index).lock(), self.words.len());
            if fiber.is_live() && fiber.owner.is_null() {
                self.add(Source::Fiber, fiber.frames());
                fiber.extras().into_iter().for_each(|addr| self.add_word(Source::Fiber, addr));
                if fiber.is_still_root() {
                    self.fibers.push((index, first..self.words.len()));
                }
            } else if fiber.is_live() && (fiber.recent || breadth == Breadth::All) {
                self.owned.push(Dependent::Fiber(index));
            }
        }
    }
}

/// The precise ranges that lie among the globals, in order. They pin nothing there either, unless
/// the list has no room for them (RESERVE).
fn precise_globals(stopped: &mut Stopped, loader: &Loader) -> List<Words> {
    let (mut ranges, mut globals) = (Lossy::default(), List::<Words>::default());
    let mut add = |roots: &PreciseRoots| {
        if globals.is_empty() && !roots.ranges.is_empty() {
            loader.modules(|module| globals.extend(module.globals()));
            globals.sort_plainly(|words| words.start());
        }
        ranges.extend(roots.ranges.values().map(|range| range.0).filter(|range| {
            let after = globals.partition_point(|words| words.start() <= range.start());
            globals[..after].last().is_some_and(|words| words.contains(range.start()))
        }));
    };
    add(&stopped.world.roots.orphans.lock());
    stopped.threads().for_each(|parked| add(&parked.thread.precise.lock()));
    ranges.sort_plainly(|range: &Words| range.start());
    ranges.into_list()
}
