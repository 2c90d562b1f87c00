//! `malloc` while a profile is taken.
//!
//! A block that is freed and allocated again never leaves the thread's cache, so only the fast path
//! itself can count. These entries do, and the other library is bound to them in place of the
//! usual ones, which so stay as they are. A small block that is chosen is of a kind that is not
//! cached, so its `free` comes the slow way, and drops the sample.

use super::allocator::{Allocator, Fill, Request};
use super::cache::Cache;
use super::{
    pinfold_malloc_aligned, pinfold_malloc_allocate, pinfold_malloc_resize, pinfold_malloc_zeroed,
};
use crate::api::profile;
use crate::heap::classes::{GRANULE, LARGEST};
use crate::mutator::samples::Sort;
use crate::mutator::thread::Me;
use crate::os::{self, Addr, loader};

pub fn bind_counting_entries() {
    let at = |function: *const ()| Addr(function as usize);
    let entries = [
        (c"pinfold_malloc_allocate", at(pinfold_malloc_allocate as _), at(allocate as _)),
        (c"pinfold_malloc_zeroed", at(pinfold_malloc_zeroed as _), at(zeroed as _)),
        (c"pinfold_malloc_aligned", at(pinfold_malloc_aligned as _), at(aligned as _)),
        (c"pinfold_malloc_resize", at(pinfold_malloc_resize as _), at(resize as _)),
    ];
    loader::find(|module| {
        (module.soname() == Some(c"libpinfold_malloc.so"))
            .then(|| entries.map(|(name, usual, counting)| module.rebind(name, usual, counting)))
    });
}

/// Goes over `size` bytes, unless they may hold a mark.
#[inline(always)]
fn passes(cache: &Cache, size: usize) -> bool {
    let rest = cache.gap.get().checked_sub(size);
    rest.map(|rest| cache.gap.set(rest)).is_some()
}

/// Follows a refusal by `passes`. A thread's first only means that it has drawn no gap yet.
fn is_chosen(me: Me, cache: &Cache, size: usize) -> bool {
    let draw = || cache.gap.set(me.enter().own.sampler.draw(me.world.heap.sample_every));
    if !cache.has_gap.replace(true) {
        draw();
        if passes(cache, size) {
            return false;
        }
    }
    draw();
    true
}

fn record(me: Me, block: Addr, size: usize) {
    profile::record(me, block, size, Sort::Block, b"(malloc)");
}

#[cold]
#[inline(never)]
pub fn allocate_chosen(cache: &Cache, request: &Request) -> Option<Addr> {
    os::keeping_errno(|| {
        let (allocator, me) = Allocator::enter(cache)?;
        is_chosen(me, cache, request.size).then_some(())?;
        let fill = if request.size < LARGEST { Fill::Zero } else { request.fill };
        allocator.collector.could_hold(request.size.max(request.alignment)).then_some(())?;
        let block = allocator.allocate_directly(me, cache, &Request { fill, ..*request })?;
        record(me, block, request.size);
        Some(block)
    })
}

pub extern "C" fn allocate(size: usize, cache: &Cache, caller: Addr) -> Addr {
    #[cold]
    #[inline(never)]
    extern "C" fn at_mark(size: usize, cache: &Cache, caller: Addr) -> Addr {
        allocate_chosen(cache, &Request { size, alignment: GRANULE, fill: Fill::Any, caller })
            .unwrap_or_else(|| pinfold_malloc_allocate(size, cache, caller))
    }
    match passes(cache, size) {
        true => pinfold_malloc_allocate(size, cache, caller),
        false => at_mark(size, cache, caller),
    }
}

extern "C" fn zeroed(size: usize, cache: &Cache, caller: Addr) -> Addr {
    let request = || Request { size, alignment: GRANULE, fill: Fill::Zero, caller };
    let chosen = (!passes(cache, size)).then(|| allocate_chosen(cache, &request()));
    chosen.flatten().unwrap_or_else(|| pinfold_malloc_zeroed(size, cache, caller))
}

extern "C" fn aligned(alignment: usize, size: usize, cache: &Cache, caller: Addr) -> Addr {
    let rounded = alignment.max(GRANULE).checked_next_power_of_two();
    let chosen = rounded.filter(|_| !passes(cache, size)).and_then(|alignment| {
        allocate_chosen(cache, &Request { size, alignment, fill: Fill::Any, caller })
    });
    chosen.unwrap_or_else(|| pinfold_malloc_aligned(alignment, size, cache, caller))
}

extern "C" fn resize(block: Addr, size: usize, cache: &Cache, caller: Addr) -> Addr {
    match block.is_null() {
        true => allocate(size, cache, caller),
        false => super::resize::<true>(block, size, cache, caller),
    }
}

/// Counts as new a block that `realloc` has made without allocating by the entries above. It is
/// large or tracked, and so is never cached.
pub fn count_resized(block: Addr, size: usize, cache: &Cache) {
    let Some(me) = Me::get().filter(|_| !block.is_null()) else { return };
    me.world.unstopped(|| me.world.samples.forget(block));
    if !passes(cache, size) && is_chosen(me, cache, size) {
        record(me, block, size);
    }
}
