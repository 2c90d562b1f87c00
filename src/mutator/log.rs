//! What threads note between collections, and what one collection leaves for the next.

use crate::heap::block::BlockId;
use crate::heap::object::Object;
use crate::heap::pool::Pool;
use crate::heap::types::FieldKind;
use crate::os::meta::{List, Lossy, Table};
use crate::os::{Addr, Slot};

/// A shorter list is not worth searching for repeats, unless it cannot grow.
pub const LONG_LIST: usize = 1 << 18;

/// Reading the cards of a block takes about as long as so many scattered slots.
const PER_BLOCK: usize = 64;

/// A field of an old object: its address, with the lowest bit set if it holds a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Remembered(usize);

impl Remembered {
    #[inline(always)]
    pub fn new(slot: Slot, field: FieldKind) -> Remembered {
        Remembered(slot.addr().0 | usize::from(field == FieldKind::Value))
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        Addr(self.0 & !1)
    }

    #[inline(always)]
    pub fn slot(self) -> Slot {
        // SAFETY: it was made from a slot.
        unsafe { Slot::new(self.addr()) }
    }

    #[inline(always)]
    pub fn field(self) -> FieldKind {
        if self.0 & 1 == 0 { FieldKind::Pointer } else { FieldKind::Value }
    }
}

/// What the next collection must look at besides the roots. It makes up for what these lists
/// have lost (RESERVE).
#[derive(Default)]
pub struct Log {
    pub slots: Lossy<Remembered>,
    /// Old objects to scan whole.
    pub objects: Lossy<Object>,
    /// Old blocks that have flagged cards.
    pub rewritten: Lossy<BlockId>,
    /// Stack words that may point into old objects (HELD).
    pub held: Lossy<Addr>,
    /// Ambiguous words that the concurrent marker must mark.
    pub shaded: Lossy<Addr>,
    /// Fibers whose stacks or owners have changed, by index.
    pub fibers: List<u32>,
    /// Words that pointed at young objects when the stack of this suspended fiber was read.
    pub fiber_words: Lossy<(u32, Addr)>,
    /// Stores that came to the library only because a region is watched.
    pub watched_stores: usize,
    /// The thread has asked for a collection, and asks again only beyond this length.
    pub patience: usize,
}

/// Adds to a list that only a collection empties. None may come, while a program that just stores
/// repeats the same entries without end. So from `long` entries on, or at the heap limit, the list
/// sheds its repeats before it grows. If it can do neither it is lost.
#[inline(always)]
pub fn note<T: Ord>(list: &mut Lossy<T>, entry: T, pool: &Pool, long: usize) {
    if list.len() == list.capacity() {
        make_room(list, pool, long);
    }
    list.push(entry);
}

#[cold]
#[inline(never)]
fn make_room<T: Ord>(list: &mut Lossy<T>, pool: &Pool, long: usize) {
    let bytes = list.wanted();
    let grow = |list: &mut Lossy<T>| pool.admit_log(bytes, || list.try_grow());
    if !list.lost {
        if list.len() < long && grow(list) {
            return;
        }
        list.sort_unstable();
        list.dedup();
        let (len, capacity) = (list.len(), list.capacity());
        if len < capacity / 2 || grow(list) || len < capacity / 8 * 7 {
            return;
        }
        *list = Lossy::default();
        list.lost = true;
    }
    list.truncate(0);
}

/// Moves the entries of a thread's list to one that all threads share.
pub fn hand_over<T: Ord + Copy>(shared: &mut Lossy<T>, own: &mut Lossy<T>, pool: &Pool) {
    own.iter().for_each(|&entry| note(shared, entry, pool, LONG_LIST));
    shared.lost |= own.lost;
    own.clear();
}

impl Log {
    /// For a collection, which takes all that the threads have logged.
    pub fn append(&mut self, other: &mut Log) {
        self.slots.append(&mut other.slots);
        self.objects.append(&mut other.objects);
        self.rewritten.append(&mut other.rewritten);
        self.held.append(&mut other.held);
        self.shaded.append(&mut other.shaded);
        self.fibers.append(&mut other.fibers);
        self.fiber_words.append(&mut other.fiber_words);
        self.watched_stores += std::mem::take(&mut other.watched_stores);
        other.patience = 0;
    }

    /// For a thread that ends.
    pub fn inherit(&mut self, other: &mut Log, pool: &Pool) {
        hand_over(&mut self.slots, &mut other.slots, pool);
        hand_over(&mut self.objects, &mut other.objects, pool);
        hand_over(&mut self.rewritten, &mut other.rewritten, pool);
        hand_over(&mut self.held, &mut other.held, pool);
        hand_over(&mut self.shaded, &mut other.shaded, pool);
        self.append(other);
    }

    /// Whether an old object that points at a young one may be missing.
    pub fn is_lost(&self) -> bool {
        self.slots.lost || self.objects.lost || self.held.lost
    }

    /// In slots, or in what costs a collection as much.
    pub fn len(&self) -> usize {
        self.slots.len() + self.objects.len() + self.held.len() + self.rewritten.len() * PER_BLOCK
    }
}
