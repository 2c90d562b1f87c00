//! Which objects are reachable, and their numbers in the order of their addresses.
//!
//! It takes two bits and a half for each word of the heap, whatever the shape of the graph.

use super::edges::{Scanner, Sort};
use crate::heap::bitmap::ones;
use crate::heap::block::{BLOCK_WORDS, BlockId, Tables};
use crate::heap::find::Found;
use crate::os::Addr;
use crate::os::meta::{List, Map, Table};

/// The objects that wait on the stack, at most. Any others wait in a bitmap.
const STACK: usize = 8 << 10;

pub struct Reached {
    tables: Tables,
    /// A bit at the address of each object.
    seen: List<u64>,
    /// For each word of those, how many bits lie before it.
    before: List<u32>,
    pub count: usize,
}

pub struct Search<'s> {
    scanner: &'s Scanner,
    reached: Reached,
    stack: List<Found>,
    overflow: List<u64>,
    /// No word of `overflow` before this one has a bit.
    overflow_from: usize,
    /// From a key that has not been reached to the last entry of `values` that waits for it.
    keys: Map<Addr, u32>,
    /// Each with the entry before it that waits for the same key.
    values: List<(Addr, Option<u32>)>,
    out_of_memory: bool,
}

fn zeroes<T: Clone + Default>(length: usize) -> Option<List<T>> {
    let mut list = List::new();
    list.make_room_for(length).then(|| list.resize(length, T::default()))?;
    Some(list)
}

impl Reached {
    fn place(&self, found: Found) -> (usize, u64) {
        let bit = self.tables.bit_of(found.addr());
        (bit / 64, 1 << (bit % 64))
    }

    fn has(&self, found: Found) -> bool {
        let (word, bit) = self.place(found);
        self.seen[word] & bit != 0
    }

    pub fn number(&self, found: Found) -> Option<usize> {
        let (word, bit) = self.place(found);
        let earlier = (self.seen[word] & (bit - 1)).count_ones();
        self.has(found).then(|| (self.before[word] + earlier) as usize)
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        (0..(self.seen.len() / BLOCK_WORDS) as u32).map(BlockId)
    }

    pub fn objects(&self, block: BlockId) -> impl Iterator<Item = Addr> {
        let bits =
            block.words().flat_map(|word| ones(self.seen[word]).map(move |it| word * 64 + it));
        bits.map(|bit| self.tables.addr_of(bit))
    }
}

impl<'s> Search<'s> {
    /// `None` if there is no memory for it.
    pub fn new(scanner: &'s Scanner) -> Option<Search<'s>> {
        let (tables, words) = (scanner.heap.tables, scanner.heap.pool.extent().end * BLOCK_WORDS);
        let mut stack = List::new();
        stack.make_room_for(STACK).then_some(())?;
        Some(Search {
            scanner,
            reached: Reached { tables, seen: zeroes(words)?, before: zeroes(words)?, count: 0 },
            stack,
            overflow: zeroes(words)?,
            overflow_from: words,
            keys: Map::default(),
            values: List::new(),
            out_of_memory: false,
        })
    }

    pub fn add(&mut self, found: Found) {
        let (word, bit) = self.reached.place(found);
        if self.reached.seen[word] & bit != 0 {
            return;
        }
        self.reached.seen[word] |= bit;
        if self.stack.len() < STACK {
            return self.stack.push(found);
        }
        self.overflow[word] |= bit;
        self.overflow_from = self.overflow_from.min(word);
    }

    fn next(&mut self) -> Option<Found> {
        // Half a stack at a time, so that a search of the bitmap is shared by many objects.
        if self.stack.is_empty() {
            while self.stack.len() < STACK / 2 && self.overflow_from < self.overflow.len() {
                let word = self.overflow_from;
                for bit in ones(std::mem::take(&mut self.overflow[word])) {
                    let addr = self.reached.tables.addr_of(word * 64 + bit);
                    self.stack.extend(self.scanner.heap.find(addr));
                }
                self.overflow_from += 1;
            }
        }
        self.stack.pop()
    }

    fn add_value(&mut self, ephemeron: Found, value: Found) {
        let (heap, key) = (self.scanner.heap, self.scanner.key(ephemeron));
        match heap.find_live(key) {
            None if heap.tables.contains(key) => {}
            Some(key) if !self.reached.has(key) => {
                self.out_of_memory |= !(self.keys.make_room() && self.values.make_room());
                if !self.out_of_memory {
                    let earlier = self.keys.insert(key.addr(), self.values.len() as u32);
                    self.values.push((value.addr(), earlier));
                }
            }
            _ => self.add(value),
        }
    }

    /// All that the objects added so far keep alive. `None` if there was no memory for it.
    pub fn finish(mut self) -> Option<Reached> {
        let scanner = self.scanner;
        while let Some(found) = self.next() {
            scanner.each(found, &mut |to, sort, _| match sort {
                Sort::Weak => {}
                Sort::Value => self.add_value(found, to),
                Sort::Precise | Sort::Ambiguous | Sort::Fiber => self.add(to),
            });
            let mut waiting = (!self.keys.is_empty()).then(|| self.keys.remove(&found.addr()));
            while let Some(Some(entry)) = waiting {
                let (value, earlier) = self.values[entry as usize];
                scanner.heap.find(value).into_iter().for_each(|value| self.add(value));
                waiting = Some(earlier);
            }
        }
        let Reached { seen, before, count, .. } = &mut self.reached;
        for (word, before) in seen.iter().zip(before.iter_mut()) {
            *before = *count as u32;
            *count += word.count_ones() as usize;
        }
        (!self.out_of_memory).then_some(self.reached)
    }
}
