//! Lists and tables whose growth may be refused (RESERVE).

use super::reserve::{FEW_BYTES, sparing};
use super::{List, Map};
use std::hash::Hash;
use std::ops::{Deref, DerefMut, Index, IndexMut};

/// Something that is asked to make room before an entry is added.
pub trait Table {
    /// The bytes that it must allocate to take another entry; zero if it has room.
    fn wanted(&self) -> usize;

    /// Allocates them. False if it could not.
    fn try_grow(&mut self) -> bool;

    /// False if the kernel refuses.
    #[inline]
    fn make_room(&mut self) -> bool {
        self.wanted() == 0 || sparing(self.wanted(), || self.try_grow())
    }
}

impl<T> List<T> {
    /// How many entries it gains as it grows. A long one usually grows in place, and near a limit
    /// has no room to double.
    fn step(&self) -> usize {
        let (len, least) = (self.capacity(), (FEW_BYTES / 4).div_ceil(size_of::<T>()));
        if len * size_of::<T>() < 1 << 20 { len.max(least) } else { len / 2 }
    }

    /// Makes room for `more` entries. False if the kernel refuses.
    pub fn make_room_for(&mut self, more: usize) -> bool {
        if self.capacity() - self.len() >= more {
            return true;
        }
        let more = more.max(self.capacity() - self.len() + self.step());
        sparing((self.len() + more) * size_of::<T>(), || self.try_reserve_exact(more).is_ok())
    }
}

impl<T> Table for List<T> {
    #[inline]
    fn wanted(&self) -> usize {
        if self.len() < self.capacity() { 0 } else { (self.len() + self.step()) * size_of::<T>() }
    }

    fn try_grow(&mut self) -> bool {
        let step = self.step();
        self.try_reserve_exact(step).is_ok()
    }
}

impl<K: Eq + Hash, V> Table for Map<K, V> {
    /// A map that is full of removed entries is tidied in place, and any other doubles.
    #[inline]
    fn wanted(&self) -> usize {
        if self.len() < self.capacity() {
            return 0;
        }
        let buckets = self.allocation_size() / (size_of::<(K, V)>() + 1);
        if self.len() + 2 < buckets / 16 * 7 { 1 } else { 2 * self.allocation_size() + 1 }
    }

    fn try_grow(&mut self) -> bool {
        self.try_reserve(1).is_ok()
    }
}

/// A list that drops what it has no room for, and notes that it has.
pub struct Lossy<T> {
    list: List<T>,
    /// Some entry is missing. The list does not try to grow again until this is cleared.
    pub lost: bool,
    is_promised: bool,
}

impl<T> Default for Lossy<T> {
    fn default() -> Self {
        Lossy { list: List::new(), lost: false, is_promised: false }
    }
}

impl<T> Lossy<T> {
    /// One that loses nothing, because its user holds a [`super::Promise`] for it.
    pub fn promised(list: List<T>) -> Self {
        Lossy { list, lost: false, is_promised: true }
    }

    pub fn into_list(self) -> List<T> {
        self.list
    }

    #[cold]
    #[inline(never)]
    fn grow(&mut self, more: usize) -> bool {
        if self.is_promised {
            self.list.reserve(more);
            return true;
        }
        let tries = !self.lost || self.list.capacity() * size_of::<T>() < FEW_BYTES;
        let grown = tries && self.list.make_room_for(more);
        self.lost |= !grown;
        grown
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) {
        let len = self.list.len();
        if len != self.list.capacity() || self.grow(1) {
            // SAFETY: there is room for one more.
            unsafe {
                self.list.as_mut_ptr().add(len).write(item);
                self.list.set_len(len + 1);
            }
        }
    }

    #[inline]
    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        items.into_iter().for_each(|item| self.push(item));
    }

    pub fn extend_from_slice(&mut self, items: &[T])
    where
        T: Copy,
    {
        let room = self.list.capacity() - self.list.len();
        match room >= items.len() || self.grow(items.len()) {
            true => self.list.extend_from_slice(items),
            false => self.extend(items.iter().copied()),
        }
    }

    /// Moves the entries of `other` here, and its loss too.
    pub fn append(&mut self, other: &mut Lossy<T>)
    where
        T: Copy,
    {
        match self.list.is_empty() {
            true => std::mem::swap(&mut self.list, &mut other.list),
            false => self.extend_from_slice(other),
        }
        self.lost |= other.lost;
        other.clear();
    }

    /// Forgets the loss too.
    pub fn clear(&mut self) {
        self.list.clear();
        self.lost = false;
    }
}

impl<T> Deref for Lossy<T> {
    type Target = List<T>;
    #[inline(always)]
    fn deref(&self) -> &List<T> {
        &self.list
    }
}

impl<T> DerefMut for Lossy<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut List<T> {
        &mut self.list
    }
}

impl<T> IntoIterator for Lossy<T> {
    type Item = T;
    type IntoIter = <List<T> as IntoIterator>::IntoIter;
    fn into_iter(self) -> Self::IntoIter {
        self.list.into_iter()
    }
}

/// A list in chunks. It is never copied once it is long, so it can grow until it nearly fills a
/// limit, and it gives memory back as it shrinks from either end.
pub struct Pile<T> {
    chunks: List<List<T>>,
    /// The entries before this one, in the first chunk, have been taken.
    first: usize,
    len: usize,
}

impl<T> Default for Pile<T> {
    fn default() -> Self {
        Pile { chunks: List::new(), first: 0, len: 0 }
    }
}

impl<T: Copy> Pile<T> {
    /// The entries in a chunk, which is large enough to go back to the kernel when it is freed.
    const CHUNK: usize = (256usize << 10).div_ceil(size_of::<T>()).next_power_of_two();

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The chunk that the next entry goes in.
    #[inline]
    fn open(&self) -> usize {
        (self.first + self.len) / Self::CHUNK
    }

    /// Room has been made for it.
    #[inline]
    pub fn push(&mut self, item: T) {
        let open = self.open();
        self.chunks[open].push(item);
        self.len += 1;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let open = self.open();
        // An empty chunk stays for a while, or a pile of just that length would keep taking one.
        if self.chunks[open].len() == Self::CHUNK / 2 {
            self.chunks.truncate(open + 1);
        }
        self.chunks[open].pop()
    }

    #[inline]
    pub fn pop_first(&mut self) -> Option<T> {
        let item = (self.len > 0).then(|| self[0])?;
        (self.first, self.len) = (self.first + 1, self.len - 1);
        if self.len == 0 {
            self.chunks.truncate(1);
            self.chunks[0].clear();
            self.first = 0;
        } else if self.first == Self::CHUNK {
            self.chunks.remove(0);
            self.first = 0;
        }
        Some(item)
    }

    /// The entries from `start` on.
    pub fn from(&self, start: usize) -> impl Iterator<Item = &T> {
        (start..self.len).map(|index| &self[index])
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.chunks.iter_mut().flat_map(|chunk| chunk.iter_mut()).skip(self.first)
    }

    /// The entries that the open chunk is to have room for. Only the first grows by steps.
    fn next_capacity(&self) -> usize {
        let doubled = self.chunks.first().map_or(0, |first| 2 * first.capacity());
        match self.open() {
            0 => doubled.max(FEW_BYTES / size_of::<T>()).clamp(1, Self::CHUNK),
            _ => Self::CHUNK,
        }
    }
}

impl<T: Copy> Table for Pile<T> {
    #[inline]
    fn wanted(&self) -> usize {
        match self.chunks.get(self.open()) {
            Some(chunk) if chunk.len() < chunk.capacity() => 0,
            _ => self.next_capacity() * size_of::<T>(),
        }
    }

    fn try_grow(&mut self) -> bool {
        let (open, capacity) = (self.open(), self.next_capacity());
        if open == self.chunks.len() {
            self.chunks.push(List::new());
        }
        let chunk = &mut self.chunks[open];
        let more = capacity - chunk.len();
        chunk.try_reserve_exact(more).is_ok()
    }
}

impl<T: Copy> Index<usize> for Pile<T> {
    type Output = T;
    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        let place = self.first + index;
        &self.chunks[place / Self::CHUNK][place % Self::CHUNK]
    }
}

impl<T: Copy> IndexMut<usize> for Pile<T> {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut T {
        let place = self.first + index;
        &mut self.chunks[place / Self::CHUNK][place % Self::CHUNK]
    }
}

#[cfg(test)]
mod tests {
    use super::super::mix;
    use super::*;

    #[test]
    fn a_pile_is_a_queue_with_two_ends_that_keeps_few_empty_chunks() {
        let (mut pile, mut model) =
            (Pile::<[u64; 512]>::default(), std::collections::VecDeque::new());
        for step in 0..40_000 {
            let pushes = if step / 2000 % 2 == 0 { 7 } else { 3 };
            match mix(step) % 10 {
                choice if choice < pushes => {
                    assert!(pile.make_room());
                    pile.push([step; 512]);
                    model.push_back(step);
                }
                choice if choice % 2 == 0 => {
                    assert_eq!(pile.pop().map(|it| it[0]), model.pop_back())
                }
                _ => assert_eq!(pile.pop_first().map(|it| it[0]), model.pop_front()),
            }
            assert!(pile.chunks.len() <= model.len() / Pile::<[u64; 512]>::CHUNK + 3);
            if step % 97 == 0 {
                assert!(pile.from(0).map(|it| it[0]).eq(model.iter().copied()));
                assert!(pile.iter_mut().map(|it| it[0]).eq(model.iter().copied()));
            }
        }
    }
}
