//! Lists, maps and tables in the collector's own memory.

use super::Meta;
use crate::os::sync::{Announced, Mutex};
use allocator_api2::alloc::{Allocator, Layout};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

pub type Vec<T> = allocator_api2::vec::Vec<T, Meta>;
pub type Map<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<Mix>, Meta>;
pub type Set<K> = hashbrown::HashSet<K, BuildHasherDefault<Mix>, Meta>;

/// A [`Vec`] that has a default, so that structs which hold one can derive theirs.
#[derive(Clone)]
pub struct List<T>(Vec<T>);

impl<T> List<T> {
    pub const fn new() -> Self {
        List(Vec::new_in(Meta))
    }

    /// An empty list of another type, in the same memory.
    pub fn recycled<U>(mut self) -> List<U> {
        const { assert!(size_of::<T>() == size_of::<U>() && align_of::<T>() == align_of::<U>()) };
        self.0.clear();
        let (start, _, capacity, meta) = self.0.into_raw_parts_with_alloc();
        // SAFETY: the memory has the same layout for both types, and holds no element.
        List(unsafe { Vec::from_raw_parts_in(start.cast(), 0, capacity, meta) })
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        List::new()
    }
}

impl<T> std::ops::Deref for List<T> {
    type Target = Vec<T>;
    #[inline(always)]
    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T> std::ops::DerefMut for List<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = List::default();
        list.extend(items);
        list
    }
}

impl<T> IntoIterator for List<T> {
    type Item = T;
    type IntoIter = <Vec<T> as IntoIterator>::IntoIter;
    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<T> List<T> {
    /// The vector's own would bring all the code for growing into the caller's loop.
    #[inline(always)]
    pub fn push(&mut self, item: T) {
        #[cold]
        #[inline(never)]
        fn grow<T>(list: &mut Vec<T>) {
            // A long one usually grows in place, and near a limit has no room to double.
            match list.len() * size_of::<T>() < 1 << 20 {
                true => list.reserve(1),
                false => list.reserve_exact(list.len() / 2),
            }
        }
        let len = self.0.len();
        if len == self.0.capacity() {
            grow(&mut self.0);
        }
        // SAFETY: there is room for one more.
        unsafe {
            self.0.as_mut_ptr().add(len).write(item);
            self.0.set_len(len + 1);
        }
    }

    /// Keeps the items for good.
    pub fn leak<'a>(self) -> &'a mut [T] {
        self.0.leak()
    }
}

/// Spreads the bits of a word over all of the result.
pub fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// A hasher for keys that are addresses or small numbers.
#[derive(Default)]
pub struct Mix(u64);

impl Hasher for Mix {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, word: usize) {
        self.0 = mix(self.0 ^ word as u64);
    }
}

const CHUNKS: usize = 2048;

/// A table that only grows, whose entries never move, and that is read without a lock.
/// It grows by `CHUNK` entries at a time.
pub struct Stable<T: 'static, const CHUNK: usize = 2048> {
    /// Apart from the rest, since the first call may come on a small stack.
    chunks: &'static [AtomicPtr<T>; CHUNKS],
    len: AtomicUsize,
    growing: Mutex<()>,
}

impl<T, const CHUNK: usize> Default for Stable<T, CHUNK> {
    fn default() -> Self {
        // SAFETY: null pointers are all zeroes.
        let chunks = unsafe { super::leak_zeroed() };
        Stable { chunks, len: AtomicUsize::new(0), growing: Mutex::new(()) }
    }
}

impl<T, const CHUNK: usize> Stable<T, CHUNK> {
    pub fn len(&self) -> usize {
        self.len.announced()
    }

    /// Adds the entry that `make` builds from its index. `None` if there is no room.
    pub fn push(&self, make: impl FnOnce(usize) -> Option<T>) -> Option<&'static T> {
        let _growing = self.growing.lock();
        let index = self.len();
        let chunk = self.chunks.get(index / CHUNK)?;
        if chunk.load(Ordering::Relaxed).is_null() {
            let memory = Meta.allocate(Layout::new::<[T; CHUNK]>()).ok()?;
            chunk.store(memory.as_ptr().cast(), Ordering::Relaxed);
        }
        // SAFETY: the entry lies in the chunk, and no reader sees it before `len` covers it.
        unsafe { chunk.load(Ordering::Relaxed).add(index % CHUNK).write(make(index)?) };
        self.len.announce(index + 1);
        self.get(index)
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&'static T> {
        (index < self.len()).then(|| {
            let chunk = self.chunks[index / CHUNK % CHUNKS].load(Ordering::Relaxed);
            // SAFETY: entries below `len` are initialised, and never freed.
            unsafe { &*chunk.add(index % CHUNK) }
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static T> {
        (0..self.len()).filter_map(|index| self.get(index))
    }
}
