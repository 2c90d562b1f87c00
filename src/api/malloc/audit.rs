//! `PINFOLD_AUDIT`: would reclaiming have hurt this run?
//!
//! Nothing is reclaimed. Far more often than a collection would come, a *look* finds the blocks
//! that nothing reaches, and leaves a note in the record of each. If the program later frees or
//! resizes such a block, or its contents change, then the program had hidden a pointer to it. That
//! is reported at once, since the process may never come to `exit`.

use super::allocator::Allocator;
use super::reclaim::PATIENCE;
use super::tracker::{self, Count, Lost, Record, Tracker, Who};
use crate::collect::cycle::Pause;
use crate::mutator::thread::Me;
use crate::os::meta::{List, Set};
use crate::os::sync::{AtomicUsize, Counter, Mutex, Relaxed};
use crate::os::{self, Addr};

/// The fewest bytes that are allocated between two looks.
const LEAST_INTERVAL: usize = 32 << 10;
/// The most that one allocation counts for. A large buffer that is freed again costs the program
/// next to nothing, and would never bring on a collection.
const LARGEST_STEP: usize = 1 << 10;
/// The most reports of blocks that nothing pointed at, and of those that only lost blocks did. The
/// latter are mostly consequences of the former, and must not crowd them out.
const SHOWN: [usize; 2] = [20, 5];

/// The low bits of a note. The others are a checksum of the block's contents.
const UNREACHABLE: u32 = 1;
const HELD: u32 = 2;

/// What showed that a block was still in use.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Use {
    Freed,
    Resized,
    Written,
}

#[derive(Clone, Copy)]
pub struct Finding {
    how: Use,
    size: usize,
    held: bool,
    /// The trails of the allocation, and of the use if that is known.
    trails: (usize, Option<usize>),
}

impl Finding {
    fn new(record: Record, how: Use, used_at: Option<usize>) -> Finding {
        let (size, held) = (record.size(), record.note() & HELD != 0);
        Finding { how, size, held, trails: (record.trail().unwrap_or(usize::MAX), used_at) }
    }
}

#[derive(Default)]
struct Tally {
    /// Whose it is. A child of `fork` starts its own.
    process: u32,
    uses: usize,
    /// The trails of the allocations that have been reported, each with its sort of use.
    reported: Set<(usize, Use)>,
    shown: [usize; 2],
}

pub struct Audit {
    tracker: &'static Tracker,
    /// The bytes allocated so far, and that figure when the next look is due.
    traffic: AtomicUsize,
    due: AtomicUsize,
    /// It is also due when this much is in use.
    due_in_use: AtomicUsize,
    looks: AtomicUsize,
    /// Locked in critical sections.
    tally: Mutex<Tally>,
}

fn checksum(record: Record) -> u32 {
    let mix = |sum: usize, word: usize| (sum.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4b);
    let words = super::contents(record.0.words.start(), record.size());
    let sum = words.slots().fold(0, |sum, slot| mix(sum, slot.load()));
    (sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) as u32
        & !(UNREACHABLE | HELD)
}

impl Audit {
    pub fn new(tracker: &'static Tracker) -> Audit {
        let (traffic, looks, tally) = Default::default();
        let [due, due_in_use] = [LEAST_INTERVAL; 2].map(AtomicUsize::new);
        Audit { tracker, traffic, due, due_in_use, looks, tally }
    }

    /// Looks if that is due, now that `bytes` more are to be allocated.
    pub fn poll(&self, allocator: &Allocator, me: Me, bytes: usize) {
        self.traffic.add(bytes.min(LARGEST_STEP));
        if self.is_due(allocator) {
            self.look(allocator, me);
        }
    }

    fn is_due(&self, allocator: &Allocator) -> bool {
        self.traffic.get() >= self.due.get()
            || allocator.collector.heap().usage.total() >= self.due_in_use.get()
    }

    #[cold]
    #[inline(never)]
    fn look(&self, allocator: &Allocator, me: Me) {
        let collector = allocator.collector;
        let look = |pause: &mut Pause| {
            let (lost, roots) = tracker::find_lost(allocator, pause);
            // In proportion to what a look costs, but sooner while the run is young.
            let (traffic, in_use) = (self.traffic.get(), collector.heap().usage.total());
            let share = if collector.settings.stress { 16 } else { 2 };
            let interval = |bytes: usize| (bytes / share).max(LEAST_INTERVAL);
            self.due.set(traffic + interval(traffic.min(roots + in_use)));
            self.due_in_use.set(in_use + interval(in_use));
            self.examine(allocator, &lost)
        };
        let written = collector.take_turn(me, Some(PATIENCE), |turn| {
            self.is_due(allocator).then(|| turn.inspect(look))
        });
        os::stale::wipe_shallow();
        written.iter().flatten().flat_map(|all| all.iter()).for_each(|&it| self.report(me, it));
    }

    /// Notes the `lost` blocks, and returns the noted ones that have changed. The world is stopped.
    pub fn examine(&self, allocator: &Allocator, lost: &[Lost]) -> List<Finding> {
        let mut written = List::default();
        allocator.each_block(|cell| {
            let (record, note) = (Record(cell), Record(cell).note());
            if note & UNREACHABLE != 0 {
                let now = checksum(record) | note & (UNREACHABLE | HELD);
                written.extend((now != note).then(|| Finding::new(record, Use::Written, None)));
                record.set_note(now);
            }
        });
        for &Lost { record, held } in lost.iter().filter(|lost| lost.record.note() == 0) {
            record.set_note(checksum(record) | UNREACHABLE | if held { HELD } else { 0 });
        }
        self.looks.add(1);
        written
    }

    /// The program is about to free or resize the block, in a call from `caller`.
    pub fn check(&self, me: Me, record: Record, how: Use, caller: Addr) {
        if record.note() & UNREACHABLE != 0 {
            let finding = Finding::new(record, how, Some(self.tracker.trail_from(me, caller)));
            record.set_note(0);
            self.report(me, finding);
        }
    }

    fn with_tally<T>(&self, me: Me, work: impl FnOnce(&mut Tally) -> T) -> T {
        let (process, _critical) = (std::process::id(), me.enter());
        let mut tally = self.tally.lock();
        if tally.process != process {
            *tally = Tally { process, ..Tally::default() };
        }
        work(&mut tally)
    }

    #[cold]
    fn report(&self, me: Me, Finding { how, size, held, trails }: Finding) {
        let is_shown = self.with_tally(me, |tally| {
            let sort = usize::from(held);
            let is_shown =
                tally.shown[sort] < SHOWN[sort] && tally.reported.insert((trails.0, how));
            tally.uses += 1;
            tally.shown[sort] += usize::from(is_shown);
            is_shown
        });
        if !is_shown {
            return;
        }
        let (tracker, _uncancellable) = (self.tracker, os::thread::Uncancellable::begin());
        let verb = match how {
            Use::Freed => "freed",
            Use::Resized => "reallocated",
            Use::Written => "wrote to",
        };
        tracker.say(format_args!(
            "{Who} {verb} a block of {} that had been unreachable{}; allocated at",
            Count(size, "byte"),
            if held { ", held only by other such blocks" } else { "" },
        ));
        tracker.print_trail(me, trails.0);
        if let Some(used_at) = trails.1 {
            tracker.say(format_args!("and {verb} at"));
            tracker.print_trail(me, used_at);
        }
    }

    /// The verdict, after the last look, which found `written`.
    pub fn conclude(&self, me: Me, written: &[Finding]) {
        written.iter().for_each(|&finding| self.report(me, finding));
        let looks = Count(self.looks.get(), "look");
        match self.with_tally(me, |tally| tally.uses) {
            0 => self.tracker.say(format_args!("{Who}: no hidden pointer found in {looks}")),
            uses => self.tracker.say(format_args!(
                "{Who} hides pointers, so --malloc is not safe for it: \
                 {} of unreachable blocks in {looks}",
                Count(uses, "use")
            )),
        }
    }
}
