//! Choosing allocations for the profile, at no cost to the fast paths.
//!
//! Each byte that a thread could allocate is *marked* with the same small chance, so the gaps
//! between marks are exponential, and an object is chosen if it covers a mark. A fast path never
//! counts. It is given only memory with no mark, and so comes to the library for the object that
//! has one:
//! - The limit of the inline path's buffer is lowered to the next mark.
//! - A claim of untyped slots, and so a free list, ends before a marked slot. The cache remembers
//!   whether the allocation that follows its last slot is chosen.
//!
//! No allocation has a say in where the marks fall, so no rhythm of the program can bias them.

use super::thread::Critical;
use crate::os::Addr;
use crate::os::meta::mix;
use crate::os::sync::Relaxed;
use std::sync::atomic::{AtomicU64, Ordering};

/// A thread's stream of marks. All its arithmetic is on integers, to leave the program's
/// floating-point state alone.
#[derive(Default)]
pub struct Sampler {
    /// Zero until the first gap has been drawn.
    random: u64,
    /// The bytes before the next mark.
    gap: usize,
    /// The bytes of the object that was chosen last.
    pub chosen_size: usize,
}

/// `-ln(fraction / 2^32)`, in units of 2^-16. Each squaring gives one more bit of the logarithm.
fn minus_ln(fraction: u32) -> u64 {
    const LN_2: u64 = 45_426;
    let whole = fraction.max(1).ilog2();
    let (mut mantissa, mut log) = (u64::from(fraction.max(1)) << (31 - whole), u64::from(whole));
    for _ in 0..16 {
        mantissa = (mantissa * mantissa) >> 31;
        let bit = mantissa >> 32;
        (mantissa, log) = (mantissa >> bit, log << 1 | bit);
    }
    (((32 << 16) - log) * LN_2) >> 16
}

impl Sampler {
    /// A new gap, of `every` bytes on average.
    #[cold]
    pub fn draw(&mut self, every: usize) -> usize {
        static STREAMS: AtomicU64 = AtomicU64::new(1);
        if self.random == 0 {
            self.random = mix(mix(STREAMS.fetch_add(1, Ordering::Relaxed))) | 1;
        }
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c16);
        let fraction = (mix(mix(self.random)) >> 32) as u32;
        ((u128::from(minus_ln(fraction)) * every as u128) >> 16) as usize
    }

    /// Goes over up to `bytes`, and gives the offset of the first mark in them.
    #[inline]
    pub(super) fn mark_within(&mut self, bytes: usize, every: usize) -> Option<usize> {
        if self.random == 0 {
            self.gap = self.draw(every);
        }
        match self.gap.checked_sub(bytes) {
            Some(rest) => self.gap = rest,
            None => {
                let next = self.draw(every);
                return Some(std::mem::replace(&mut self.gap, next));
            }
        }
        None
    }

    pub(super) fn gap(&self) -> usize {
        self.gap
    }
}

impl Critical {
    /// Whether the next `bytes` hold a mark.
    #[inline]
    pub(super) fn is_marked(&mut self, bytes: usize) -> bool {
        let every = self.heap().sample_every;
        every != 0 && self.own.sampler.mark_within(bytes, every).is_some()
    }

    /// Leaves word for the interface, which takes the call stack outside the critical section.
    pub(super) fn choose(&mut self, object: Addr, size: usize) {
        self.thread.chosen.set(object.0);
        self.own.sampler.chosen_size = size;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_exponential() {
        let mut sampler = Sampler::default();
        let gaps: Vec<_> = (0..100_000).map(|_| sampler.draw(1000)).collect();
        assert!((985..1015).contains(&(gaps.iter().sum::<usize>() / gaps.len())));
        for (beyond, expected) in [(100, 90_484), (1000, 36_788), (3000, 4_979)] {
            let count = gaps.iter().filter(|&&gap| gap >= beyond).count();
            assert!(count.abs_diff(expected) < 700, "{count} of {beyond} or more");
        }
    }
}
