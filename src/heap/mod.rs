//! The heap: blocks, the side tables that describe them, and the objects in them.
//!
//! A block holds either small tagged objects, bump-allocated ([`bump`]), or belongs to a span of
//! equal slots that never move ([`spans`]). A large object of any sort is in a span too.
//! Two bitmaps run beside the blocks: `starts` says what is allocated, and `white` what has not
//! been reached. Marking clears white bits, so one test tells a valid, unmarked object from all
//! else.
//!
//! Invariant WHITE: while no marking runs, every old object is white, ready for the next marking,
//! except in a `FRESH` span, where white means allocated since the last collection. So a major
//! collection has almost nothing to prepare, and what a marking promotes is black by default.
//!
//! Invariant CHAIN: in a block that the program allocates in, not every object has a start bit. But
//! from any start bit the headers follow one another up to a zero word, and all those objects have
//! valid fields. In an old or `AGED` block every object has one.
//!
//! Invariant DANGLING: an explicit free may leave a tagged field pointing at a free slot. Until a
//! full marking has nulled such fields, its memory holds untyped objects only, for which a stray
//! pointer is harmless. So the span stays a span. The blocks of a large object go into *limbo*,
//! where they look like a free slot to the tracer, and serve other large untyped objects.

pub mod adoption;
pub mod bitmap;
pub mod block;
pub mod bump;
mod cards;
pub mod classes;
pub mod copier;
pub mod declarations;
pub mod find;
pub mod graves;
mod hashes;
pub mod kinds;
pub mod large;
pub mod layout;
mod lists;
#[cfg(test)]
pub mod models;
pub mod object;
pub mod pages;
pub mod pool;
pub mod regions;
mod search;
pub mod span_hashes;
pub mod spans;
pub mod special;
mod survivors;
pub mod sweep;
mod tables;
pub mod types;
pub mod values;
mod verify;

use crate::os::memory::HUGE_PAGE;
use crate::os::sync::{Counter, Relaxed};
use crate::os::{meta, resident, space};
use block::Tables;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU32, AtomicUsize};

pub const BLOCK: usize = 16 << 10;
/// The largest tagged object, header included, that the library allocates in a bump block.
pub const SMALL: usize = BLOCK / 2;
/// From this size on, a slot of a span can cost an object less than being copied.
pub const BULKY: usize = 1280;
/// What freed memory is filled with under `PINFOLD_STRESS`. Eight of them are no address.
pub const POISON: u8 = 0xdb;

/// What it costs to trace an object, which is what the heap is sized by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Tagged,
    /// Untyped, and scanned.
    Words,
    /// In a span, and never scanned.
    Leaf,
}

/// Bytes in use, as the triggers see them.
#[derive(Default)]
pub struct Usage {
    /// Handed to the shared nursery since the last collection.
    pub young: AtomicUsize,
    /// Handed out in spans since they were last swept, less what was freed explicitly.
    pub fresh: AtomicIsize,
    /// In old objects, by [`Load`].
    old: [AtomicIsize; 3],
    /// Held outside the heap, as the program has said.
    pub external: AtomicIsize,
    /// Handed out, ever.
    pub allocated: AtomicUsize,
}

impl Usage {
    pub fn old(&self, load: Load) -> usize {
        self.old[load as usize].get().max(0) as usize
    }

    pub fn all_old(&self) -> usize {
        [Load::Tagged, Load::Words, Load::Leaf].into_iter().map(|load| self.old(load)).sum()
    }

    pub fn fresh(&self) -> usize {
        self.fresh.get().max(0) as usize
    }

    pub fn external(&self) -> usize {
        self.external.get().max(0) as usize
    }

    pub fn total(&self) -> usize {
        self.all_old().saturating_add_signed(self.fresh.get()) + self.young.get()
    }

    pub fn add_old(&self, load: Load, bytes: isize) {
        self.old[load as usize].add(bytes);
    }
}

pub struct Heap {
    pub tables: Tables,
    pub pool: pool::Pool,
    pub types: types::Types,
    pub values: values::Values,
    pub declarations: declarations::Declarations,
    pub kinds: kinds::Kinds,
    pub given_hashes: span_hashes::GivenHashes,
    pub pages: pages::Pages,
    pub usage: Usage,
    pub regions: regions::Regions,
    partial: lists::Partial,
    holey: bump::Holey,
    graves: graves::Graves,
    /// A marking of the old generation is under way. It changes only while the world is stopped.
    pub marking: AtomicBool,
    /// For that or for a watched region, the barrier must see stores of old values too (OLD-VALUE).
    pub watches_old_values: AtomicBool,
    /// Counts finished markings. An old block whose epoch is behind has not been swept.
    epoch: AtomicU32,
    /// Counts those of them that visited every live object (DANGLING).
    full_markings: AtomicU32,
    pub poison: bool,
    /// The mean bytes from one sample of the profile to the next; zero if none is taken.
    pub sample_every: usize,
    /// For either of those, or once there are regions, an explicit free takes a longer way.
    pub watches_frees: AtomicBool,
}

impl Heap {
    /// A heap that can grow to `most` bytes, and is `mirrored` if the checker wants a copy of it.
    /// `None` if there is no address space even for a small one.
    pub fn new(most: usize, poison: bool, mirrored: bool) -> Option<Heap> {
        let sizes = std::iter::successors(Some(most), |size| Some(size / 2));
        let (tables, mirror) = sizes.take_while(|&size| size >= HUGE_PAGE).find_map(|size| {
            let tables = Tables::new(size)?;
            let size = tables.memory.size();
            let mirror = || space::plot(size, size).filter(|plot| plot.size() >= size);
            Some((tables, if mirrored { Some(mirror()?) } else { None }))
        })?;
        Some(Heap {
            pool: pool::Pool::new(tables, mirror, most, poison),
            tables,
            types: types::Types::new(),
            values: Default::default(),
            declarations: Default::default(),
            kinds: Default::default(),
            given_hashes: Default::default(),
            pages: Default::default(),
            usage: Default::default(),
            regions: Default::default(),
            partial: Default::default(),
            holey: Default::default(),
            graves: Default::default(),
            marking: AtomicBool::new(false),
            watches_old_values: AtomicBool::new(false),
            epoch: AtomicU32::new(0),
            full_markings: AtomicU32::new(0),
            poison,
            sample_every: 0,
            watches_frees: AtomicBool::new(poison),
        })
    }

    /// The collector's resident memory as the kernel counts it, now and at most.
    pub fn resident_bytes(&self) -> (usize, usize) {
        let ((now, peak), own) = (self.pool.footprint(), meta::bytes_in_use());
        match self.pool.mirror {
            // The kernel would count the checker's memory too, which no limit bounds.
            Some(_) => (now + own, peak + own),
            None => resident::now_and_at_most(now + own, peak + own),
        }
    }

    /// Gives back free memory beyond `keep` bytes, unless the program has shown that it needs it.
    pub fn release_surplus(&self, keep: usize) {
        self.pool.release_surplus(keep, self.usage.allocated.get());
    }
}
