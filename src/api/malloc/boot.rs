//! Memory for the calls that the C library makes to `malloc` while the collector is starting.
//! It is a static, so it is scanned like any other, and it is never reused.

use crate::os::{Addr, Slot, WORD};
use std::sync::atomic::{AtomicUsize, Ordering};

const WORDS: usize = 1024;

#[repr(align(16))]
struct Arena([AtomicUsize; WORDS]);

static ARENA: Arena = Arena([const { AtomicUsize::new(0) }; WORDS]);
static USED: AtomicUsize = AtomicUsize::new(0);

/// Zeroed and 16-aligned, with its size in the word before it.
pub fn allocate(size: usize) -> Option<Addr> {
    let words = 2 + size.checked_add(1)?.div_ceil(2 * WORD) * 2;
    let grow = |used: usize| Some(used + words).filter(|&end| end <= WORDS);
    let start = USED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).ok()?;
    ARENA.0[start + 1].store(size, Ordering::Relaxed);
    Some(Addr::of(&ARENA.0[start + 2]))
}

/// `None` if the block is not from here.
pub fn size(block: Addr) -> Option<usize> {
    let offset = block - Addr::of(&ARENA);
    let inside = (2 * WORD..USED.load(Ordering::Relaxed) * WORD).contains(&offset);
    // SAFETY: the word is aligned, and lies in the arena.
    (inside && offset.is_multiple_of(2 * WORD)).then(|| unsafe { Slot::new(block - WORD) }.load())
}
