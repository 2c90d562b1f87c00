//! What differs between C libraries. Each has a folder here. Its `wrappers.c` has what
//! `os/wrappers/real.h` asks for, and its module these items:
//!
//! | item | is |
//! |---|---|
//! | `private` | its own structures, if it has [`Private`] ones that are worth reading |
//! | `initial_stack_top`, `initial_environment` | what the kernel gave the process |
//! | `ATTRIBUTES_NEED_MALLOC` | whether asking for a thread's stack calls `malloc` |
//! | `each_module`, `Listing`, `is_listed` | a list of the modules that can be read while threads are stopped |
//! | `before_fork`, `after_fork_in_parent`, `after_fork_in_child` | what it takes to go on listing them |
//! | `unless_forking` | runs what needs a lock that a `fork` may hold while it waits for a collection |
//! | `FORK_BLOCKS_SIGNALS` | whether it waits with all of the program's signals blocked |
//! | `check_link` | ends a program that was linked so that its threads would go unseen |
//! | `KEYS` | how many keys `pthread_key_create` can give |
//! | `SPARE_ROOM` | the bytes beside a thread's fixed thread-locals for modules loaded later; with none, `dlopen` refuses the initial-exec model |
//! | `FREES_TABLES` | whether a thread's table of thread-local blocks is freed when it grows |
//! | `RECYCLES_THREADS` | whether a thread may run on after its destructors, with new thread-locals |
//! | `CANCEL_SIGNAL` | the signal of `pthread_cancel` |
//! | `DEEPLY_BOUND` | its soname, if a plug-in can bind to it past a preloaded library; else empty |
//!
//! The rest of `os` uses only what POSIX, ELF and the kernel lay down. That is *the public way*,
//! and it serves wherever `private` gives `None`.

#[cfg_attr(target_env = "gnu", path = "glibc/mod.rs")]
#[cfg_attr(target_env = "musl", path = "musl/mod.rs")]
mod library;

pub use library::*;

use std::ops::Range;
use std::sync::atomic::AtomicU32;

/// A C library's own structures. Offsets are from a thread's thread pointer.
#[derive(Clone)]
pub struct Private {
    /// The thread-locals that have a fixed place, the spare room, and the control block.
    pub fixed: Range<isize>,
    /// Where the table of thread-local blocks is pointed at. An entry is two words: the block, and
    /// what `malloc` returned for it. Entry -1 has the table's length.
    pub table: isize,
    /// Pointers to the blocks of keys' values that lie outside the control block.
    pub key_blocks: Range<isize>,
    pub key_block_bytes: usize,
    /// The thread's result, and its id in the kernel.
    pub result: isize,
    pub id: isize,
    /// The process ends when this falls to zero.
    pub thread_count: &'static AtomicU32,
}
