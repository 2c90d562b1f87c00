//! A file that gets its name only once it is whole.

use super::{limits, thread};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path, PathBuf};

/// It is removed when it is dropped. Making and ending one may call `malloc`.
pub struct Draft {
    /// Its name so far.
    temporary: Temporary,
    path: PathBuf,
    pub file: File,
}

pub(super) struct Temporary(pub Option<PathBuf>);

impl Drop for Temporary {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

/// A name for a file that is not whole yet.
pub(super) fn name_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".pinfold-{}-{:x}.part", thread::id(), super::now()))
}

/// The file that `path` leads to, which must be a regular one if it exists.
pub(super) fn destination(path: &Path) -> io::Result<PathBuf> {
    let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
    match fs::metadata(&path).is_ok_and(|file| !file.is_file()) {
        true => Err(io::Error::other("it is not a regular file")),
        false => Ok(path),
    }
}

/// A new file beside `path`, which only its owner can read.
fn create_beside(path: &Path) -> io::Result<(Temporary, File)> {
    let name = name_beside(path);
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&name)?;
    Ok((Temporary(Some(name)), file))
}

impl Draft {
    /// If `path` is a link, the file that it leads to is replaced.
    pub fn new(path: &Path) -> io::Result<Draft> {
        let path = destination(path)?;
        let (temporary, file) = create_beside(&path)?;
        Ok(Draft { temporary, path, file })
    }

    /// A file on the same disk that has no name.
    pub fn scratch(&self) -> io::Result<File> {
        create_beside(&self.path).map(|(_, file)| file)
    }

    pub fn publish(self) -> io::Result<()> {
        let Draft { mut temporary, path, file } = self;
        // A network's file system may say only now that it is full.
        // SAFETY: the descriptor is ours.
        if unsafe { libc::close(file.into_raw_fd()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        temporary.0.iter().try_for_each(|name| fs::rename(name, &path))?;
        temporary.0 = None;
        Ok(())
    }
}

/// Writes all of `bytes` by raw system calls, which no wrapper with a lock can be in the way of.
/// At the process's limit on files it gives an error, where the kernel would send a fatal signal.
pub fn write_at(file: &File, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
    let limit = limits::resource_limit(libc::RLIMIT_FSIZE);
    if limit.is_some_and(|limit| offset as usize + bytes.len() > limit) {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    while !bytes.is_empty() {
        let (descriptor, start, size) = (file.as_raw_fd(), bytes.as_ptr(), bytes.len());
        // SAFETY: the buffer is readable.
        match unsafe { libc::syscall(libc::SYS_pwrite64, descriptor, start, size, offset) } {
            0 => return Err(ErrorKind::StorageFull.into()),
            ..0 if super::errno() == libc::EINTR => {}
            ..0 => return Err(io::Error::last_os_error()),
            done => (offset, bytes) = (offset + done as u64, &bytes[done as usize..]),
        }
    }
    Ok(())
}
