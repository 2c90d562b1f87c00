//! Files that the library writes behind the program's back.
//!
//! These are raw system calls: the C library's wrappers are cancellation points, and a thread must
//! not be cancelled inside the collector. Nothing here allocates.

use libc::{c_int, c_long};
use std::ffi::CStr;
use std::io;
use std::mem;
use std::ptr::NonNull;

/// Above the numbers that programs and shells choose by hand, and below any common limit.
const OUT_OF_THE_WAY: c_int = 240;

#[derive(Clone, Copy)]
pub enum Lock {
    /// Waits for an exclusive holder.
    Shared,
    /// Fails if any other process holds either kind.
    Exclusive,
    Released,
}

/// A copy of a path that still leads to the same file after a `chdir`.
pub struct Path([u8; libc::PATH_MAX as usize]);

impl Path {
    /// `None` if it is too long.
    pub fn new(given: &[u8]) -> Option<Path> {
        let mut bytes = [0; libc::PATH_MAX as usize];
        let mut start = 0;
        if !given.starts_with(b"/") {
            // SAFETY: the kernel writes no more than the buffer holds.
            let length =
                unsafe { libc::syscall(libc::SYS_getcwd, bytes.as_mut_ptr(), bytes.len()) };
            if length > 0 {
                start = length as usize;
                bytes[start - 1] = b'/';
            }
        }
        bytes.get_mut(start..=start + given.len())?[..given.len()].copy_from_slice(given);
        Some(Path(bytes))
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

/// Whether the program has more rights than whoever set its environment, which then names no file.
pub fn is_privileged() -> bool {
    // SAFETY: no preconditions.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// The last part of the name that the program was started under.
pub fn program_name() -> &'static [u8] {
    unsafe extern "C" {
        static program_invocation_short_name: *const libc::c_char;
    }
    // SAFETY: the C library keeps a C string there, an empty one before it has been initialised.
    unsafe { CStr::from_ptr(program_invocation_short_name) }.to_bytes()
}

/// An open regular file. The program may close the descriptor and reuse its number at any time, so
/// [`File::is_intact`] comes before each use.
pub struct File {
    descriptor: c_int,
    identity: (u64, u64),
}

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn status(descriptor: c_int) -> io::Result<libc::stat> {
    // SAFETY: all zeros is a valid `stat`, and the call writes only there.
    unsafe {
        let mut status: libc::stat = mem::zeroed();
        checked(libc::syscall(libc::SYS_fstat, descriptor, &raw mut status)).map(|_| status)
    }
}

fn close(descriptor: c_int) {
    // SAFETY: the call takes no pointer, and callers pass a descriptor of their own.
    unsafe { libc::syscall(libc::SYS_close, descriptor) };
}

impl File {
    /// Opens `path` to read and write. Anything but a regular file gives `InvalidInput`.
    pub fn open(path: &Path, create: bool) -> io::Result<File> {
        let path = path.as_c_str();
        let flags = libc::O_RDWR | libc::O_CLOEXEC | libc::O_NOCTTY | libc::O_NONBLOCK;
        let flags = if create { flags | libc::O_CREAT } else { flags };
        // SAFETY: the path is terminated.
        let low =
            unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, 0o666) };
        let mut file = File { descriptor: checked(low)? as c_int, identity: (0, 0) };
        if let Ok(high) = file.control(libc::F_DUPFD_CLOEXEC, OUT_OF_THE_WAY as usize) {
            close(mem::replace(&mut file.descriptor, high as c_int));
        }
        let status = status(file.descriptor)?;
        file.identity = (status.st_dev, status.st_ino);
        let regular = status.st_mode & libc::S_IFMT == libc::S_IFREG;
        if regular { Ok(file) } else { Err(io::ErrorKind::InvalidInput.into()) }
    }

    pub fn is_intact(&self) -> bool {
        status(self.descriptor).is_ok_and(|now| (now.st_dev, now.st_ino) == self.identity)
    }

    pub fn size(&self) -> io::Result<u64> {
        Ok(status(self.descriptor)?.st_size as u64)
    }

    /// Locks the whole file, in place of any lock that this process has on it. A forked child
    /// inherits none.
    pub fn lock(&self, lock: Lock) -> io::Result<()> {
        let (command, kind) = match lock {
            Lock::Shared => (libc::F_SETLKW, libc::F_RDLCK),
            Lock::Exclusive => (libc::F_SETLK, libc::F_WRLCK),
            Lock::Released => (libc::F_SETLK, libc::F_UNLCK),
        };
        let whole =
            libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        loop {
            match self.control(command, (&raw const whole).expose_provenance()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(drop),
            }
        }
    }

    pub fn truncate(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        checked(unsafe { libc::syscall(libc::SYS_ftruncate, self.descriptor, 0_usize) }).map(drop)
    }

    /// Gives how many bytes it read.
    pub fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (start, size) = (into.as_mut_ptr(), into.len());
        // SAFETY: the buffer is writable.
        let read =
            unsafe { libc::syscall(libc::SYS_pread64, self.descriptor, start, size, offset) };
        Ok(checked(read)? as usize)
    }

    /// Only before [`File::start_appending`], after which the kernel ignores the offset.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (start, size) = (bytes.as_ptr(), bytes.len());
        // SAFETY: the buffer is readable.
        let written =
            unsafe { libc::syscall(libc::SYS_pwrite64, self.descriptor, start, size, offset) };
        whole(written, bytes)
    }

    pub fn start_appending(&self) -> io::Result<()> {
        self.control(libc::F_SETFL, libc::O_APPEND as usize).map(drop)
    }

    /// One write, so that nothing from another process lands inside it.
    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        // SAFETY: the buffer is readable.
        whole(
            unsafe { libc::syscall(libc::SYS_write, self.descriptor, bytes.as_ptr(), bytes.len()) },
            bytes,
        )
    }

    /// Maps the first `size` bytes for the rest of the process's life, shared with other processes.
    pub fn map(&self, size: usize) -> Option<NonNull<u8>> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), size, access, libc::MAP_SHARED, self.descriptor, 0)
        };
        NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
    }

    fn control(&self, command: c_int, argument: usize) -> io::Result<c_long> {
        // SAFETY: each caller passes the argument that its command takes.
        checked(unsafe { libc::syscall(libc::SYS_fcntl, self.descriptor, command, argument) })
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if self.is_intact() {
            close(self.descriptor);
        }
    }
}

/// A regular file takes less than it is given only when there is no room for more.
fn whole(written: c_long, bytes: &[u8]) -> io::Result<()> {
    if checked(written)? as usize == bytes.len() {
        Ok(())
    } else {
        Err(io::ErrorKind::StorageFull.into())
    }
}
