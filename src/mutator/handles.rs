//! Handles: numbers that stand for objects, and follow them when they move.

use crate::os::Addr;
use crate::os::meta::List;

struct Entry {
    object: Addr,
    /// Odd while the entry is in use, so that a freed handle is recognised.
    generation: u32,
    /// It is listed in `recent`.
    recent: bool,
}

#[derive(Default)]
pub struct Handles {
    entries: List<Entry>,
    free: List<u32>,
    /// The entries that may hold young objects.
    recent: List<u32>,
}

impl Handles {
    /// `None` if there is no room. The handle is never zero.
    pub fn add(&mut self, object: Addr) -> Option<u64> {
        self.recent.try_reserve(1).ok()?;
        let index = self.free.pop().or_else(|| {
            let index = u32::try_from(self.entries.len()).ok()?;
            self.entries.try_reserve(1).ok()?;
            self.entries.push(Entry { object, generation: 0, recent: false });
            Some(index)
        })?;
        let entry = &mut self.entries[index as usize];
        (entry.object, entry.generation) = (object, entry.generation.wrapping_add(1));
        if !std::mem::replace(&mut entry.recent, true) {
            self.recent.push(index);
        }
        Some(u64::from(entry.generation) << 32 | u64::from(index))
    }

    fn entry(&mut self, handle: u64) -> Option<&mut Entry> {
        let entry = self.entries.get_mut(handle as u32 as usize)?;
        (entry.generation % 2 == 1 && u64::from(entry.generation) == handle >> 32).then_some(entry)
    }

    pub fn get(&mut self, handle: u64) -> Option<Addr> {
        self.entry(handle).map(|entry| entry.object)
    }

    /// False if it is not a live handle.
    pub fn remove(&mut self, handle: u64) -> bool {
        let Some(entry) = self.entry(handle) else { return false };
        (entry.object, entry.generation) = (Addr::NULL, entry.generation.wrapping_add(1));
        self.free.push(handle as u32);
        true
    }

    /// Replaces each object, or each that may be young, by what `update` returns.
    pub fn update(
        &mut self,
        all: bool,
        mut update: impl FnMut(Addr) -> Addr,
        is_young: impl Fn(Addr) -> bool,
    ) {
        let Handles { entries, recent, .. } = self;
        if !all {
            let mut visit = |entry: &mut Entry| entry.object = update(entry.object);
            return recent.iter().for_each(|&index| visit(&mut entries[index as usize]));
        }
        for (index, entry) in entries.iter_mut().enumerate() {
            entry.object = update(entry.object);
            if is_young(entry.object) && !std::mem::replace(&mut entry.recent, true) {
                recent.push(index as u32);
            }
        }
    }

    pub fn objects(&self) -> impl Iterator<Item = Addr> {
        self.entries.iter().map(|entry| entry.object)
    }

    /// After a collection, stops visiting the entries whose objects are no longer young.
    pub fn age(&mut self, is_young: impl Fn(Addr) -> bool) {
        let Handles { entries, recent, .. } = self;
        recent.retain(|&index| {
            let entry = &mut entries[index as usize];
            entry.recent = is_young(entry.object);
            entry.recent
        });
    }
}
