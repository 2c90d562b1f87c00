//! Ruling out many words or bytes at once.

use crate::os::cpu::GROUP;
use crate::os::{Addr, Words};
use std::arch::x86_64::*;

#[inline(always)]
pub fn can_skip() -> bool {
    is_x86_feature_detected!("avx2")
}

/// Skips whole groups from `from` up to `end` that have no word which, under `mask`, lies less than
/// `size` bytes after `start`.
///
/// # Safety
/// The words can be read, and [`can_skip`] is true.
#[inline]
#[target_feature(enable = "avx2")]
pub unsafe fn skip(mut from: Addr, end: Addr, mask: usize, start: Addr, size: usize) -> Addr {
    // There is only a signed comparison, so both sides are offset by half the range.
    let [mask, start, size] =
        [mask, start.0 ^ 1 << 63, size ^ 1 << 63].map(|word| _mm256_set1_epi64x(word as i64));
    while end - from >= GROUP {
        let mut any = _mm256_setzero_si256();
        for quarter in 0..4 {
            // SAFETY: the group lies within the caller's words.
            let four = unsafe { _mm256_loadu_si256(from.ptr::<__m256i>().add(quarter)) };
            let offsets = _mm256_sub_epi64(_mm256_and_si256(four, mask), start);
            any = _mm256_or_si256(any, _mm256_cmpgt_epi64(size, offsets));
        }
        if _mm256_testz_si256(any, any) == 0 {
            break;
        }
        from = from + GROUP;
    }
    from
}

/// For each set of four lanes, the order of their halves that puts those first.
static PACKED: [[u32; 8]; 16] = {
    let (mut table, mut set) = ([[0; 8]; 16], 0);
    while set < 16 {
        let (mut lane, mut count) = (0, 0);
        while lane < 4 {
            (table[set][2 * count], table[set][2 * count + 1]) = (2 * lane, 2 * lane + 1);
            (lane, count) = (lane + 1, count + (set >> lane & 1));
        }
        set += 1;
    }
    table
};

/// As [`crate::os::cpu::sift`]; `None` if the processor has no instructions for it.
///
/// # Safety
/// `out` has room for four more than all the words.
#[inline]
pub unsafe fn sift(
    pieces: &[Words],
    mask: usize,
    start: Addr,
    size: usize,
    out: *mut usize,
) -> Option<usize> {
    #[target_feature(enable = "avx2,popcnt")]
    unsafe fn with_avx2(pieces: &[Words], bounds: [usize; 3], out: *mut usize) -> usize {
        let [mask, start, size] = bounds.map(|word| _mm256_set1_epi64x(word as i64));
        let (half, lanes) = (_mm256_set1_epi64x(i64::MIN), _mm256_setr_epi64x(0, 8, 16, 24));
        let (size, mut count) = (_mm256_xor_si256(size, half), 0);
        for piece in pieces {
            let mut at = piece.start();
            while at < piece.end() {
                let present =
                    _mm256_cmpgt_epi64(_mm256_set1_epi64x((piece.end() - at) as i64), lanes);
                // SAFETY: only the piece's words are read. A running program may be writing them,
                // and each aligned word is read whole. The others are zero, which is out of range.
                unsafe {
                    let four = _mm256_maskload_epi64(at.ptr(), present);
                    let offsets = _mm256_sub_epi64(_mm256_and_si256(four, mask), start);
                    let inside = _mm256_cmpgt_epi64(size, _mm256_xor_si256(offsets, half));
                    let set = _mm256_movemask_pd(_mm256_castsi256_pd(inside)) as usize;
                    let order = _mm256_loadu_si256(PACKED[set & 15].as_ptr().cast());
                    let packed = _mm256_permutevar8x32_epi32(offsets, order);
                    _mm256_storeu_si256(out.add(count).cast(), packed);
                    count += set.count_ones() as usize;
                }
                at = at + 32;
            }
        }
        count
    }
    // SAFETY: the processor has the instructions, and the caller has promised the room.
    can_skip().then(|| unsafe { with_avx2(pieces, [mask, start.0, size], out) })
}

/// Sixteen bytes.
#[derive(Clone, Copy)]
pub struct Bytes(__m128i);

impl Bytes {
    /// # Safety
    /// They can be read. If not `whole`, only eight are, and the rest are zero.
    #[inline(always)]
    pub unsafe fn at(at: Addr, whole: bool) -> Bytes {
        // SAFETY: the caller's promise.
        Bytes(unsafe { if whole { _mm_loadu_si128(at.ptr()) } else { _mm_loadl_epi64(at.ptr()) } })
    }

    #[inline(always)]
    pub fn masked(self, mask: u8) -> Bytes {
        // SAFETY: every x86-64 has these instructions.
        Bytes(unsafe { _mm_and_si128(self.0, _mm_set1_epi8(mask as i8)) })
    }

    /// A bit for each byte that exceeds `least` by no more than `spread`.
    #[inline(always)]
    pub fn within(self, (least, spread): (u8, u8)) -> u32 {
        // SAFETY: every x86-64 has these instructions.
        unsafe {
            let excess = _mm_sub_epi8(self.0, _mm_set1_epi8(least as i8));
            let capped = _mm_min_epu8(excess, _mm_set1_epi8(spread as i8));
            _mm_movemask_epi8(_mm_cmpeq_epi8(excess, capped)) as u32
        }
    }
}
