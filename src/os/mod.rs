//! All that knows Linux, the C library or the processor.
//!
//! Invariant NO-MALLOC: a stopped thread may hold any lock, and pinfold may itself be `malloc`.
//! So nothing on a collector path calls `malloc`, stdio or Rust's global allocator. Memory comes
//! from [`meta`], locks from [`sync`], and messages go through [`print`].

pub mod addr;
pub mod asan;
pub mod clib;
pub mod cpu;
pub mod crew;
pub mod draft;
pub mod durable;
pub mod fence;
pub mod file;
pub mod foreign;
pub mod limits;
pub mod loader;
pub mod local;
pub mod locals;
pub mod memory;
pub mod meta;
#[cfg(test)]
pub mod models;
pub mod print;
pub mod pulse;
pub mod resident;
pub mod sanitizer;
pub mod signal;
pub mod space;
pub mod stale;
pub mod stream;
pub mod suspend;
pub mod symbols;
pub mod sync;
pub mod thread;
pub mod tsan;
pub mod unaligned;
pub mod unwind;
pub mod valgrind;
pub mod whole_file;
pub mod written;
pub mod written_mappings;

pub use addr::{Addr, Slot, WORD, Words};

/// Nanoseconds on the monotonic clock.
pub fn now() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid out-parameter.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The calling thread's `errno`.
pub fn errno() -> i32 {
    // SAFETY: it returns the address of the calling thread's own variable.
    unsafe { *libc::__errno_location() }
}

/// Sets the calling thread's `errno`.
pub fn set_errno(value: i32) {
    // SAFETY: as in `errno`.
    unsafe { *libc::__errno_location() = value }
}

/// Runs `work` and hides what its system calls did to `errno` from the program.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    let saved = errno();
    let result = work();
    set_errno(saved);
    result
}

/// Calls `visit` with the name and the value of each environment variable.
pub fn environment(mut visit: impl FnMut(&'static [u8], &'static [u8])) {
    unsafe extern "C" {
        static environ: *const *const libc::c_char;
    }
    // SAFETY: each is null, or a null-terminated array of C strings.
    unsafe {
        let mut entry = if environ.is_null() { clib::initial_environment() } else { environ };
        while !entry.is_null() && !(*entry).is_null() {
            let text = std::ffi::CStr::from_ptr(*entry).to_bytes();
            if let Some(equals) = text.iter().position(|&byte| byte == b'=') {
                visit(&text[..equals], &text[equals + 1..]);
            }
            entry = entry.add(1);
        }
    }
}
