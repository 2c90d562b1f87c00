//! Telling Valgrind's Memcheck that a word counts as initialised.
//!
//! A stale word that was never initialised can look like a pointer. Memcheck would follow the doubt
//! through the mark bits into the addresses that the allocator returns, and blame the program.

use super::Addr;
use super::cpu::ask_valgrind;

const IS_RUNNING: usize = 0x1001;
const MAKE_DEFINED: usize = 0x4d43_0002;

#[inline(always)]
pub fn is_running() -> bool {
    ask_valgrind([IS_RUNNING, 0, 0, 0, 0, 0]) != 0
}

pub fn make_defined(start: Addr, bytes: usize) {
    ask_valgrind([MAKE_DEFINED, start.0, bytes, 0, 0, 0]);
}

#[cold]
#[inline(never)]
pub fn defined(mut addr: Addr) -> Addr {
    make_defined(Addr::of(&raw mut addr), size_of::<Addr>());
    addr
}
