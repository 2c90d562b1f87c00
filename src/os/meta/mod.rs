//! The collector's own memory, and collections that live in it (NO-MALLOC).
//!
//! It all lies in one plot, and is never a root. The lock is taken only inside critical sections,
//! under the thread registry's lock, or by the collector's own threads, so a stopped thread never
//! holds it.

mod arena;
mod collections;
mod growing;
mod reserve;
mod sorting;

pub use collections::{List, Map, Set, Stable, mix};
pub use growing::{Lossy, Pile, Table};
pub use reserve::{FEW_BYTES, Promise, map_ahead, report_refusals, sparing};
pub use sorting::Sorting;

use super::Addr;
use super::print::{fatal, say};
use super::sync::Mutex;
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use arena::{Arena, piece_size};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

static IN_USE: AtomicUsize = AtomicUsize::new(0);
static ARENA: Mutex<Arena> = Mutex::new(Arena::new());

/// Moves `value` into the collector's memory for good.
pub fn leak<T>(value: T) -> &'static mut T {
    allocator_api2::boxed::Box::leak(allocator_api2::boxed::Box::new_in(value, Meta))
}

/// Makes a `T` for good, from zeroes. The pages of a large one cost nothing until they are touched.
///
/// # Safety
/// All zeroes are a valid `T`.
pub unsafe fn leak_zeroed<T>() -> &'static mut T {
    let Some(piece) = ARENA.lock().carve(piece_size(Layout::new::<T>())) else {
        fatal!("no memory for {} bytes of the collector's own tables", size_of::<T>())
    };
    // SAFETY: a piece that has never been used is zero, aligned, and no one else's.
    unsafe { &mut *piece.ptr() }
}

/// About how much of it is in use.
pub fn bytes_in_use() -> usize {
    IN_USE.load(Ordering::Relaxed)
}

/// For a user of large pieces in every collection, who would spend its time in page faults.
pub fn keep_freed_pages() {
    ARENA.lock().keeps_pages = true;
}

/// The allocator of the collector's own memory.
#[derive(Clone, Copy, Default)]
pub struct Meta;

fn slice(piece: Addr, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    Ok(NonNull::slice_from_raw_parts(NonNull::new(piece.ptr()).ok_or(AllocError)?, layout.size()))
}

// SAFETY: a piece is at least as large and as aligned as asked, and has one owner until it is
// freed.
unsafe impl Allocator for Meta {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let (size, mut arena) = (piece_size(layout), ARENA.lock());
        let Some(piece) = arena.take(size) else {
            say!("no memory for {} bytes of the collector's own tables", layout.size());
            return Err(AllocError);
        };
        IN_USE.store(bytes_in_use() + size, Ordering::Relaxed);
        slice(piece, layout)
    }

    unsafe fn deallocate(&self, piece: NonNull<u8>, layout: Layout) {
        let (size, mut arena) = (piece_size(layout), ARENA.lock());
        arena.give(Addr::of(piece.as_ptr()), size);
        IN_USE.store(bytes_in_use() - size, Ordering::Relaxed);
    }

    unsafe fn grow(
        &self,
        piece: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let (start, size, grown) = (Addr::of(piece.as_ptr()), piece_size(old), piece_size(new));
        let mut arena = ARENA.lock();
        if old.align() == new.align() && (size == grown || arena.extend(start, size, grown)) {
            IN_USE.store(bytes_in_use() + grown - size, Ordering::Relaxed);
            return slice(start, new);
        }
        drop(arena);
        let moved = self.allocate(new)?;
        // SAFETY: the new piece is the larger, and the caller gives up the old one.
        unsafe {
            moved.cast::<u8>().copy_from_nonoverlapping(piece, old.size());
            self.deallocate(piece, old);
        }
        Ok(moved)
    }
}
