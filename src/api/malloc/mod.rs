//! The back end of libpinfold_malloc.so (src/malloc/shim.c): `malloc` on the collector's heap.
//!
//! A block is an untyped object with at least one byte to spare, so that a pointer just past its
//! end still holds it. A small one is taken from the thread's [`cache`], which is filled from the
//! [`depot`] or else from the heap. `free` checks its argument against the heap's side tables and
//! goes the other way. Collections only mop up leaks: [`reclaim`] starts one when the heap has
//! grown, with all the memory that the process has written as roots. Under `PINFOLD_LEAKS` nothing
//! is cached or reclaimed, and [`leaks`] reports at exit.
//!
//! These functions are a private interface between the two libraries.

mod allocator;
mod boot;
mod cache;
mod depot;
mod leaks;
mod reclaim;

use crate::heap::classes::{Class, GRANULE, LARGEST};
use crate::os::{self, Addr, Words};
use allocator::{Allocator, Fill, Request, SPARE};
use cache::Cache;

/// The class that holds `size` bytes and the spare one.
#[inline(always)]
fn class_for(size: usize) -> Option<Class> {
    if size < LARGEST { Class::of(size + SPARE) } else { None }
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
    let block = os::keeping_errno(|| match Allocator::enter(cache) {
        Some((allocator, me)) => allocator.allocate(me, cache, request),
        None => boot::allocate(request.size).filter(|_| request.alignment == GRANULE),
    });
    block.unwrap_or_else(|| {
        os::set_errno(libc::ENOMEM);
        Addr::NULL
    })
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_free(block: Addr, cache: &Cache) {
    if !block.is_null()
        && !allocator::cached_class(block).is_some_and(|class| cache.push(class, block))
    {
        free_slowly(block, cache);
    }
}

/// `extern "C"` cannot unwind, which lets the fast path jump here and keep no frame.
#[inline(never)]
extern "C" fn free_slowly(block: Addr, cache: &Cache) {
    if boot::size(block).is_none() {
        let cell = allocator::checked("free", block);
        os::keeping_errno(|| {
            Allocator::enter(cache).map(|(allocator, me)| allocator.free(me, cache, cell))
        });
    }
}

#[unsafe(no_mangle)]
extern "C" fn pinfold_malloc_resize(block: Addr, size: usize, cache: &Cache, caller: Addr) -> Addr {
    if block.is_null() {
        return pinfold_malloc_allocate(size, cache, caller);
    }
    resize(block, size, cache, caller)
}

#[inline(never)]
extern "C" fn resize(block: Addr, size: usize, cache: &Cache, caller: Addr) -> Addr {
    let class = allocator::cached_class(block);
    let usable = class.map_or_else(|| usable_size("realloc", block), |class| class.size() - SPARE);
    let mut moved = Addr::NULL;
    if size > 0 {
        // A tracked block must move, to record its new size and caller.
        let tracked = class.is_none() && leaks::are_tracked();
        if size <= usable && size >= usable / 2 && !tracked {
            return block;
        }
        // Room to spare keeps growth in small steps linear.
        let ample = usable + usable / 4;
        if size >= LARGEST && (usable..ample).contains(&size) && !tracked {
            moved = os::keeping_errno(|| pinfold_malloc_allocate(ample, cache, caller));
        }
        if moved.is_null() {
            moved = pinfold_malloc_allocate(size, cache, caller);
        }
        if moved.is_null() {
            return if size <= usable { block } else { moved };
        }
        contents(moved, size).copy_from(contents(block, usable));
    }
    if !class.is_some_and(|class| cache.push(class, block)) {
        free_slowly(block, cache);
    }
    moved
}

fn usable_size(function: &str, block: Addr) -> usize {
    boot::size(block).unwrap_or_else(|| {
        let cell = allocator::checked(function, block);
        if leaks::are_tracked() { leaks::size(cell) } else { cell.words.bytes() - SPARE }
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
    Allocator::enter(cache).is_some_and(|(allocator, me)| allocator.trim(me, cache)).into()
}
