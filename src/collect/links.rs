//! Links: words anywhere in memory that are zeroed when an object dies.
//!
//! The word itself is never read, and usually hides its pointer. So it cannot be updated, and both
//! the target and the object that holds the link are kept from moving.

use super::link_table::{Fate, LinkTable};
use super::tracer::Tracer;
use crate::heap::pool::Pool;
use crate::os::{Addr, Slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// Cleared before finalizers can revive the target.
    Short,
    /// Cleared when the target is really reclaimed.
    Long,
}

#[derive(Default)]
pub struct Links([LinkTable; 2]);

impl Links {
    /// Comes before [`Links::insert`]. False if there is no room.
    pub fn make_room(&mut self, length: Length, pool: &Pool) -> bool {
        self.0[length as usize].make_room(pool)
    }

    /// Registers the link, and returns the target that it had.
    ///
    /// # Safety
    /// The word stays writable until it is removed, or lies in a collected object.
    pub unsafe fn insert(&mut self, length: Length, link: Addr, target: Addr) -> Option<Addr> {
        self.0[length as usize].insert(link, target)
    }

    pub fn get(&mut self, length: Length, link: Addr) -> Option<Addr> {
        self.0[length as usize].get(link)
    }

    pub fn remove(&mut self, length: Length, link: Addr) -> Option<Addr> {
        self.0[length as usize].remove(link)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(LinkTable::count).sum()
    }

    /// Each link with its target.
    pub fn iter(&self) -> impl Iterator<Item = (Addr, Addr)> {
        self.0.iter().flat_map(|table| table.iter(true))
    }

    /// PIN-FIRST, for the recent links or `all`.
    pub fn pin(&self, tracer: &mut Tracer, all: bool) {
        for (link, target) in self.0.iter().flat_map(|table| table.iter(all)) {
            tracer.pin(link);
            tracer.pin(target);
        }
    }

    /// Zeroes and forgets the links whose targets have not been reached.
    pub fn clear(&mut self, length: Length, tracer: &Tracer, all: bool) {
        self.0[length as usize].judge(all, false, |link, target| {
            if tracer.survives_in_place(target) {
                return Fate::Settles;
            }
            // A holder that the program has freed may be another object's memory by now.
            if !tracer.tables.contains(link) || tracer.holds_memory(link) {
                // SAFETY: the promise of `insert`.
                unsafe { Slot::new(link) }.store(0);
            }
            Fate::Ends
        });
    }

    /// Forgets the links that lie in dead objects, and settles those that are no longer young.
    pub fn age(&mut self, tracer: &Tracer, all: bool) {
        let fate = |link, target| match tracer.survives_in_place(link) {
            false => Fate::Ends,
            true if tracer.may_stay_young(link) || tracer.may_stay_young(target) => {
                Fate::StaysYoung
            }
            true => Fate::Settles,
        };
        self.0.iter_mut().for_each(|table| table.judge(all, true, fate));
    }
}

impl Tracer {
    /// Whether `addr` lies in an object that was allocated when the collection began.
    fn holds_memory(&self, addr: Addr) -> bool {
        self.tables.state_at(addr).any(self.rules.moves) || self.heap.find(addr).is_some()
    }
}
