//! Ruling out many words or bytes at once. Every aarch64 that runs Linux has these instructions.

use crate::os::cpu::GROUP;
use crate::os::{Addr, Words};
use std::arch::aarch64::*;

#[inline(always)]
pub fn can_skip() -> bool {
    true
}

/// Skips whole groups from `from` up to `end` that have no word which, under `mask`, lies less than
/// `size` bytes after `start`.
///
/// # Safety
/// The words can be read.
#[inline]
pub unsafe fn skip(mut from: Addr, end: Addr, mask: usize, start: Addr, size: usize) -> Addr {
    // SAFETY: each group lies within the caller's words.
    unsafe {
        let [mask, start, size] = [mask, start.0, size].map(|word| vdupq_n_u64(word as u64));
        while end - from >= GROUP {
            let mut any = vdupq_n_u64(0);
            for pair in 0..GROUP / 16 {
                let two = vld1q_u64((from + 16 * pair).ptr());
                any = vorrq_u64(any, vcltq_u64(vsubq_u64(vandq_u64(two, mask), start), size));
            }
            if vmaxvq_u32(vreinterpretq_u32_u64(any)) != 0 {
                break;
            }
            from = from + GROUP;
        }
    }
    from
}

/// Always `None`: two words at a time would gain nothing over [`crate::os::cpu::sift`]'s own loop.
///
/// # Safety
/// Nothing is read or written.
#[inline(always)]
pub unsafe fn sift(_: &[Words], _: usize, _: Addr, _: usize, _: *mut usize) -> Option<usize> {
    None
}

/// Sixteen bytes.
#[derive(Clone, Copy)]
pub struct Bytes(uint8x16_t);

impl Bytes {
    /// # Safety
    /// They can be read. If not `whole`, only eight are, and the rest are zero.
    #[inline(always)]
    pub unsafe fn at(at: Addr, whole: bool) -> Bytes {
        // SAFETY: the caller's promise.
        Bytes(unsafe {
            if whole { vld1q_u8(at.ptr()) } else { vcombine_u8(vld1_u8(at.ptr()), vdup_n_u8(0)) }
        })
    }

    #[inline(always)]
    pub fn masked(self, mask: u8) -> Bytes {
        // SAFETY: it touches no memory.
        Bytes(unsafe { vandq_u8(self.0, vdupq_n_u8(mask)) })
    }

    /// A bit for each byte that exceeds `least` by no more than `spread`.
    #[inline(always)]
    pub fn within(self, (least, spread): (u8, u8)) -> u32 {
        // SAFETY: it touches no memory.
        unsafe {
            let hits = vcleq_u8(vsubq_u8(self.0, vdupq_n_u8(least)), vdupq_n_u8(spread));
            // Each byte keeps the bit for its place in its half, so a half's sum has them all.
            let bits = vandq_u8(hits, vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201)));
            u32::from(vaddv_u8(vget_low_u8(bits))) | u32::from(vaddv_u8(vget_high_u8(bits))) << 8
        }
    }
}
