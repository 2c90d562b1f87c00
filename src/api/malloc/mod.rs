//! The back end of libpinfold_malloc.so (src/malloc/shim.c): `malloc` on the collector's heap.
//!
//! A block is an untyped object with at least one byte to spare, so that a pointer just past its
//! end still holds it. A small one is taken from the thread's [`cache`], which is filled from the
//! [`depot`] or else from the heap. `free` checks its argument against the heap's side tables and
//! goes the other way. Collections only mop up leaks: [`reclaim`] starts one when the heap has
//! grown, with all the memory that the process has written as roots. For the reports of [`leaks`]
//! and [`audit`], nothing is cached or reclaimed, and the [`tracker`] keeps a record of each block.
//!
//! These functions are a private interface between the two libraries.

mod allocator;
mod audit;
mod binding;
mod boot;
mod cache;
mod depot;
mod leaks;
mod reclaim;
mod sampling;
mod tracker;

use crate::heap::classes::{Class, GRANULE, LARGEST};
use crate::os::{self, Addr, Words, sanitizer};
use allocator::{Allocator, Fill, Request, SPARE};
use cache::Cache;

/// The class that holds `size` bytes and the spare one.
#[inline(always)]
fn class_for(size: usize) -> Option<Class> {
    if size < LARGEST { Class::of(size + SPARE) } else { None }
}

/// Whether `realloc` leaves a block with `usable` bytes where it is.
#[inline(always)]
fn stays_in_place(usable: usize, size: usize) -> bool {
    size <= usable && size >= usable / 2
}

/// A size with room to spare for a large block that grows by a small step, which keeps such growth
/// linear.
#[inline(always)]
fn ample_size(usable: usize, size: usize) -> Option<usize> {
    Some(usable + usable / 4).filter(|&ample| size >= LARGEST && (usable..ample).contains(&size))
}

/// The first `size` bytes of a block, and the rest of their last word.
#[inline(always)]
fn contents(block: Addr, size: usize) -> Words {
    // SAFETY: a block's slot is a whole number of words, and stays mapped.
    unsafe { Words::new(block, (size + 7) & !7) }
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_allocate(size: usize, cache: &Cache, caller: Addr) -> Addr {
    match class_for(size).and_then(|class| cache.pop(class)) {
        Some(block) => block,
        None => pinfold_malloc_aligned(GRANULE, size, cache, caller),
    }
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_zeroed(size: usize, cache: &Cache, caller: Addr) -> Addr {
    let Some(block) = class_for(size).and_then(|class| cache.pop(class)) else {
        return allocate_slowly(
            cache,
            &Request { size, alignment: GRANULE, fill: Fill::Zero, caller },
        );
    };
    contents(block, size).fill(0);
    block
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn pinfold_malloc_aligned(
    alignment: usize,
    size: usize,
    cache: &Cache,
    caller: Addr,
) -> Addr {
    let Some(alignment) = alignment.max(GRANULE).checked_next_power_of_two() else {
        os::set_errno(libc::EINVAL);
        return Addr::NULL;
    };
    allocate_slowly(cache, &Request { size, alignment, fill: Fill::Any, caller })
}

#[inline(never)]
fn allocate_slowly(cache: &Cache, request: &Request) -> Addr {
    if let Some(other) = sanitizer::allocator() {
        return match *request {
            Request { size, fill: Fill::Zero, .. } => (other.calloc)(size, 1),
            Request { size, alignment: GRANULE, .. } => (other.malloc)(size),
            Request { size, alignment, .. } => (other.memalign)(alignment, size),
        };
    }
    let is_first = Allocator::existing().is_none();
    let block = os::keeping_errno(|| match Allocator::enter(cache) {
        // It has come before the entries that count could be bound.
        Some((allocator, me)) if is_first && me.world.heap.sample_every != 0 => {
            let chosen = sampling::allocate_chosen(cache, request);
            chosen.or_else(|| allocator.allocate(me, cache, request))
        }
        Some((allocator, me)) => allocator.allocate(me, cache, request),
        None => boot::allocate(request.size).filter(|_| request.alignment == GRANULE),
    });
    or_no_memory(block)
}

fn or_no_memory(block: Option<Addr>) -> Addr {
    block.unwrap_or_else(|| {
        os::set_errno(libc::ENOMEM);
        Addr::NULL
    })
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_free(block: Addr, cache: &Cache, caller: Addr) {
    if !block.is_null()
        && !allocator::cached_class(block).is_some_and(|class| cache.push(class, block))
    {
        free_slowly(block, cache, caller);
    }
}

/// `extern "C"` cannot unwind, which lets the fast path jump here and keep no frame.
#[inline(never)]
extern "C" fn free_slowly(block: Addr, cache: &Cache, caller: Addr) {
    if let Some(other) = sanitizer::allocator() {
        (other.free)(block);
    } else if boot::size(block).is_none() {
        let cell = allocator::checked("free", block);
        os::keeping_errno(|| {
            Allocator::enter(cache).map(|(allocator, me)| allocator.free(me, cache, cell, caller))
        });
    }
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_resize(block: Addr, size: usize, cache: &Cache, caller: Addr) -> Addr {
    if block.is_null() {
        return pinfold_malloc_allocate(size, cache, caller);
    }
    resize::<false>(block, size, cache, caller)
}

/// It is `COUNTED` while a profile is taken.
#[inline(never)]
extern "C" fn resize<const COUNTED: bool>(
    block: Addr,
    size: usize,
    cache: &Cache,
    caller: Addr,
) -> Addr {
    let allocate = |size| match COUNTED {
        true => sampling::allocate(size, cache, caller),
        false => pinfold_malloc_allocate(size, cache, caller),
    };
    let class = allocator::cached_class(block);
    if class.is_none()
        && let Some(resized) = resize_unusual(block, size, cache, caller)
    {
        if COUNTED {
            sampling::count_resized(resized, size, cache);
        }
        return resized;
    }
    let usable = class.map_or_else(|| usable_size("realloc", block), |class| class.size() - SPARE);
    let mut moved = Addr::NULL;
    if size > 0 {
        if stays_in_place(usable, size) {
            return block;
        }
        if class.is_none() && size > usable && extends(block, size, cache) {
            if COUNTED {
                sampling::count_resized(block, size, cache);
            }
            return block;
        }
        if let Some(ample) = ample_size(usable, size) {
            moved = os::keeping_errno(|| allocate(ample));
        }
        if moved.is_null() {
            moved = allocate(size);
        }
        if moved.is_null() {
            return if size <= usable { block } else { moved };
        }
        contents(moved, size).copy_from(contents(block, usable));
    }
    if !class.is_some_and(|class| cache.push(class, block)) {
        free_slowly(block, cache, caller);
    }
    moved
}

#[inline(never)]
fn extends(block: Addr, size: usize, cache: &Cache) -> bool {
    let extend = || {
        let (allocator, me) = Allocator::enter(cache)?;
        allocator.extend(me, cache, allocator::checked("realloc", block), size)
    };
    boot::size(block).is_none() && os::keeping_errno(extend).is_some()
}

/// `None` unless the block is a sanitizer's, or is tracked.
#[inline(never)]
fn resize_unusual(block: Addr, size: usize, cache: &Cache, caller: Addr) -> Option<Addr> {
    if let Some(other) = sanitizer::allocator() {
        return Some((other.realloc)(block, size));
    }
    (are_tracked() && size > 0 && boot::size(block).is_none()).then_some(())?;
    let cell = allocator::checked("realloc", block);
    let request = Request { size, alignment: GRANULE, fill: Fill::Any, caller };
    Some(or_no_memory(os::keeping_errno(|| {
        let (allocator, me) = Allocator::enter(cache)?;
        allocator.resize_tracked(me, cache, cell, &request)
    })))
}

fn are_tracked() -> bool {
    Allocator::existing().is_some_and(|allocator| allocator.tracker.is_some())
}

fn usable_size(function: &str, block: Addr) -> usize {
    if let Some(other) = sanitizer::allocator() {
        return (other.usable_size)(block);
    }
    boot::size(block).unwrap_or_else(|| {
        let cell = allocator::checked(function, block);
        if are_tracked() { tracker::Record(cell).size() } else { cell.words.bytes() - SPARE }
    })
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_size(block: Addr) -> usize {
    match allocator::cached_class(block) {
        Some(class) => class.size() - SPARE,
        None if block.is_null() => 0,
        None => usable_size("malloc_usable_size", block),
    }
}

/// 1 if memory went back to the kernel.
#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_trim(cache: &Cache) -> i32 {
    let allocator = sanitizer::allocator().is_none().then(|| Allocator::enter(cache)).flatten();
    allocator.is_some_and(|(allocator, me)| allocator.trim(me, cache)).into()
}
