//! Side tables, and bitmaps made of them.

use crate::os::Addr;
use crate::os::memory::Region;
use crate::os::sync::Relaxed;
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

/// An array in the plot of the side tables, whose entries are atomics, valid when zero.
///
/// Indexing is unchecked, because it is the tracer's inner loop. Every index derives from an
/// address inside the heap, and an entry is mapped before its block is first used.
pub struct Table<T>(Region, PhantomData<T>);

impl<T> Clone for Table<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Table<T> {}

impl<T: Sync> Table<T> {
    pub(super) fn carve(from: &mut Region, entries: usize) -> Table<T> {
        Table(from.split_off(entries * size_of::<T>()), PhantomData)
    }

    pub(super) fn over(region: Region) -> Table<T> {
        Table(region, PhantomData)
    }

    /// The same without its first entries.
    #[inline(always)]
    pub(super) fn skip(self, entries: usize) -> Table<T> {
        let bytes = entries * size_of::<T>();
        Table::over(self.0.part(bytes, self.0.size() - bytes))
    }

    #[inline(always)]
    pub(super) fn start(self) -> Addr {
        self.0.start()
    }

    #[inline(always)]
    pub(super) fn at<'a>(self, index: usize) -> &'a T {
        debug_assert!(index * size_of::<T>() < self.0.size());
        // SAFETY: see the type; nothing is ever unmapped.
        unsafe { &*self.0.start().ptr::<T>().add(index) }
    }

    pub(super) fn region(self, entries: Range<usize>) -> Region {
        self.0.part(entries.start * size_of::<T>(), entries.len() * size_of::<T>())
    }
}

/// Its words lie `STRIDE` entries apart.
#[derive(Clone, Copy)]
pub struct Bitmap<const STRIDE: usize = 1>(pub(super) Table<AtomicU64>);

/// The words that `bits` touches, each with the mask of its part.
pub fn masks(bits: Range<usize>) -> impl Iterator<Item = (usize, u64)> + Clone {
    (bits.start / 64..bits.end.div_ceil(64)).map(move |word| {
        let (low, high) = (bits.start.saturating_sub(word * 64), (bits.end - word * 64).min(64));
        (word, u64::MAX << low & u64::MAX >> (64 - high))
    })
}

/// The positions of the set bits, lowest first.
#[inline(always)]
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        bit
    })
}

/// The runs of set bits, lowest first.
#[inline(always)]
pub fn runs(mut word: u64) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        (word != 0).then(|| {
            let carried = word.wrapping_add(word & word.wrapping_neg());
            let run = word.trailing_zeros() as usize..carried.trailing_zeros() as usize;
            word &= carried;
            run
        })
    })
}

impl<const STRIDE: usize> Bitmap<STRIDE> {
    #[inline(always)]
    pub fn word<'a>(self, index: usize) -> &'a AtomicU64 {
        self.0.at(index * STRIDE)
    }

    #[inline(always)]
    pub fn get(self, bit: usize) -> bool {
        self.word(bit / 64).get() & 1 << (bit % 64) != 0
    }

    /// For a word that no other thread writes (BIT).
    #[inline(always)]
    pub fn set_owned(self, bit: usize) {
        let word = self.word(bit / 64);
        word.store(word.get() | 1 << (bit % 64), Ordering::Release);
    }

    #[inline]
    pub fn set(self, bit: usize) {
        self.set_in_word(bit / 64, 1 << (bit % 64));
    }

    /// BIT: whoever takes or finds one of the bits sees what it stands for.
    #[inline(always)]
    pub fn set_in_word(self, index: usize, bits: u64) {
        self.word(index).fetch_or(bits, Ordering::Release);
    }

    /// Clears the bit, and says whether this call did. `shared` if other threads may write the
    /// word (BIT, RESCAN).
    #[inline(always)]
    pub fn take(self, bit: usize, shared: bool) -> bool {
        self.get(bit) && self.take_all(bit / 64, 1 << (bit % 64), shared) != 0
    }

    /// The same for some `bits` of the word at `index`. Returns those that this call cleared.
    #[inline(always)]
    pub fn take_all(self, index: usize, bits: u64, shared: bool) -> u64 {
        let word = self.word(index);
        if shared {
            return word.fetch_and(!bits, Ordering::Acquire) & bits;
        }
        let seen = word.get();
        word.set(seen & !bits);
        seen & bits
    }

    #[inline(always)]
    fn first(self, bits: Range<usize>, invert: u64) -> usize {
        let (mut index, mut mask) = (bits.start / 64, u64::MAX << (bits.start % 64));
        while index * 64 < bits.end {
            let found = (self.word(index).get() ^ invert) & mask;
            if found != 0 {
                return bits.end.min(index * 64 + found.trailing_zeros() as usize);
            }
            (index, mask) = (index + 1, u64::MAX);
        }
        bits.end
    }

    /// The first set bit in `bits`, or their end.
    #[inline]
    pub fn first_set(self, bits: Range<usize>) -> usize {
        self.first(bits, 0)
    }

    /// The first clear bit in `bits`, or their end.
    #[inline]
    pub fn first_clear(self, bits: Range<usize>) -> usize {
        self.first(bits, u64::MAX)
    }

    /// The last set bit from `floor`, a multiple of 64, up to and including `bit` (BIT).
    #[inline(always)]
    pub fn last_set(self, floor: usize, bit: usize) -> Option<usize> {
        let (mut index, mut mask) = (bit / 64, u64::MAX >> (63 - bit % 64));
        loop {
            let found = self.word(index).load(Ordering::Acquire) & mask;
            if found != 0 {
                return Some(index * 64 + found.ilog2() as usize);
            }
            if index * 64 == floor {
                return None;
            }
            (index, mask) = (index - 1, u64::MAX);
        }
    }
}

impl Bitmap {
    /// For words that no other thread uses.
    #[inline]
    pub fn clear_words(self, words: Range<usize>) {
        // SAFETY: the words are mapped, and the caller has them to itself.
        unsafe { self.word(words.start).as_ptr().write_bytes(0, words.len()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_and_masks_agree_with_single_bits() {
        for seed in 0..2000 {
            let word = [0, u64::MAX, crate::os::meta::mix(seed)][seed.min(2) as usize];
            assert!(runs(word).flatten().eq(ones(word)));
            let (start, length) = (word as usize % 200, (word >> 32) as usize % 200);
            let bits = masks(start..start + length)
                .flat_map(|(index, mask)| ones(mask).map(move |bit| index * 64 + bit));
            assert!(bits.eq(start..start + length));
        }
    }
}
