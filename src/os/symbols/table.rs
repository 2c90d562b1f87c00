//! A loaded file's symbols, for a caller that has stopped the world: no lock, and no `malloc`.

use super::{Contents, symbols};
use crate::os::loader::Module;
use crate::os::{Addr, file};
use std::ffi::CStr;
use std::fs::File;
use std::ops::Range;
use std::os::fd::FromRawFd;

pub struct Symbols<'m> {
    /// The last part of the file's path.
    pub file_name: &'m [u8],
    bias: usize,
    contents: Option<Contents>,
}

fn open(path: &CStr) -> Option<File> {
    let flags = libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK;
    // SAFETY: the path is terminated, and a new descriptor has no other owner.
    unsafe {
        let descriptor = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags);
        (descriptor >= 0).then(|| File::from_raw_fd(descriptor as i32))
    }
}

impl<'m> Symbols<'m> {
    /// A file that cannot be read has none.
    pub fn of(module: &'m Module) -> Symbols<'m> {
        let (path, file) = match module.name() {
            name if name.is_empty() => {
                let file = open(c"/proc/self/exe").or_else(|| open(c"/proc/thread-self/exe"));
                (file::program_name(), file)
            }
            name => (name.to_bytes(), open(name)),
        };
        let start = module.range().start;
        Symbols {
            file_name: path.rsplit(|&byte| byte == b'/').next().unwrap_or_default(),
            bias: start.0.wrapping_sub(module.offset_of(start)),
            contents: file.and_then(|file| Contents::map(&file)),
        }
    }

    /// Visits each function and variable, with the addresses that it covers.
    pub fn each(&self, mut visit: impl FnMut(&CStr, Range<Addr>)) {
        for (name, offset, size) in symbols(self.contents.as_ref().map_or(&[], |it| it.0)) {
            let start = self.bias.wrapping_add(offset);
            visit(name, Addr(start)..Addr(start.saturating_add(size)));
        }
    }
}
