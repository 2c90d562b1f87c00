//! What [`leaks`](super::leaks) and [`audit`](super::audit) share. Each block ends with a record of
//! its size and its call stack. Nothing is cached or reclaimed, but what a collection would reclaim
//! can be worked out.

use super::allocator::Allocator;
use super::reclaim;
use crate::collect::check::plain::{Edge, Graph, Parent};
use crate::collect::cycle::Pause;
use crate::collect::roots::Source;
use crate::heap::find::Found;
use crate::heap::spans::Cell;
use crate::mutator::thread::Me;
use crate::os::meta::{List, Map, Set};
use crate::os::print::{Escaped, Text};
use crate::os::stream::SavedStderr;
use crate::os::symbols::{self, Place};
use crate::os::sync::Mutex;
use crate::os::unwind::Unwinder;
use crate::os::{self, Addr, Slot, WORD};
use std::fmt;
use std::time::Duration;

/// The bytes of a [`Record`].
pub const RECORD: usize = 2 * WORD;
const DEPTH: usize = 12;

/// Return addresses, innermost first, and then zeroes.
pub type Trail = [usize; DEPTH];

/// The last two words of a tracked block. The first has the size that was asked for. The second has
/// the audit's note in its upper half, and in its lower the index of the trail, plus one. It is
/// zero in a slot that a thread has claimed and not yet handed out.
#[derive(Clone, Copy)]
pub struct Record(pub Cell);

impl Record {
    fn word(self, index: usize) -> Slot {
        // SAFETY: the record lies in the slot.
        unsafe { Slot::new(self.0.words.end() - RECORD + index * WORD) }
    }

    pub fn write(self, size: usize, trail: usize) {
        self.word(0).store(size);
        self.word(1).store(trail + 1);
    }

    /// The largest size that the block can have.
    pub fn capacity(self) -> usize {
        self.0.words.bytes() - RECORD
    }

    /// Bounded, because the program may have written past its block.
    pub fn size(self) -> usize {
        self.word(0).load().min(self.capacity())
    }

    pub fn trail(self) -> Option<usize> {
        (self.word(1).load() as u32 as usize).checked_sub(1)
    }

    pub fn note(self) -> u32 {
        (self.word(1).load() >> 32) as u32
    }

    pub fn set_note(self, note: u32) {
        self.word(1).store((note as usize) << 32 | self.word(1).load() as u32 as usize);
    }
}

#[derive(Default)]
struct Trails {
    all: List<Trail>,
    index: Map<Trail, usize>,
}

pub struct Tracker {
    /// Locked in critical sections, or with the world stopped.
    trails: Mutex<Trails>,
    pub unwinder: Unwinder,
    stream: SavedStderr,
}

/// A block that nothing reaches.
#[derive(Clone, Copy)]
pub struct Lost {
    pub record: Record,
    /// Another such block points at it.
    pub held: bool,
}

/// What a collection would reclaim now, and the bytes of roots that it would read.
pub fn find_lost(allocator: &Allocator, pause: &mut Pause) -> (List<Lost>, usize) {
    let (heap, roots) = (pause.heap(), pause.all_roots());
    // Tracked blocks are uncollectable, which must not count as being reachable.
    let graph = Graph::trace(pause, &roots, &mut |_, edge: Edge, to| {
        let tracked = matches!(to, Ok(Found::Untyped(cell)) if allocator.owns(cell));
        !(tracked && matches!(edge.parent, Parent::Root(Source::Uncollectable)))
    });
    let (mut lost, mut held, sieve) = (List::default(), Set::default(), reclaim::sieve(heap));
    allocator.each_block(|cell| {
        if !graph.has_reached(Found::Untyped(cell)) && Record(cell).trail().is_some() {
            lost.push(Lost { record: Record(cell), held: false });
            sieve.scan(cell.words, |_, addr| {
                held.extend(heap.find(addr).filter(|_| !cell.words.contains(addr)).map(Found::addr))
            });
        }
    });
    lost.iter_mut().for_each(|it| it.held = held.contains(&it.record.0.words.start()));
    (lost, allocator.reclaimer.bytes_of_roots())
}

impl Tracker {
    pub fn new(unwinder: Unwinder) -> Tracker {
        symbols::program_name();
        Tracker { trails: Mutex::default(), unwinder, stream: SavedStderr::new() }
    }

    /// The index of the call stack that starts at `caller`.
    pub fn trail_from(&self, me: Me, caller: Addr) -> usize {
        let mut trail = [0; DEPTH];
        trail[0] = caller.0;
        let stack = me.enter().own.stack;
        let top = stack.contains(Addr::of(&trail)).then_some(stack.top);
        self.unwinder.call_stack(&mut trail, top);
        let _critical = me.enter();
        let Trails { all, index } = &mut *self.trails.lock();
        *index.entry(trail).or_insert_with(|| {
            all.push(trail);
            all.len() - 1
        })
    }

    pub fn say(&self, line: fmt::Arguments) {
        self.stream.write(Text::<1024>::new(format_args!("pinfold: {line}\n")).as_bytes());
    }

    /// Prints the call stack that has this index. May call `malloc`.
    pub fn print_trail(&self, me: Me, index: usize) {
        let trail = {
            let _critical = me.enter();
            self.trails.lock().all.get(index).copied().unwrap_or_default()
        };
        trail.into_iter().take_while(|&address| address != 0).for_each(|it| self.print_frame(it));
    }

    fn print_frame(&self, return_address: usize) {
        // The call itself, which may be the last instruction of its function.
        let Some(place) = Place::of(return_address - 1) else {
            return self.say(format_args!("    ? ({return_address:#x}, in no loaded file)"));
        };
        let name = place.symbol().map_or(c"?", |(name, _)| name);
        symbols::demangled(name, |name| {
            self.say(format_args!("    {name} ({}+{:#x})", place.file_name(), place.offset))
        });
    }
}

/// The process, as a report names it.
pub struct Who;

impl fmt::Display for Who {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} ({})", Escaped(symbols::program_name()), std::process::id())
    }
}

/// A number of things, such as "1 block" or "2 blocks".
pub struct Count(pub usize, pub &'static str);

impl fmt::Display for Count {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn at_exit() {
        if let Some(allocator) = Allocator::existing()
            && let Some(tracker) = allocator.tracker
        {
            // What the program's finished calls left there would show through the frames to come.
            os::stale::wipe_shallow();
            report(allocator, tracker);
        }
    }
    at_exit
};

#[inline(never)]
fn report(allocator: &Allocator, tracker: &Tracker) {
    let (collector, me) = crate::api::enter();
    // `exit` may have been called by a signal handler, from inside the collector.
    let inside = me.is_busy();
    let last_look = |pause: &mut Pause| {
        let (lost, _) = find_lost(allocator, pause);
        let written = allocator.audit.map(|audit| audit.examine(allocator, &lost));
        (collector.settings.leaks.then(|| super::leaks::sum_up(&lost)), written)
    };
    let patience = Some(Duration::from_secs(5));
    let outcome = (!inside).then(|| collector.take_turn(me, patience, |it| it.inspect(last_look)));
    let Some((losses, written)) = outcome.flatten() else {
        return tracker.say(format_args!("no report: the process exited from inside malloc"));
    };
    if let Some(losses) = losses {
        super::leaks::print(tracker, me, &losses);
    }
    if let Some((audit, written)) = allocator.audit.zip(written) {
        audit.conclude(me, &written);
    }
}
