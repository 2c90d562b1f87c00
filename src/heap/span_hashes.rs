//! The hash of an object in a span. That never moves, so its address serves, unless it has brought
//! a hash along from an image.
//!
//! Those are kept by address, and no collection looks at them. An entry that outlives its object
//! is harmless: the next object there takes the hash, as it would take the one of the address.

use super::Heap;
use super::object::{Header, Object};
use crate::os::Addr;
use crate::os::meta::{Map, mix};
use crate::os::sync::{Mutex, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// Its lock is taken only in a pause or a critical section.
#[derive(Default)]
pub struct GivenHashes {
    in_use: AtomicBool,
    by_address: Mutex<Map<Addr, usize>>,
    /// The entries that were left when those of dead objects were last dropped.
    survivors: AtomicUsize,
}

impl GivenHashes {
    fn get(&self, object: Addr) -> Option<usize> {
        self.in_use.get().then(|| self.by_address.lock().get(&object).copied())?
    }
}

impl Heap {
    fn was_hashed_near(&self, object: Addr) -> &AtomicBool {
        &self.tables.block(self.tables.shape(self.tables.block_of(object)).head()).hashed
    }

    pub fn hash_in_span(&self, object: Addr) -> usize {
        self.given_hashes.get(object).unwrap_or_else(|| {
            let hashed = self.was_hashed_near(object);
            if !hashed.get() {
                hashed.set(true);
            }
            mix(object.0 as u64) as usize
        })
    }

    /// The same for an untyped object, if the program may have asked for it.
    pub fn known_hash_in_span(&self, object: Addr) -> Option<usize> {
        let by_address = || self.was_hashed_near(object).get().then(|| self.hash_in_span(object));
        self.given_hashes.get(object).or_else(by_address)
    }

    /// A tagged object notes by itself that it has been asked.
    pub fn hash_large(&self, object: Object) -> usize {
        if !object.header().has(Header::HASHED) {
            object.add_flags(Header::HASHED);
        }
        self.hash_in_span(object.addr())
    }

    /// Gives hashes to some of the `objects` that `adopt` adds to the heap. That runs under the lock,
    /// or another thread could take them for dead. False, with nothing done, if there is no memory.
    pub fn give_hashes(
        &self,
        objects: impl Iterator<Item = Addr>,
        hashes: impl ExactSizeIterator<Item = (Addr, usize)> + Clone,
        adopt: impl FnOnce(),
    ) -> bool {
        let GivenHashes { in_use, by_address, survivors } = &self.given_hashes;
        let mut table = by_address.lock();
        if table.len() + hashes.len() > 2 * survivors.get() {
            table.retain(|&object, _| self.find_exact(object).is_some());
            survivors.set(table.len());
        }
        // An entry that they inherited would be in their next image.
        if !table.is_empty() {
            objects.for_each(|object| _ = table.remove(&object));
        }
        // A map has up to twice the entries that it needs, and a byte more for each.
        let (more, entry) = (hashes.len(), 2 * (size_of::<(Addr, usize)>() + 1));
        let has_room = table.capacity() - table.len() >= more
            || self.pool.admit((table.len() + more) * entry, || table.try_reserve(more).is_ok());
        if has_room {
            table.extend(hashes.clone());
            in_use.set(!table.is_empty());
            adopt();
            let tagged = hashes.filter_map(|(object, _)| self.find_exact(object)?.tagged());
            tagged.for_each(|object| object.add_flags(Header::HASHED));
        }
        has_room
    }
}
