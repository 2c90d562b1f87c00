//! The collector's own memory, and collections that live in it (NO-MALLOC).
//!
//! It all lies in one reserved region, which is never a root. Sizes are rounded up to powers of
//! two, and large pieces go back to the kernel when they are freed. The lock is taken only inside
//! critical sections, under the thread registry's lock, or by the collector's own threads, so a
//! stopped thread never holds it.

mod collections;

pub use collections::{List, Map, Set, Stable, mix};

use super::memory::Region;
use super::print::{fatal, say};
use super::sync::Mutex;
use super::{Addr, Slot, limits};
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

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
