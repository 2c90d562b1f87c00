//! Finds the command's file, and tells whether the loader will preload a library into it.

use std::env;
use std::ffi::{CString, OsStr};
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// As many scripts as the kernel follows to reach a binary.
const INTERPRETER_DEPTH: usize = 4;
/// As much of a `#!` line as the kernel reads.
const HEAD_SIZE: u64 = 256;

/// The file that `execvp` would run, or failing that one that it would refuse.
pub fn find(name: &OsStr) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(name)).filter(|path| !matches!(path.try_exists(), Ok(false)));
    }
    let search = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let files = env::split_paths(&search).map(|dir| dir.join(name)).filter(|path| path.is_file());
    files.min_by_key(|path| !path.metadata().is_ok_and(|file| file.mode() & 0o111 != 0))
}

/// Why the program at `path` will not run on the collector, if that can be seen beforehand.
pub fn obstacle(path: &Path) -> Option<String> {
    let mut path = path.to_owned();
    for _ in 0..=INTERPRETER_DEPTH {
        let metadata = path.metadata().ok().filter(Metadata::is_file)?;
        // A setuid program is often unreadable.
        let file = File::open(&path).ok();
        let mut head = Vec::new();
        if let Some(file) = &file {
            file.take(HEAD_SIZE).read_to_end(&mut head).ok()?;
        }
        if let Some(line) = head.strip_prefix(b"#!") {
            let interpreter = line.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
            path = OsStr::from_bytes(interpreter).into();
            continue;
        }
        let reason = linkage(&path, file, &head).or_else(|| privilege(&path, &metadata))?;
        return Some(format!("{path:?} {reason}"));
    }
    None
}

fn linkage(path: &Path, file: Option<File>, head: &[u8]) -> Option<&'static str> {
    use libc::{Elf64_Ehdr, Elf64_Phdr};
    use std::mem::offset_of;

    let header = head.get(..size_of::<Elf64_Ehdr>()).filter(|h| h.starts_with(b"\x7fELF"))?;
    let number = |offset: usize, size: usize| {
        header[offset..][..size].iter().rev().fold(0, |high, &byte| high << 8 | u64::from(byte))
    };
    let machine = number(offset_of!(Elf64_Ehdr, e_machine), 2);
    if header[libc::EI_CLASS] != libc::ELFCLASS64 || machine != u64::from(crate::os::MACHINE.0) {
        return Some(crate::os::MACHINE.1);
    }
    let count = number(offset_of!(Elf64_Ehdr, e_phnum), 2) as usize;
    let mut segments = vec![0; count * size_of::<Elf64_Phdr>()];
    file?.read_exact_at(&mut segments, number(offset_of!(Elf64_Ehdr, e_phoff), 8)).ok()?;
    let names_loader = segments
        .chunks(size_of::<Elf64_Phdr>())
        .any(|segment| segment.starts_with(&libc::PT_INTERP.to_le_bytes()));
    let is_loader = path.canonicalize().ok()?.file_name()?.as_bytes().starts_with(b"ld-linux");
    (!names_loader && !is_loader)
        .then_some("is statically linked, so pinfold cannot be preloaded into it")
}

/// The loader drops `LD_PRELOAD` for a program that gains rights by being run.
fn privilege(path: &Path, file: &Metadata) -> Option<&'static str> {
    // SAFETY: these calls take nothing and cannot fail.
    let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
    let has = |bits| file.mode() & bits == bits;
    if has(libc::S_ISUID) && file.uid() != user {
        Some("is setuid, so the loader will not preload pinfold into it")
    } else if has(libc::S_ISGID | libc::S_IXGRP) && file.gid() != group {
        Some("is setgid, so the loader will not preload pinfold into it")
    } else if user != 0 && has_capabilities(path) {
        Some("has file capabilities, so the loader will not preload pinfold into it")
    } else if has(libc::S_ISUID) {
        Some("is setuid, so the loader preloads pinfold into it only for you, its owner")
    } else {
        None
    }
}

fn has_capabilities(path: &Path) -> bool {
    let Ok(path) = CString::new(path.as_os_str().as_bytes()) else { return false };
    let name = c"security.capability";
    // SAFETY: both strings are terminated, and a size of zero asks only for the value's length.
    unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), std::ptr::null_mut(), 0) > 0 }
}
