//! Telling Valgrind's Memcheck that a word counts as initialised.
//!
//! A stale word that was never initialised can look like a pointer. Memcheck would follow the doubt
//! through the mark bits into the addresses that the allocator returns, and blame the program.

use super::Addr;
use std::arch::asm;

const IS_RUNNING: usize = 0x1001;
const MAKE_DEFINED: usize = 0x4d43_0002;

/// Valgrind recognises these instructions. On a real processor they do nothing and give 0.
#[inline(always)]
fn request(words: [usize; 6]) -> usize {
    let mut result = 0;
    // SAFETY: the rotations add up to two whole turns, and Valgrind only reads the words.
    unsafe {
        asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") words.as_ptr(), inout("rdx") result, options(nostack),
        )
    };
    result
}

#[inline(always)]
pub fn is_running() -> bool {
    request([IS_RUNNING, 0, 0, 0, 0, 0]) != 0
}

pub fn make_defined(start: Addr, bytes: usize) {
    request([MAKE_DEFINED, start.0, bytes, 0, 0, 0]);
}

#[cold]
#[inline(never)]
pub fn defined(mut addr: Addr) -> Addr {
    make_defined(Addr::of(&raw mut addr), size_of::<Addr>());
    addr
}
