//! A table from the address of a link to its target, which a pause walks and never hashes.
//!
//! Entries lie in a list, in the order in which they were made, so a minor collection reads only
//! its end. A pause ends an entry by marking it, and closes the gaps when they are many. The hash
//! index is for the program's calls, and those alone build it.

use crate::heap::pool::Pool;
use crate::os::meta::{List, Lossy, Table, mix, sparing};
use crate::os::{Addr, WORD};

const NONE: u32 = u32::MAX;
const LEAST_BUCKETS: usize = 64;
/// Links within this many bytes of each other get neighbouring buckets, which spares an array of
/// them a cache miss for each.
const NEIGHBOURHOOD: usize = 1 << 10;

#[derive(Clone, Copy)]
struct Entry {
    /// Null once the entry has ended.
    link: Addr,
    target: Addr,
    /// The next one in its bucket.
    next: u32,
    /// A minor collection must look at it.
    young: bool,
}

/// What a collection makes of an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Ends,
    StaysYoung,
    Settles,
}

#[derive(Default)]
pub struct LinkTable {
    entries: List<Entry>,
    /// A power of two of them, and no fewer than entries; or none, if the index is out of date.
    buckets: List<u32>,
    ended: usize,
    /// The young entries are those from here on, and those that `lingering` lists.
    new_from: usize,
    lingering: List<u32>,
}

impl LinkTable {
    pub fn count(&self) -> usize {
        self.entries.len().saturating_sub(self.ended)
    }

    fn bucket(&self, link: Addr) -> usize {
        let spread = mix((link.0 / NEIGHBOURHOOD) as u64) as usize;
        spread.wrapping_add(link.0 / WORD) & (self.buckets.len() - 1)
    }

    fn chain(&mut self, index: usize) {
        let bucket = self.bucket(self.entries[index].link);
        self.entries[index].next = std::mem::replace(&mut self.buckets[bucket], index as u32);
    }

    /// Drops the entries that have ended, and with them the index.
    fn close_gaps(&mut self) {
        let is_live = |entry: &Entry| !entry.link.is_null();
        if std::mem::take(&mut self.ended) > 0 {
            self.new_from = self.entries[..self.new_from].iter().filter(|it| is_live(it)).count();
            self.entries.retain(is_live);
            let mut young = Lossy::default();
            young.extend((0..self.new_from as u32).filter(|&at| self.entries[at as usize].young));
            self.set_young(young, self.new_from);
        }
        if self.entries.len() < self.entries.capacity() / 8 {
            let room = (self.entries.len() * 2).max(LEAST_BUCKETS);
            sparing(room * size_of::<Entry>(), || {
                self.entries.shrink_to(room);
                true
            });
        }
        self.buckets = List::default();
    }

    /// If some of the `lingering` are lost, all entries count as new (RESERVE).
    fn set_young(&mut self, lingering: Lossy<u32>, new_from: usize) {
        (self.lingering, self.new_from) =
            if lingering.lost { Default::default() } else { (lingering.into_list(), new_from) };
    }

    fn buckets_wanted(&self) -> usize {
        ((self.entries.len() - self.ended).div_ceil(2) * 3).next_power_of_two().max(LEAST_BUCKETS)
    }

    /// Has room for another entry, in the index too. False if the limit or the kernel forbids that.
    pub fn make_room(&mut self, pool: &Pool) -> bool {
        if self.entries.wanted() > 0 && self.ended > self.entries.len() / 4 {
            self.close_gaps();
        }
        let has_index = self.entries.len() + 1 < self.buckets.len()
            || pool.admit(self.buckets_wanted() * size_of::<u32>(), || {
                self.build_index();
                true
            });
        has_index && self.entries.len() < NONE as usize && pool.make_room_in(&mut self.entries)
    }

    fn build_index(&mut self) {
        self.close_gaps();
        let count = self.buckets_wanted();
        self.buckets.resize(count, NONE);
        (0..self.entries.len()).for_each(|index| self.chain(index));
    }

    /// The entry of `link`. Those that have ended leave its bucket on the way.
    fn find(&mut self, link: Addr) -> Option<usize> {
        if self.entries.len() >= self.buckets.len() {
            self.build_index();
        }
        let (bucket, mut previous) = (self.bucket(link), None::<usize>);
        let mut index = self.buckets[bucket] as usize;
        while let Some(&entry) = self.entries.get(index) {
            match previous {
                _ if entry.link == link && !link.is_null() => return Some(index),
                _ if !entry.link.is_null() => previous = Some(index),
                Some(previous) => self.entries[previous].next = entry.next,
                None => self.buckets[bucket] = entry.next,
            }
            index = entry.next as usize;
        }
        None
    }

    pub fn get(&mut self, link: Addr) -> Option<Addr> {
        self.find(link).map(|index| self.entries[index].target)
    }

    pub fn remove(&mut self, link: Addr) -> Option<Addr> {
        let index = self.find(link)?;
        self.entries[index].link = Addr::NULL;
        self.ended += 1;
        Some(self.entries[index].target)
    }

    /// Returns the target that the link had.
    pub fn insert(&mut self, link: Addr, target: Addr) -> Option<Addr> {
        let before = self.remove(link);
        assert!(self.entries.len() < NONE as usize, "too many disappearing links");
        self.entries.push(Entry { link, target, next: NONE, young: true });
        self.chain(self.entries.len() - 1);
        before
    }

    /// Each link with its target: the young ones, or `all`.
    pub fn iter(&self, all: bool) -> impl Iterator<Item = (Addr, Addr)> {
        let (lingering, from) =
            if all { (&[][..], 0) } else { (&self.lingering[..], self.new_from) };
        let entries =
            lingering.iter().map(|&at| &self.entries[at as usize]).chain(&self.entries[from..]);
        entries.filter(|entry| !entry.link.is_null()).map(|entry| (entry.link, entry.target))
    }

    /// Has `judge` decide about the same entries. Unless it is a collection's `last` judgement,
    /// the young stay young.
    pub fn judge(&mut self, all: bool, last: bool, mut judge: impl FnMut(Addr, Addr) -> Fate) {
        let (lingering, from) =
            if all { (&[][..], 0) } else { (&self.lingering[..], self.new_from) };
        let mut young = Lossy::default();
        for index in lingering.iter().map(|&at| at as usize).chain(from..self.entries.len()) {
            let entry = &mut self.entries[index];
            match (!entry.link.is_null()).then(|| judge(entry.link, entry.target)) {
                Some(Fate::Ends) => (entry.link, self.ended) = (Addr::NULL, self.ended + 1),
                Some(fate) if last => {
                    entry.young = fate == Fate::StaysYoung;
                    young.extend(entry.young.then_some(index as u32));
                }
                _ => {}
            }
        }
        if last {
            self.set_young(young, self.entries.len());
            if all && self.ended > self.entries.len() / 4 * 3 {
                self.close_gaps();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn it_agrees_with_a_map_of_targets_and_ages() {
        let (mut table, mut model) = (LinkTable::default(), BTreeMap::new());
        for step in 0..60_000 {
            let random = mix(step) as usize;
            let (link, target) = (Addr(WORD + (random >> 16) % 3000 * WORD), Addr(step as usize));
            let known = model.get(&link).map(|&(target, _)| target);
            match random % 1000 {
                0..3 => {
                    let (all, last, deadly) = [10, 11, 12].map(|bit| random >> bit & 1 == 1).into();
                    let fate = |target: Addr| match mix(target.0 as u64 ^ step) % 16 {
                        0 => Fate::StaysYoung,
                        draw if draw == 1 || deadly && draw > 2 => Fate::Ends,
                        _ => Fate::Settles,
                    };
                    let mut seen: Vec<_> = table.iter(all).collect();
                    seen.sort();
                    let due = model.iter().filter(|(_, (_, young))| all || *young);
                    assert!(due.map(|(&link, &(target, _))| (link, target)).eq(seen));
                    table.judge(all, last, |_, target| fate(target));
                    model.retain(|_, (target, young)| {
                        let fate = if all || *young { fate(*target) } else { Fate::Settles };
                        *young = if last { fate == Fate::StaysYoung } else { *young };
                        fate != Fate::Ends
                    });
                }
                3..200 => assert_eq!(table.remove(link), model.remove(&link).map(|it| it.0)),
                200..400 => assert_eq!(table.get(link), known),
                _ => {
                    assert_eq!(table.insert(link, target), known);
                    model.insert(link, (target, true));
                }
            }
        }
    }

    #[test]
    fn a_collection_builds_no_index() {
        let mut table = LinkTable::default();
        (1..10_000).for_each(|index| _ = table.insert(Addr(index * WORD), Addr(index)));
        let buckets = table.buckets.to_vec();
        table.judge(true, true, |_, _| Fate::Settles);
        assert_eq!(table.buckets[..], buckets[..]);
        table.judge(
            true,
            true,
            |_, target| if target.0 < 100 { Fate::Settles } else { Fate::Ends },
        );
        assert!(table.buckets.is_empty() && table.entries.capacity() < 400);
        assert_eq!(table.get(Addr(WORD)), Some(Addr(1)));
    }
}
