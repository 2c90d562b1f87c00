//! The hash of a small object that has not moved since it was first asked for one.
//!
//! It derives from the object's address, and so must also tell apart the objects that have had that
//! address in turn. A block's salt changes whenever the block starts empty. While survivors keep it
//! from that, a count for each place changes instead, except where a survivor lies.

use super::block::BlockId;
use super::object::{Header, Object};
use super::{BLOCK, Heap};
use crate::os::meta::{Meta, mix};
use crate::os::sync::{Announced, Relaxed};
use allocator_api2::boxed::Box;
use std::sync::atomic::{AtomicU16, Ordering};

/// No two objects start in one place.
const PLACES: usize = BLOCK / Header::SMALLEST;

/// For each place in a block, how often it has been vacated since the salt last changed.
pub struct Vacancies([AtomicU16; PLACES]);

fn place_of(object: Object) -> usize {
    object.start().0 % BLOCK / Header::SMALLEST
}

impl Heap {
    #[inline]
    fn vacancies(&self, block: BlockId) -> Option<&Vacancies> {
        // SAFETY: the pointer is null, or is freed only once the block has no objects.
        unsafe { self.tables.block(block).vacancies.announced().as_ref() }
    }

    /// Gives the object a hash if it has none, and returns it. The object stores none.
    pub fn hash_small(&self, object: Object) -> usize {
        if !object.header().has(Header::HASHED) {
            self.tables.block(self.tables.block_of(object.addr())).hashed.set(true);
            object.add_flags(Header::HASHED);
        }
        self.hash_in_place(object)
    }

    /// The hash of an object that is flagged `HASHED`.
    #[inline]
    pub fn hash_in_place(&self, object: Object) -> usize {
        let block = self.tables.block_of(object.addr());
        let vacated = self.vacancies(block).map_or(0, |counts| counts.0[place_of(object)].get());
        let salt = u64::from(self.tables.block(block).salt.get()) << 16 | u64::from(vacated);
        mix(mix(salt) ^ object.addr().0 as u64) as usize
    }

    /// All objects of `block` but those with start bits have moved or died.
    pub(super) fn vacate_around(&self, block: BlockId) {
        let described = self.tables.block(block);
        if !described.hashed.get() {
            return;
        }
        let counts = self.vacancies(block).unwrap_or_else(|| {
            let counts = crate::os::meta::leak(Vacancies([const { AtomicU16::new(0) }; PLACES]));
            described.vacancies.announce(counts);
            counts
        });
        let mut from = 0;
        for kept in self.started_objects(block).map(place_of).chain([PLACES]) {
            counts.0[from..kept].iter().for_each(|count| count.set(count.get().wrapping_add(1)));
            from = kept + 1;
        }
    }

    /// `block` has no objects any more.
    pub(super) fn vacate(&self, block: BlockId) {
        let described = self.tables.block(block);
        described.salt.set(described.salt.get().wrapping_add(1));
        described.hashed.set(false);
        let counts = described.vacancies.load(Ordering::Relaxed);
        if !counts.is_null() {
            described.vacancies.store(std::ptr::null_mut(), Ordering::Relaxed);
            // SAFETY: `vacate_around` leaked it, and no object is left whose hash would read it.
            drop(unsafe { Box::from_raw_in(counts, Meta) });
        }
    }
}
