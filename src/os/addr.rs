//! Addresses, and the two types through which memory is read and written.
//!
//! An [`Addr`] is only a number. A [`Slot`] or a [`Words`] is a promise, made where it is
//! constructed, that the memory is mapped; using one is then safe. Accesses are atomic,
//! because the program's threads race with a concurrent marker by design.

use std::fmt;
use std::ops::{Add, Sub};
use std::sync::atomic::{AtomicUsize, Ordering};

/// Bytes in a pointer.
pub const WORD: usize = size_of::<usize>();

/// An address that may point at anything.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Addr(pub usize);

impl Addr {
    pub const NULL: Addr = Addr(0);

    #[inline(always)]
    pub fn of<T>(pointer: *const T) -> Addr {
        Addr(pointer as usize)
    }

    #[inline(always)]
    pub fn ptr<T>(self) -> *mut T {
        self.0 as *mut T
    }

    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    /// `alignment` is a power of two.
    #[inline(always)]
    pub fn align_up(self, alignment: usize) -> Addr {
        (self + (alignment - 1)).align_down(alignment)
    }

    /// `alignment` is a power of two.
    #[inline(always)]
    pub fn align_down(self, alignment: usize) -> Addr {
        Addr(self.0 & !(alignment - 1))
    }
}

impl Add<usize> for Addr {
    type Output = Addr;
    #[inline(always)]
    fn add(self, bytes: usize) -> Addr {
        Addr(self.0.wrapping_add(bytes))
    }
}

impl Sub<usize> for Addr {
    type Output = Addr;
    #[inline(always)]
    fn sub(self, bytes: usize) -> Addr {
        Addr(self.0.wrapping_sub(bytes))
    }
}

impl Sub<Addr> for Addr {
    type Output = usize;
    #[inline(always)]
    fn sub(self, origin: Addr) -> usize {
        self.0.wrapping_sub(origin.0)
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:#x}", self.0)
    }
}

/// One aligned word of mapped memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(Addr);

impl Slot {
    /// # Safety
    /// The word is aligned and stays mapped while the slot is in use; writable, if it is stored to.
    #[inline(always)]
    pub unsafe fn new(addr: Addr) -> Slot {
        Slot(addr)
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        self.0
    }

    #[inline(always)]
    pub fn words(self) -> Words {
        Words { start: self.0, end: self.0 + WORD }
    }

    #[inline(always)]
    pub fn atomic<'a>(self) -> &'a AtomicUsize {
        // SAFETY: the constructor's promise.
        unsafe { AtomicUsize::from_ptr(self.0.ptr()) }
    }

    #[inline(always)]
    pub fn load(self) -> usize {
        self.atomic().load(Ordering::Relaxed)
    }

    /// STORE: whoever finds the word finds what it leads to as this thread has left it.
    #[inline(always)]
    pub fn store(self, word: usize) {
        self.atomic().store(word, Ordering::Release)
    }

    /// Stores `new` if the slot holds `old`, and says whether it did (STORE).
    #[inline(always)]
    pub fn replace(self, old: usize, new: usize) -> bool {
        self.atomic().compare_exchange(old, new, Ordering::Release, Ordering::Relaxed).is_ok()
    }
}

/// A run of aligned words of mapped memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Words {
    start: Addr,
    end: Addr,
}

impl Words {
    /// The whole words between `start` and `end`.
    ///
    /// # Safety
    /// They stay mapped while the range is in use; writable, if they are stored to.
    #[inline]
    pub unsafe fn between(start: Addr, end: Addr) -> Words {
        let start = start.align_up(WORD);
        Words { start, end: end.align_down(WORD).max(start) }
    }

    /// # Safety
    /// As for [`Words::between`]; `start` and `bytes` are multiples of a word.
    #[inline(always)]
    pub unsafe fn new(start: Addr, bytes: usize) -> Words {
        Words { start, end: start + bytes }
    }

    #[inline(always)]
    pub fn start(self) -> Addr {
        self.start
    }

    #[inline(always)]
    pub fn end(self) -> Addr {
        self.end
    }

    #[inline(always)]
    pub fn bytes(self) -> usize {
        self.end - self.start
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    #[inline(always)]
    pub fn contains(self, addr: Addr) -> bool {
        addr - self.start < self.bytes()
    }

    /// The word that comes `count` after `slot`, if that is one of them.
    #[inline(always)]
    pub fn after(self, slot: Slot, count: usize) -> Option<Slot> {
        Some(Slot(slot.0 + count * WORD)).filter(|later| self.contains(later.0))
    }

    /// The part that lies between `start` and `end`.
    #[inline]
    pub fn clip(self, start: Addr, end: Addr) -> Words {
        let start = start.clamp(self.start, self.end).align_up(WORD);
        Words { start, end: end.clamp(start, self.end).align_down(WORD) }
    }

    /// The parts before and after the bytes from `start` to `end`.
    pub fn around(self, start: Addr, end: Addr) -> [Words; 2] {
        [self.clip(self.start, start), self.clip(end, self.end)]
    }

    #[inline(always)]
    pub fn slots(self) -> impl DoubleEndedIterator<Item = Slot> {
        (0..self.bytes() / WORD).map(move |index| Slot(self.start + index * WORD))
    }

    /// Consecutive pieces of at most `bytes`, a multiple of a word.
    pub fn pieces(self, bytes: usize) -> impl DoubleEndedIterator<Item = Words> {
        (0..self.bytes().div_ceil(bytes)).map(move |index| {
            let start = self.start + index * bytes;
            Words { start, end: self.end.min(start + bytes) }
        })
    }

    #[inline(always)]
    pub fn fill(self, byte: u8) {
        // SAFETY: the constructor's promise.
        unsafe { self.start.ptr::<u8>().write_bytes(byte, self.bytes()) }
    }

    /// Copies as much of `source` as fits. The two may overlap.
    #[inline(always)]
    pub fn copy_from(self, source: Words) {
        let bytes = self.bytes().min(source.bytes());
        // SAFETY: both constructors' promises.
        unsafe { self.start.ptr::<u8>().copy_from(source.start.ptr(), bytes) }
    }
}
