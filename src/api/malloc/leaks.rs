//! `PINFOLD_LEAKS`: each block notes its size and call stack, and those that nothing reaches are
//! reported at exit.

use super::allocator::Allocator;
use super::cache::Cache;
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
use crate::os::{self, Addr, Slot, WORD};
use std::fmt;
use std::time::Duration;

/// A tracked block ends with two words: the size asked for, and its trail's index plus one.
/// That is zero in a slot that a thread has claimed and not yet handed out.
pub const RECORD: usize = 2 * WORD;
const DEPTH: usize = 12;
/// The most call stacks that a report shows.
const SHOWN: usize = 20;

/// Return addresses, innermost first, and then zeroes.
type Trail = [usize; DEPTH];

#[derive(Default)]
struct Trails {
    all: List<Trail>,
    index: Map<Trail, usize>,
}

pub struct Tracker {
    trails: Mutex<Trails>,
    stream: SavedStderr,
}

pub fn are_tracked() -> bool {
    Allocator::existing().is_some_and(|allocator| allocator.tracker.is_some())
}

fn record_of(cell: Cell) -> [Slot; 2] {
    // SAFETY: the record lies in the slot.
    [RECORD, WORD].map(|back| unsafe { Slot::new(cell.words.end() - back) })
}

pub fn record(cell: Cell, size: usize, trail: usize) {
    let [size_slot, trail_slot] = record_of(cell);
    size_slot.store(size);
    trail_slot.store(trail + 1);
}

/// Bounded, because the program may have written past its block.
pub fn size(cell: Cell) -> usize {
    record_of(cell)[0].load().min(cell.words.bytes() - RECORD)
}

/// What was lost from one call stack.
#[derive(Clone, Copy, Default)]
struct Loss {
    trail: Trail,
    bytes: usize,
    blocks: usize,
    /// The blocks that another lost block points at.
    held: usize,
}

impl Tracker {
    pub fn new() -> Tracker {
        Tracker { trails: Mutex::default(), stream: SavedStderr::new() }
    }

    /// The index of the call stack that starts at `caller`.
    pub fn trail(&self, me: Me, cache: &Cache, caller: Addr) -> usize {
        let mut trail = [0; DEPTH];
        trail[0] = caller.0;
        if !cache.nested.replace(true) {
            symbols::call_stack(&mut trail);
            cache.nested.set(false);
        }
        let _critical = me.enter();
        let Trails { all, index } = &mut *self.trails.lock();
        *index.entry(trail).or_insert_with(|| {
            all.push(trail);
            all.len() - 1
        })
    }

    fn losses(&self, allocator: &Allocator, pause: &mut Pause) -> List<Loss> {
        let (heap, roots) = (pause.heap(), pause.all_roots());
        // Tracked blocks are uncollectable, which must not count as being reachable.
        let graph = Graph::trace(pause, &roots, &mut |_, edge: Edge, to| {
            let tracked = matches!(to, Ok(Found::Untyped(cell)) if allocator.owns(cell));
            !(tracked && matches!(edge.parent, Parent::Root(Source::Uncollectable)))
        });
        let (mut lost, mut held) = (List::default(), Set::default());
        allocator.each_block(|cell| {
            lost.extend(Some(cell).filter(|&cell| !graph.has_reached(Found::Untyped(cell))))
        });
        for cell in lost.iter() {
            let targets = cell.words.slots().filter_map(|slot| heap.find(Addr(slot.load())));
            held.extend(targets.map(Found::addr).filter(|&target| target != cell.words.start()));
        }
        let (trails, mut losses) = (self.trails.lock(), Map::<Trail, Loss>::default());
        for &cell in lost.iter() {
            let Some(index) = record_of(cell)[1].load().checked_sub(1) else { continue };
            let trail = trails.all.get(index).copied().unwrap_or_default();
            let loss = losses.entry(trail).or_insert(Loss { trail, ..Loss::default() });
            loss.bytes += size(cell);
            loss.blocks += 1;
            loss.held += usize::from(held.contains(&cell.words.start()));
        }
        let mut losses: List<Loss> = losses.into_values().collect();
        losses.sort_unstable_by_key(|loss| (std::cmp::Reverse(loss.bytes), loss.trail));
        losses
    }

    fn say(&self, line: fmt::Arguments) {
        self.stream.write(Text::<1024>::new(format_args!("pinfold: {line}\n")).as_bytes());
    }

    fn print(&self, losses: &[Loss]) {
        let who = Text::<256>::new(format_args!(
            "{} ({})",
            Escaped(symbols::program_name()),
            std::process::id()
        ));
        if losses.is_empty() {
            return self.say(format_args!("{}: no leaks", who.as_str()));
        }
        self.say(format_args!("{} lost {}", who.as_str(), Total(losses)));
        let (shown, rest) = losses.split_at(losses.len().min(SHOWN));
        for loss in shown {
            let total = Total(std::slice::from_ref(loss));
            match loss.held {
                0 => self.say(format_args!("{total}, from")),
                held => self
                    .say(format_args!("{total}, {held} of them held by other lost blocks, from")),
            }
            loss.trail
                .iter()
                .take_while(|&&address| address != 0)
                .for_each(|&address| self.print_frame(address));
        }
        if !rest.is_empty() {
            self.say(format_args!("{} from {} other call stacks", Total(rest), rest.len()));
        }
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

struct Total<'a>(&'a [Loss]);

impl fmt::Display for Total<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (bytes, blocks) =
            self.0.iter().fold((0, 0), |sum, loss| (sum.0 + loss.bytes, sum.1 + loss.blocks));
        let plural = |count| if count == 1 { "" } else { "s" };
        write!(out, "{bytes} byte{} in {blocks} block{}", plural(bytes), plural(blocks))
    }
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn at_exit() {
        if are_tracked() {
            // What the program's finished calls left there would show through the frames to come.
            os::cpu::clear_dead_frames();
            report();
        }
    }
    at_exit
};

#[inline(never)]
fn report() {
    let Some((allocator, tracker)) = Allocator::existing().and_then(|it| Some((it, it.tracker?)))
    else {
        return;
    };
    let (collector, me) = crate::api::enter();
    // `exit` may have been called by a signal handler, from inside the collector.
    let losses = (!me.is_busy()).then(|| {
        collector.take_turn(me, Some(Duration::from_secs(5)), |turn| {
            turn.inspect(|pause| tracker.losses(allocator, pause))
        })
    });
    match losses.flatten() {
        Some(losses) => tracker.print(losses.leak()),
        None => {
            tracker.say(format_args!("no report of leaks: the process exited from inside malloc"))
        }
    }
}
