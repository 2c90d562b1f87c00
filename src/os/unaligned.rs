//! Finding addresses at any byte offset: in a packed struct, in a string of bytes, in machine code.
//!
//! Only six bytes are looked at, and of those only 47 bits unless the range needs all 48. So a tag
//! above an address does not hide it, and neither does storing no more than those bytes.

use super::cpu::{ADDRESS_BITS, Bytes};
use super::{Addr, WORD, Words};

const BYTES: usize = 6;
const VECTOR: usize = size_of::<Bytes>();

/// A range of addresses to look for.
#[derive(Clone, Copy)]
pub struct Sieve {
    start: Addr,
    size: usize,
    /// For the highest byte of such an address and for the one below it: the least value, and by
    /// how much it may be exceeded.
    bytes: [(u8, u8); 2],
}

impl Sieve {
    pub fn new(start: Addr, size: usize) -> Sieve {
        let [first, last] = [start.0, start.0 + size].map(usize::to_le_bytes);
        let bounds = |index: usize| (first[index], last[index].wrapping_sub(first[index]));
        let second = if first[BYTES - 1] == last[BYTES - 1] { bounds(BYTES - 2) } else { (0, 255) };
        Sieve { start, size, bytes: [bounds(BYTES - 1), second] }
    }

    #[inline(always)]
    fn mask(&self) -> usize {
        let is_high = ADDRESS_BITS > 47 && self.start.0 + self.size > 1 << 47;
        (1 << if is_high { 48 } else { 47 }) - 1
    }

    /// A bit for each byte at `at` that could be an address's highest, and likewise its second.
    ///
    /// # Safety
    /// A vector can be read there, or a word if not `whole`.
    #[inline(always)]
    unsafe fn classify(&self, at: Addr, whole: bool) -> [u32; 2] {
        // SAFETY: the caller's promise.
        let bytes = unsafe { Bytes::at(at, whole) };
        let highest = bytes.masked(self.mask().to_le_bytes()[BYTES - 1]).within(self.bytes[0]);
        [if whole { highest } else { highest & 0xff }, bytes.within(self.bytes[1])]
    }

    /// Calls `visit` with the offset and the value of each address in the range that `words` hold.
    /// The two highest bytes rule out nearly every offset, sixteen at a time.
    #[inline]
    pub fn scan(&self, words: Words, mut visit: impl FnMut(usize, Addr)) {
        // No address ends in the first few bytes.
        let (mut possible, mut carry) = (u32::MAX << (BYTES - 1), 0);
        let mut step = |offset: usize, whole: bool| {
            // SAFETY: the bytes lie within the words.
            let [highest, second] = unsafe { self.classify(words.start() + offset, whole) };
            let mut ends = highest & (second << 1 | carry) & possible;
            (possible, carry) = (u32::MAX, second >> (VECTOR - 1));
            while ends != 0 {
                let place = offset + ends.trailing_zeros() as usize + 1 - BYTES;
                ends &= ends - 1;
                let mut bytes = [0; WORD];
                // SAFETY: they end at a byte that was just read, and start within the words.
                let six = unsafe { (words.start() + place).ptr::<[u8; BYTES]>().read() };
                bytes[..BYTES].copy_from_slice(&six);
                let addr = Addr(usize::from_le_bytes(bytes) & self.mask());
                if addr - self.start < self.size {
                    visit(place, addr);
                }
            }
        };
        let vectors = words.bytes() / VECTOR;
        (0..vectors).for_each(|index| step(index * VECTOR, true));
        if words.bytes() > vectors * VECTOR {
            step(vectors * VECTOR, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_look_at_every_offset_finds() {
        let mut seed = 1usize;
        let mut random = |below: usize| {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (seed >> 16) % below
        };
        let mut hits = 0;
        for round in 0..20_000 {
            // Low ranges, and those that cross a change in each of the two bytes, among others.
            let size = 1 + random(1 << (20 + round % 24));
            let start =
                random((1 << (ADDRESS_BITS as usize - round % 4)) - size) >> (round % 5 / 4 * 16);
            let mask = (1 << if start + size > 1 << 47 { 48 } else { 47 }) - 1;
            let mut words = vec![0usize; random(12)];
            let length = words.len() * WORD;
            let mut bytes: Vec<u8> = (0..length).map(|_| (random(256) * random(2)) as u8).collect();
            for _ in 0..length / 16 {
                let addr = (start + random(size + 2)).wrapping_sub(1) | random(2) << 47;
                bytes[random(length - BYTES + 1)..][..BYTES]
                    .copy_from_slice(&addr.to_le_bytes()[..BYTES]);
            }
            for (word, eight) in words.iter_mut().zip(bytes.chunks(WORD)) {
                *word = usize::from_le_bytes(eight.try_into().unwrap());
            }
            let value = |six: &[u8]| six.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte));
            let expected: Vec<_> = (bytes.windows(BYTES).map(|six| value(six) & mask).enumerate())
                .filter(|(_, addr)| (start..start + size).contains(addr))
                .collect();
            let mut found = Vec::new();
            // SAFETY: the vector outlives the scan.
            let words = unsafe { Words::new(Addr::of(words.as_ptr()), length) };
            Sieve::new(Addr(start), size).scan(words, |place, addr| found.push((place, addr.0)));
            assert_eq!(found, expected);
            hits += found.len();
        }
        assert!(hits > 20_000);
    }
}
