//! Standard error, kept for a report at exit: many programs close it in an `atexit` handler.

use std::mem::zeroed;

/// High, to stay out of the way of programs that pick their own numbers.
const LOWEST: i32 = 900;

pub struct SavedStderr {
    descriptor: i32,
    identity: Option<(u64, u64)>,
}

fn identity(descriptor: i32) -> Option<(u64, u64)> {
    // SAFETY: plain data, filled in by the kernel.
    unsafe {
        let mut status: libc::stat = zeroed();
        (libc::fstat(descriptor, &mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

impl SavedStderr {
    pub fn new() -> SavedStderr {
        // SAFETY: no memory is involved.
        let descriptor = unsafe { libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, LOWEST) };
        SavedStderr { descriptor, identity: identity(descriptor) }
    }

    /// Uses the present standard error if the program has closed the copy, or reused its number.
    pub fn write(&self, bytes: &[u8]) {
        let intact = self.identity.is_some() && identity(self.descriptor) == self.identity;
        let descriptor = if intact { self.descriptor } else { libc::STDERR_FILENO };
        // SAFETY: the kernel reads only the slice.
        unsafe { libc::write(descriptor, bytes.as_ptr().cast(), bytes.len()) };
    }
}
