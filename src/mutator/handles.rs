//! Handles: numbers that stand for objects, and follow them when they move.

use crate::heap::pool::Pool;
use crate::heap::types::FieldKind;
use crate::heap::values::Format;
use crate::os::Addr;
use crate::os::meta::{Lossy, Pile};

#[derive(Clone, Copy)]
struct Entry {
    /// In a free entry, what `Handles::free` was before it.
    word: usize,
    field: FieldKind,
    /// Odd while the entry is in use, so that a freed handle is recognised.
    generation: u32,
    /// It has been put in `recent`.
    recent: bool,
}

impl Entry {
    fn is_live(&self) -> bool {
        self.generation % 2 == 1
    }

    /// Null if it is free, or holds an immediate.
    fn object(&self, format: Format) -> Addr {
        if self.is_live() { format.decode(self.word, self.field) } else { Addr::NULL }
    }
}

#[derive(Default)]
pub struct Handles {
    entries: Pile<Entry>,
    /// One more than the index of the last entry that was freed; zero for none.
    free: usize,
    /// The entries that may hold young objects. If some are lost, all may.
    recent: Lossy<u32>,
}

impl Handles {
    /// `None` if there is no room. The handle is never zero.
    pub fn add(&mut self, pool: &Pool, word: usize, field: FieldKind) -> Option<u64> {
        if self.free == 0 {
            let room =
                self.entries.len() < u32::MAX as usize && pool.make_room_in(&mut self.entries);
            room.then_some(())?;
            self.entries.push(Entry { word: 0, field, generation: 0, recent: false });
            self.free = self.entries.len();
        }
        let index = self.free - 1;
        let entry = &mut self.entries[index];
        self.free = std::mem::replace(&mut entry.word, word);
        entry.field = field;
        entry.generation = entry.generation.wrapping_add(1);
        if !std::mem::replace(&mut entry.recent, true) && !self.recent.lost {
            match pool.make_room_in(&mut *self.recent) {
                true => self.recent.push(index as u32),
                false => self.recent.lost = true,
            }
        }
        Some(u64::from(entry.generation) << 32 | index as u64)
    }

    fn entry(&mut self, handle: u64) -> Option<&mut Entry> {
        let index = Some(handle as u32 as usize).filter(|&index| index < self.entries.len())?;
        let entry = &mut self.entries[index];
        (entry.is_live() && u64::from(entry.generation) == handle >> 32).then_some(entry)
    }

    pub fn get(&mut self, handle: u64) -> Option<Addr> {
        self.entry(handle).map(|entry| Addr(entry.word))
    }

    /// False if it is not a live handle.
    pub fn remove(&mut self, handle: u64) -> bool {
        let free = self.free;
        let Some(entry) = self.entry(handle) else { return false };
        (entry.word, entry.generation) = (free, entry.generation.wrapping_add(1));
        self.free = handle as u32 as usize + 1;
        true
    }

    /// Replaces each object, or each that may be young, by what `update` returns.
    pub fn update(
        &mut self,
        format: Format,
        all: bool,
        mut update: impl FnMut(Addr) -> Addr,
        is_young: impl Fn(Addr) -> bool,
    ) {
        let Handles { entries, recent, .. } = self;
        let mut visit = |entry: &mut Entry| {
            let object = entry.object(format);
            if !object.is_null() {
                let moved = update(object);
                entry.word = if moved.is_null() { 0 } else { entry.word ^ object.0 ^ moved.0 };
            }
        };
        if !all && !recent.lost {
            return recent.iter().for_each(|&index| visit(&mut entries[index as usize]));
        }
        recent.clear();
        for (index, entry) in entries.iter_mut().enumerate() {
            visit(entry);
            entry.recent = is_young(entry.object(format));
            recent.extend(entry.recent.then_some(index as u32));
        }
    }

    pub fn objects(&self, format: Format) -> impl Iterator<Item = Addr> {
        self.entries.from(0).filter(|entry| entry.is_live()).map(move |entry| entry.object(format))
    }

    /// After a collection, stops visiting the entries whose objects are no longer young.
    pub fn age(&mut self, format: Format, is_young: impl Fn(Addr) -> bool) {
        let Handles { entries, recent, .. } = self;
        recent.retain(|&index| {
            let entry = &mut entries[index as usize];
            entry.recent = is_young(entry.object(format));
            entry.recent
        });
    }
}
