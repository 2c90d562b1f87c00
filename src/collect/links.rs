//! Links: words anywhere in memory that are zeroed when an object dies.
//!
//! The word itself is never read, and usually hides its pointer. So it cannot be updated, and both
//! the target and the object that holds the link are kept from moving.

use super::tracer::Tracer;
use crate::os::meta::Map;
use crate::os::{Addr, Slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// Cleared before finalizers can revive the target.
    Short,
    /// Cleared when the target is really reclaimed.
    Long,
}

/// From the address of a link to its target.
#[derive(Default)]
struct Table {
    /// Those that a minor collection must look at, and the rest.
    recent: Map<Addr, Addr>,
    settled: Map<Addr, Addr>,
}

#[derive(Default)]
pub struct Links([Table; 2]);

impl Links {
    /// Registers the link, and returns the target that it had.
    ///
    /// # Safety
    /// The word stays writable until it is removed, or lies in a collected object.
    pub unsafe fn insert(&mut self, length: Length, link: Addr, target: Addr) -> Option<Addr> {
        let table = &mut self.0[length as usize];
        table.recent.insert(link, target).or_else(|| table.settled.remove(&link))
    }

    pub fn get(&self, length: Length, link: Addr) -> Option<Addr> {
        let table = &self.0[length as usize];
        table.recent.get(&link).or_else(|| table.settled.get(&link)).copied()
    }

    pub fn remove(&mut self, length: Length, link: Addr) -> Option<Addr> {
        let table = &mut self.0[length as usize];
        table.recent.remove(&link).or_else(|| table.settled.remove(&link))
    }

    /// Each link with its target.
    pub fn iter(&self) -> impl Iterator<Item = (Addr, Addr)> {
        let all = self.0.iter().flat_map(|table| table.recent.iter().chain(&table.settled));
        all.map(|(&link, &target)| (link, target))
    }

    /// PIN-FIRST, for the recent links or `all`.
    pub fn pin(&self, tracer: &mut Tracer, all: bool) {
        for table in &self.0 {
            let settled = all.then_some(&table.settled).into_iter().flatten();
            for (&link, &target) in table.recent.iter().chain(settled) {
                tracer.pin(link);
                tracer.pin(target);
            }
        }
    }

    /// Zeroes and forgets the links whose targets have not been reached.
    pub fn clear(&mut self, length: Length, tracer: &Tracer, all: bool) {
        let keep = |&link: &Addr, &mut target: &mut Addr| {
            let alive = tracer.survives_in_place(target);
            // A holder that the program has freed may be another object's memory by now.
            if !alive && (!tracer.tables.contains(link) || tracer.holds_memory(link)) {
                // SAFETY: the promise of `insert`.
                unsafe { Slot::new(link) }.store(0);
            }
            alive
        };
        let table = &mut self.0[length as usize];
        table.recent.retain(keep);
        if all {
            table.settled.retain(keep);
        }
    }

    /// Forgets the links that lie in dead objects, and settles those that are no longer young.
    pub fn age(&mut self, tracer: &Tracer, all: bool) {
        for Table { recent, settled } in &mut self.0 {
            let is_young =
                |link, target| tracer.may_stay_young(link) || tracer.may_stay_young(target);
            if all {
                let changes = |&link: &Addr, &mut target: &mut Addr| {
                    !tracer.survives_in_place(link) || is_young(link, target)
                };
                recent.extend(settled.extract_if(changes));
            }
            recent.retain(|&link, &mut target| {
                let (held, young) = (tracer.survives_in_place(link), is_young(link, target));
                if held && !young {
                    settled.insert(link, target);
                }
                held && young
            });
            recent.shrink_to(recent.len().max(1024));
        }
    }
}

impl Tracer {
    /// Whether `addr` lies in an object that was allocated when the collection began.
    fn holds_memory(&self, addr: Addr) -> bool {
        self.tables.state_at(addr).any(self.rules.moves) || self.heap.find(addr).is_some()
    }
}
