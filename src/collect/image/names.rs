//! The names that the program has given to addresses outside the heap.

use crate::mutator::thread::Critical;
use crate::os::Addr;
use crate::os::meta::{List, Map};
use crate::os::sync::Mutex;

/// Its lock is taken only in a pause or a critical section.
#[derive(Default)]
pub struct Names {
    /// A name that has been withdrawn has null.
    addresses: Mutex<Map<&'static [u8], Addr>>,
}

pub enum Naming {
    Done,
    /// The name stands for this other address.
    Taken(Addr),
}

impl Names {
    /// A null `address` withdraws the name. `None` if there is no room.
    pub fn set(&self, critical: &Critical, name: &[u8], address: Addr) -> Option<Naming> {
        let (pool, mut addresses) = (&critical.heap().pool, self.addresses.lock());
        match addresses.get_mut(name) {
            Some(old) if old.is_null() || address.is_null() || *old == address => *old = address,
            Some(old) => return Some(Naming::Taken(*old)),
            None if address.is_null() => {}
            None => {
                let mut kept = List::default();
                let keep = || kept.try_reserve_exact(name.len()).is_ok();
                (pool.make_room_in(&mut *addresses) && pool.admit(name.len(), keep))
                    .then_some(())?;
                kept.extend_from_slice(name);
                addresses.insert(kept.leak(), address);
            }
        }
        Some(Naming::Done)
    }

    pub fn get(&self, _critical: &Critical, name: &[u8]) -> Option<Addr> {
        self.addresses.lock().get(name).copied().filter(|address| !address.is_null())
    }

    /// In order, so that the first of an address's names is the same in every run. `None` if there
    /// is no memory.
    pub fn by_address(&self) -> Option<List<(Addr, &'static [u8])>> {
        let (addresses, mut all) = (self.addresses.lock(), List::default());
        all.make_room_for(addresses.len()).then_some(())?;
        all.extend(addresses.iter().map(|(&name, &at)| (at, name)).filter(|it| !it.0.is_null()));
        all.sort_unstable();
        all.dedup_by_key(|&mut (address, _)| address);
        Some(all)
    }
}
