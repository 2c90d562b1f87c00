//! Writing a file so that its name never leads to a part of it. These are raw system calls, for
//! the reasons that [`file`](super::file) gives. The caller may use the collector's memory.

use super::limits;
use super::meta::List;
use super::print::Text;
use libc::{AT_FDCWD, c_long, syscall};
use std::io::{self, ErrorKind};

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn write_all(descriptor: c_long, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        // SAFETY: the buffer is readable.
        match checked(unsafe { syscall(libc::SYS_write, descriptor, bytes.as_ptr(), bytes.len()) })
        {
            Ok(0) => return Err(ErrorKind::StorageFull.into()),
            Ok(written) => bytes = &bytes[written as usize..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Why a write has failed. The system's own text would be put in a `String`.
pub fn reason(error: &io::Error) -> Text<64> {
    match error.kind() {
        ErrorKind::InvalidInput => Text::new(format_args!("not a regular file")),
        ErrorKind::NotFound => Text::new(format_args!("no such directory")),
        kind => Text::new(format_args!("{kind}")),
    }
}

/// Replaces the regular file at `path`, or leaves it as it is and fails.
pub fn write(path: &[u8], bytes: &[u8]) -> io::Result<()> {
    // The kernel's answer would be a signal that ends the program.
    if limits::resource_limit(libc::RLIMIT_FSIZE).is_some_and(|limit| bytes.len() > limit) {
        return Err(ErrorKind::FileTooLarge.into());
    }
    let suffix = Text::<32>::new(format_args!(".{}.part", std::process::id()));
    let terminated = |end: &[u8]| path.iter().chain(end).chain(&[0]).copied().collect::<List<u8>>();
    let (whole, part) = (terminated(b""), terminated(suffix.as_bytes()));
    let (whole, part) = (whole.as_ptr(), part.as_ptr());
    let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL | libc::O_CLOEXEC;
    // SAFETY: both paths are terminated, all zeroes are a valid `stat`, and the descriptor is ours.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        // A device, or a link such as /dev/stdout, must not be replaced by a file.
        if libc::lstat(whole.cast(), &mut status) == 0
            && status.st_mode & libc::S_IFMT != libc::S_IFREG
        {
            return Err(ErrorKind::InvalidInput.into());
        }
        syscall(libc::SYS_unlinkat, AT_FDCWD, part, 0);
        let descriptor = checked(syscall(libc::SYS_openat, AT_FDCWD, part, flags, 0o666))?;
        let written = write_all(descriptor, bytes);
        let closed = checked(syscall(libc::SYS_close, descriptor));
        let rename = |_| checked(syscall(libc::SYS_renameat2, AT_FDCWD, part, AT_FDCWD, whole, 0));
        let outcome = written.and(closed).and_then(rename);
        outcome.map(drop).inspect_err(|_| _ = syscall(libc::SYS_unlinkat, AT_FDCWD, part, 0))
    }
}
