//! Pointers in memory that is no root, such as `malloc`'s, whose objects move or die.
//!
//! Freed memory is full of those, and a stopped world cannot tell which memory is free. So a
//! collection only notes them. Once the world runs, `malloc` is made to hand out its free memory,
//! which is wiped, and a word that is still there after that gets a warning.

use super::plain::Named;
use super::suspects::{Doubt, Site, Sites, fate, resembled};
use crate::collect::cycle::Pause;
use crate::collect::tracer::Tracer;
use crate::heap::Heap;
use crate::heap::find::Found;
use crate::heap::values::ADDRESS;
use crate::os::foreign::{self, Memory, Reach};
use crate::os::meta::{List, Set, Sorting};
use crate::os::print::{Text, say};
use crate::os::sync::{Mutex, Relaxed};
use crate::os::{Addr, WORD, Words};
use std::ops::Range;
use std::sync::atomic::AtomicBool;

/// Searching is paid for in bytes read. It has so many to begin with, and earns so many with each
/// verified collection, besides one for each that the program allocates.
const FIRST_CREDIT: isize = 32 << 20;
const INCOME: isize = 128 << 10;
/// What a byte costs of the list of mappings, of precise roots, or that `malloc` hands out.
const DEAR: usize = 16;
/// While credit is short, the list of mappings serves for so many searches.
const SEARCHES_A_LIST: usize = 64;
/// A word is taken for a popped slot of a stack if a precise root lies at most this far below it,
/// with no such run of zeroes between them.
const DEEPEST_POP: usize = 64 << 10;
const UNUSED_RUN: usize = 8;
/// The most words that wait to be confirmed.
const MOST_NOTED: usize = 1024;

#[derive(Default)]
pub struct Foreign {
    /// The program is one that could have made the mistake.
    pub wanted: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    spent: isize,
    earned: isize,
    searches: usize,
    mappings: List<Range<usize>>,
    program_break: usize,
    /// The program has used a scope, which is for hosts whose variables cannot be seen.
    is_a_host: bool,
    /// Places that have been precise roots, or that belong with some.
    rooted: Set<Addr>,
    noted: List<Noted>,
}

pub struct Stray {
    place: Addr,
    word: usize,
    target: Found,
}

struct Noted {
    place: Addr,
    word: usize,
    mapping: Range<usize>,
    site: Site,
    /// The object and its fate.
    target: Text<320>,
    is_only_thread: bool,
}

impl State {
    fn credit(&self, heap: &Heap) -> isize {
        FIRST_CREDIT + self.earned + heap.usage.allocated.get() as isize - self.spent
    }

    fn is_popped(&mut self, memory: &mut Memory, place: Addr, floor: usize) -> bool {
        if self.rooted.is_empty() || self.rooted.contains(&place) {
            return !self.rooted.is_empty();
        }
        let start = floor.max(place.0.saturating_sub(DEEPEST_POP));
        let (words, mut zeroes) = (memory.read(start..place.0), 0);
        self.spent += size_of_val(words) as isize;
        let mut used = words.iter().enumerate().rev().take_while(|&(_, &word)| {
            zeroes = if word == 0 { zeroes + 1 } else { 0 };
            zeroes < UNUSED_RUN
        });
        used.any(|(at, _)| self.rooted.contains(&Addr(start + at * WORD)))
            && self.rooted.insert(place)
    }
}

impl Foreign {
    /// Comes before tracing, while objects can still be found from any address.
    pub fn search(&self, pause: &mut Pause) -> List<Stray> {
        let (heap, state, mut strays) = (pause.heap(), &mut *self.state.lock(), List::default());
        state.is_a_host |= pause.stopped.threads().any(|parked| parked.own.in_scope());
        state.earned += INCOME;
        let is_due = self.wanted.get() && !state.is_a_host && state.credit(heap) > 0;
        let Some(mut memory) = is_due.then(Memory::open).flatten() else { return strays };
        let end = foreign::program_break();
        if std::mem::replace(&mut state.program_break, end) != end
            || state.credit(heap) > FIRST_CREDIT / 2
            || state.searches.is_multiple_of(SEARCHES_A_LIST)
        {
            let (mappings, bytes) = foreign::mappings();
            (state.mappings, state.spent) = (mappings, state.spent + (bytes * DEAR) as isize);
        }
        state.searches += 1;
        let mut precise = Set::default();
        pause.each_precise_root(|_, slot, _| _ = precise.insert(slot.addr()));
        state.rooted.extend(precise.iter());
        state.spent += (precise.len() * WORD * DEAR) as isize;
        let stacks: List<_> = pause.stopped.threads().map(|parked| parked.halt.sp.0).collect();
        for mapping in state.mappings.iter().filter(|it| !stacks.iter().any(|sp| it.contains(sp))) {
            let cost = memory.each_word(mapping.clone(), |place, word| {
                if heap.tables.contains(Addr(word & ADDRESS)) && !precise.contains(&place) {
                    strays.extend(resembled(heap, word).map(|target| Stray {
                        place,
                        word,
                        target,
                    }));
                }
            });
            state.spent += cost as isize;
        }
        strays
    }

    /// Comes after tracing, and notes the strays whose objects have gone.
    pub fn judge(&self, pause: &mut Pause, sites: &Sites, tracer: &Tracer, strays: &[Stray]) {
        let (heap, state, mut memory) = (pause.heap(), &mut *self.state.lock(), None);
        let (fibers, mut stacks) = (&pause.runtime.world.fibers, List::<Words>::default());
        // Also one that has ended, since programs keep their stacks for the next.
        let mut is_in_fiber = |place: Addr| {
            if stacks.is_empty() {
                let all = (0..fibers.len()).map(|index| fibers.at(index).lock());
                stacks.extend(all.map(|fiber| fiber.stack));
                stacks.sort_plainly(|stack| stack.start());
            }
            let below = &stacks[..stacks.partition_point(|stack| stack.start() <= place)];
            below.last().is_some_and(|stack| stack.contains(place))
        };
        for &Stray { place, word, target } in strays {
            let Some(fate) = fate(tracer, target) else { continue };
            let site = (Named(heap, target).of().map_or(usize::MAX, |of| of.word.index()), 0);
            let mapping = state.mappings.iter().find(|it| it.contains(&place.0)).cloned();
            if state.noted.len() < MOST_NOTED
                && !sites.has_warned(Doubt::Foreign, site)
                && let Some(mapping) = mapping
                && let Some(memory) = memory.get_or_insert_with(Memory::open)
                && !state.is_popped(memory, place, mapping.start)
                && !is_in_fiber(place)
            {
                let target = Text::new(format_args!("{}, which {fate}", Named(heap, target)));
                let is_only_thread = pause.stopped.threads_so_far() == 1;
                state.noted.push(Noted { place, word, mapping, site, target, is_only_thread });
            }
        }
    }

    /// Warns of the noted words that are not in freed memory. The world is running, and `critically`
    /// runs what takes the collector's locks.
    pub fn confirm(&self, sites: &Sites, critically: impl Fn(&mut dyn FnMut())) {
        let (mut noted, mut mappings) = (List::default(), List::default());
        critically(&mut || {
            let state = &mut *self.state.lock();
            noted = std::mem::take(&mut state.noted);
            if !noted.is_empty() {
                mappings = state.mappings.clone();
            }
        });
        for same in noted.chunk_by(|first, second| first.mapping == second.mapping) {
            let (reach, bytes) = foreign::wipe_freed(&same[0].mapping, &mappings);
            critically(&mut || {
                self.state.lock().spent += (bytes * DEAR) as isize;
                let Some(mut memory) = Memory::open() else { return };
                for Noted { place, word, site, target, is_only_thread, .. } in same {
                    let is_in_use =
                        reach == Reach::All || reach == Reach::Nothing && *is_only_thread;
                    if is_in_use
                        && memory.holds(*place, *word)
                        && sites.should_warn(Doubt::Foreign, *site)
                    {
                        say!(
                            "check: warning: the word at {place:?} is in memory that is no root, \
                             such as malloc's, but points at {}",
                            target.as_str()
                        );
                    }
                }
            });
        }
        critically(&mut || (noted, mappings) = Default::default());
    }
}
