//! A cache's list of the slots that the program has freed. Small slots are linked through their
//! first word. Larger ones are not written to, and their addresses are kept in a rack.

use super::{Cache, FreeError};
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, meta};
use std::sync::atomic::AtomicUsize;

/// The most objects, and the most bytes, in one list.
const MOST: usize = 128;
const MOST_BYTES: usize = 64 << 10;
/// The second word of a linked slot is its address mixed with this.
pub const FREED_KEY: usize = 0xf4ee_d5a1_07c3_9b65;
/// Boehm writes nothing to a freed object above this size, and programs read one: Nim's threads do
/// as they end.
pub const INTACT_ABOVE: usize = 2 << 10;
/// Set in `Cache::freed` if that is the address of a rack, and not of the last slot freed.
const IS_RACK: usize = 1;

/// The first word of a slot that a cache holds or a lookup has found. The paths that allocate and
/// free are too short for a check of the address.
#[inline(always)]
pub(super) fn link_of(addr: Addr) -> Slot {
    // SAFETY: this module and its parent pass only such slots, and spans stay mapped for good.
    unsafe { Slot::new(addr) }
}

/// Its second word, which every slot has.
#[inline(always)]
pub(super) fn key_of(addr: Addr) -> Slot {
    link_of(addr + WORD)
}

struct Rack {
    /// A bit for each entry, by its address. It spares most frees the search for a second one.
    seen: AtomicUsize,
    entries: [AtomicUsize; MOST_BYTES / INTACT_ABOVE],
}

impl Rack {
    fn bit(addr: usize) -> usize {
        1 << (addr / INTACT_ABOVE % usize::BITS as usize)
    }

    #[inline(always)]
    fn holds(&self, count: usize, addr: Addr) -> bool {
        self.seen.get() & Rack::bit(addr.0) != 0
            && self.entries[..count].iter().any(|entry| entry.get() == addr.0)
    }

    #[inline(always)]
    fn take(&self, index: usize) -> Addr {
        let addr = self.entries[index].get();
        self.seen.set(self.seen.get() & !Rack::bit(addr));
        Addr(addr)
    }
}

impl Cache {
    /// Only for a class above `INTACT_ABOVE`.
    #[inline(always)]
    fn rack(&self) -> &Rack {
        #[cold]
        fn make() -> usize {
            // SAFETY: an empty rack is all zeroes.
            Addr::of(unsafe { meta::leak_zeroed::<Rack>() }).0 | IS_RACK
        }
        if self.freed.get() == 0 {
            self.freed.set(make());
        }
        // SAFETY: in such a class nothing else sets the word, and a rack lasts for good.
        unsafe { &*Addr(self.freed.get() - IS_RACK).ptr() }
    }

    /// `size` is that of the cache's class.
    #[inline(always)]
    pub(super) fn holds_freed(&self, addr: Addr, size: usize) -> bool {
        let count = usize::from(self.freed_count.get());
        match size > INTACT_ABOVE {
            true => count > 0 && self.rack().holds(count, addr),
            false => key_of(addr).load() == addr.0 ^ FREED_KEY,
        }
    }

    /// Gives false if the list is full. `size` is that of the cache's class.
    #[inline(always)]
    pub(super) fn push_freed(&self, addr: Addr, size: usize) -> Result<bool, FreeError> {
        let count = usize::from(self.freed_count.get());
        let full = count * size >= MOST_BYTES;
        if size > INTACT_ABOVE {
            let rack = self.rack();
            if rack.holds(count, addr) {
                return Err(FreeError::Twice);
            } else if full {
                return Ok(false);
            }
            rack.seen.set(rack.seen.get() | Rack::bit(addr.0));
            rack.entries[count].set(addr.0);
        } else if full || count >= MOST {
            return Ok(false);
        } else {
            link_of(addr).store(self.freed.get());
            key_of(addr).store(addr.0 ^ FREED_KEY);
            self.freed.set(addr.0);
        }
        self.freed_count.set(count as u8 + 1);
        Ok(true)
    }

    #[inline(always)]
    pub(super) fn pop_freed(&self) -> Option<Addr> {
        let (count, addr) = (self.freed_count.get().checked_sub(1)?, Addr(self.freed.get()));
        self.freed_count.set(count);
        if addr.0 & IS_RACK != 0 {
            return Some(self.rack().take(count.into()));
        }
        self.freed.set(link_of(addr).load());
        link_of(addr).store(0);
        key_of(addr).store(0);
        Some(addr)
    }
}
