//! The collector's own memory, and collections that live in it (NO-MALLOC).
//!
//! It all lies in one reserved region, which is never a root. Sizes are rounded up to powers of
//! two, and large pieces go back to the kernel when they are freed. The lock is taken only inside
//! critical sections, under the thread registry's lock, or by the collector's own threads, so a
//! stopped thread never holds it.

use super::memory::Region;
use super::print::{fatal, say};
use super::sync::Mutex;
use super::{Addr, Slot, limits};
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use std::hash::{BuildHasherDefault, Hasher};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

pub type Vec<T> = allocator_api2::vec::Vec<T, Meta>;
pub type Map<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<Mix>, Meta>;
pub type Set<K> = hashbrown::HashSet<K, BuildHasherDefault<Mix>, Meta>;

/// A [`Vec`] that has a default, so that structs which hold one can derive theirs.
#[derive(Clone)]
pub struct List<T>(Vec<T>);

impl<T> List<T> {
    pub const fn new() -> Self {
        List(Vec::new_in(Meta))
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        List::new()
    }
}

impl<T> std::ops::Deref for List<T> {
    type Target = Vec<T>;
    #[inline(always)]
    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T> std::ops::DerefMut for List<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = List::default();
        list.extend(items);
        list
    }
}

impl<T> IntoIterator for List<T> {
    type Item = T;
    type IntoIter = <Vec<T> as IntoIterator>::IntoIter;
    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<T> List<T> {
    /// The vector's own would bring all the code for growing into the caller's loop.
    #[inline(always)]
    pub fn push(&mut self, item: T) {
        #[cold]
        #[inline(never)]
        fn grow<T>(list: &mut Vec<T>) {
            list.reserve(1);
        }
        let len = self.0.len();
        if len == self.0.capacity() {
            grow(&mut self.0);
        }
        // SAFETY: there is room for one more.
        unsafe {
            self.0.as_mut_ptr().add(len).write(item);
            self.0.set_len(len + 1);
        }
    }
    /// Keeps the items for good.
    pub fn leak<'a>(self) -> &'a mut [T] {
        self.0.leak()
    }
}

/// Moves `value` into the collector's memory for good.
pub fn leak<T>(value: T) -> &'static mut T {
    allocator_api2::boxed::Box::leak(allocator_api2::boxed::Box::new_in(value, Meta))
}

/// Makes a `T` for good, from zeroes. The pages of a large one cost nothing until they are touched.
///
/// # Safety
/// All zeroes are a valid `T`.
pub unsafe fn leak_zeroed<T>() -> &'static mut T {
    let layout = Layout::new::<T>();
    let Some(piece) = ARENA.lock().carve(class_of(layout)) else { exhausted(layout) };
    // SAFETY: a piece fresh from the region is zero, aligned, and no one else's.
    unsafe { &mut *piece.ptr() }
}

fn exhausted(layout: Layout) -> ! {
    fatal!("no memory for {} bytes of the collector's own tables", layout.size())
}

/// The region that holds all of it.
pub fn region() -> Region {
    ARENA.lock().reserved()
}

/// About how much of it is in use.
pub fn bytes_in_use() -> usize {
    IN_USE.load(Ordering::Relaxed)
}

/// For a user of large pieces in every collection, who would spend its time in page faults.
pub fn keep_freed_pages() {
    ARENA.lock().keeps_pages = true;
}

/// Commits `bytes` beyond what has been used, as far as the region goes. The heap grows only if
/// this succeeds, so that where the kernel counts committed memory it is an allocation that fails,
/// and not a collection.
pub fn commit_ahead(bytes: usize) -> bool {
    let mut arena = ARENA.lock();
    let region = arena.reserved();
    let goal = (arena.carved + bytes).min(region.size());
    let enough = goal <= arena.committed || region.part(0, goal).commit();
    if enough {
        arena.committed = arena.committed.max(goal);
    }
    enough
}

const SMALLEST: usize = 64;
const RELEASED_FROM: usize = 256 << 10;
/// Committed ahead of need, so that a collection can finish after the kernel has begun to refuse.
const SLACK: usize = 4 << 20;

struct Arena {
    region: Option<Region>,
    carved: usize,
    committed: usize,
    keeps_pages: bool,
    /// By the logarithm of the size. A free piece starts with the address of the next.
    free: [Addr; usize::BITS as usize],
}

static IN_USE: AtomicUsize = AtomicUsize::new(0);
static ARENA: Mutex<Arena> = Mutex::new(Arena {
    region: None,
    carved: 0,
    committed: 0,
    keeps_pages: false,
    free: [Addr::NULL; 64],
});

fn class_of(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(SMALLEST).next_power_of_two().ilog2() as usize
}

impl Arena {
    fn reserved(&mut self) -> Region {
        *self.region.get_or_insert_with(|| {
            let most = limits::physical_memory().min(limits::free_address_space() / 8);
            let mut sizes = std::iter::successors(Some(most.max(2 * SLACK)), |size| Some(size / 2));
            let region = sizes.by_ref().take_while(|&size| size >= SLACK).find_map(Region::reserve);
            let region = region.unwrap_or_else(|| fatal!("no address space for the collector"));
            region.use_huge_pages(false);
            region
        })
    }

    fn carve(&mut self, class: usize) -> Option<Addr> {
        let (region, size) = (self.reserved(), 1 << class);
        let start = self.carved.next_multiple_of(size.min(super::memory::page_size()));
        let end = start.checked_add(size).filter(|&end| end <= region.size())?;
        if end + SLACK / 2 > self.committed {
            let goals = [(end + SLACK).min(region.size()), end];
            let commit = |&goal: &usize| goal <= self.committed || region.part(0, goal).commit();
            self.committed = self.committed.max(goals.into_iter().find(commit)?);
        }
        self.carved = end;
        Some(region.start() + start)
    }
}

/// The allocator of the collector's own memory.
#[derive(Clone, Copy, Default)]
pub struct Meta;

// SAFETY: a piece is at least as large and as aligned as asked, and has one owner until it is
// freed.
unsafe impl Allocator for Meta {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let class = class_of(layout);
        let mut arena = ARENA.lock();
        let mut piece = arena.free[class];
        if piece.is_null() {
            piece = arena.carve(class).ok_or_else(|| {
                say!("no memory for {} bytes of the collector's own tables", layout.size());
                AllocError
            })?;
        } else {
            // SAFETY: a free piece is mapped and starts with its link.
            arena.free[class] = Addr(unsafe { Slot::new(piece) }.load());
        }
        IN_USE.store(bytes_in_use() + (1 << class), Ordering::Relaxed);
        let piece = NonNull::new(piece.ptr()).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(piece, layout.size()))
    }

    unsafe fn deallocate(&self, piece: NonNull<u8>, layout: Layout) {
        let (class, piece) = (class_of(layout), Addr::of(piece.as_ptr()));
        let mut arena = ARENA.lock();
        if 1 << class >= RELEASED_FROM && !arena.keeps_pages {
            let region = arena.reserved();
            region.part(piece - region.start(), 1 << class).release();
        }
        // SAFETY: the caller gives up the piece, which is mapped.
        unsafe { Slot::new(piece) }.store(arena.free[class].0);
        arena.free[class] = piece;
        IN_USE.store(bytes_in_use() - (1 << class), Ordering::Relaxed);
    }
}

/// Spreads the bits of a word over all of the result.
pub fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// A hasher for keys that are addresses or small numbers.
#[derive(Default)]
pub struct Mix(u64);

impl Hasher for Mix {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, word: usize) {
        self.0 = mix(self.0 ^ word as u64);
    }
}

const CHUNK: usize = 2048;

/// A table that only grows, whose entries never move, and that is read without a lock.
pub struct Stable<T: 'static> {
    chunks: [AtomicPtr<T>; CHUNK],
    len: AtomicUsize,
    growing: Mutex<()>,
}

impl<T> Default for Stable<T> {
    fn default() -> Self {
        let chunks = [const { AtomicPtr::new(std::ptr::null_mut()) }; CHUNK];
        Stable { chunks, len: AtomicUsize::new(0), growing: Mutex::new(()) }
    }
}

impl<T> Stable<T> {
    pub fn len(&self) -> usize {
        self.len.load(Ordering::Acquire)
    }

    /// Adds the entry that `make` builds from its index. `None` if there is no room.
    pub fn push(&self, make: impl FnOnce(usize) -> Option<T>) -> Option<&'static T> {
        let _growing = self.growing.lock();
        let index = self.len();
        let chunk = self.chunks.get(index / CHUNK)?;
        if chunk.load(Ordering::Relaxed).is_null() {
            let memory = Meta.allocate(Layout::new::<[T; CHUNK]>()).ok()?;
            chunk.store(memory.as_ptr().cast(), Ordering::Relaxed);
        }
        // SAFETY: the entry lies in the chunk, and no reader sees it before `len` covers it.
        unsafe { chunk.load(Ordering::Relaxed).add(index % CHUNK).write(make(index)?) };
        self.len.store(index + 1, Ordering::Release);
        self.get(index)
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&'static T> {
        (index < self.len()).then(|| {
            let chunk = self.chunks[index / CHUNK % CHUNK].load(Ordering::Relaxed);
            // SAFETY: entries below `len` are initialised, and never freed.
            unsafe { &*chunk.add(index % CHUNK) }
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static T> {
        (0..self.len()).filter_map(|index| self.get(index))
    }
}
