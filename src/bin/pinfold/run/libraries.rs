//! Finds the shared libraries, and has the loader preload them.
//!
//! They lie beside the command in a build tree, and in a `lib` directory once installed.
//! `cargo install` copies the command alone, so it also carries both, to unpack on first use.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

const BUILT: &str = "libpinfold.so";
/// The full version, so that a library of another release is never taken for ours.
const INSTALLED: &str = concat!("libpinfold.so.", env!("CARGO_PKG_VERSION"));
const MALLOC: &str = "libpinfold_malloc.so";
/// Relative to the prefix.
const LIBRARY_DIRECTORIES: [&str; 3] = ["lib", "lib64", "lib/x86_64-linux-gnu"];

pub fn preload(command: &mut Command, malloc: bool) -> Result<(), String> {
    let (directory, library) = match on_disk(malloc) {
        Some(found) => found,
        None => (unpack()?, INSTALLED),
    };
    let names = if malloc { &[MALLOC, library][..] } else { &[library] };
    let contains = |byte| directory.as_os_str().as_bytes().contains(&byte);
    if contains(b':') {
        return Err(format!("cannot preload from {directory:?}: the loader splits paths at `:`"));
    }
    if contains(b' ') {
        // LD_PRELOAD is split at spaces too, but the search path is not.
        prepend(command, "LD_LIBRARY_PATH", [directory.into()]);
        prepend(command, "LD_PRELOAD", names.iter().map(OsString::from));
    } else {
        prepend(command, "LD_PRELOAD", names.iter().map(|name| directory.join(name).into()));
    }
    Ok(())
}

fn prepend(command: &mut Command, variable: &str, entries: impl IntoIterator<Item = OsString>) {
    let inherited = env::var_os(variable).filter(|value| !value.is_empty());
    let entries: Vec<OsString> = entries.into_iter().chain(inherited).collect();
    command.env(variable, entries.join(OsStr::new(":")));
}

fn on_disk(malloc: bool) -> Option<(PathBuf, &'static str)> {
    let command = env::current_exe().ok()?;
    let beside = command.parent()?;
    let prefix = beside.parent().unwrap_or(beside);
    let installed = LIBRARY_DIRECTORIES.map(|directory| (prefix.join(directory), INSTALLED));
    [(beside.to_owned(), BUILT)].into_iter().chain(installed).find(|(directory, library)| {
        directory.join(library).is_file() && (!malloc || directory.join(MALLOC).is_file())
    })
}

/// Gives the directory that the carried libraries are now in.
fn unpack() -> Result<PathBuf, String> {
    let files = carried().ok_or(format!("cannot find {INSTALLED}; `make install` installs it"))?;
    let mut hasher = DefaultHasher::new();
    files.iter().for_each(|(_, bytes)| hasher.write(bytes));
    let build = format!("{}-{:016x}", env!("CARGO_PKG_VERSION"), hasher.finish());

    // SAFETY: the call takes nothing and cannot fail.
    let user = unsafe { libc::geteuid() };
    let absolute = |variable| env::var_os(variable).map(PathBuf::from).filter(|p| p.is_absolute());
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    let temporary = absolute("TMPDIR").unwrap_or("/tmp".into()).join(format!("pinfold-{user}"));
    let mut failures = Vec::new();
    for root in cache.map(|cache| cache.join("pinfold")).into_iter().chain([temporary]) {
        let directory = root.join(&build);
        match claim(&root, user).and_then(|()| fill(&directory, &files)) {
            Ok(()) => return Ok(directory),
            Err(error) => failures.push(format!("{root:?}: {error}")),
        }
    }
    Err(format!("cannot unpack the library into {}", failures.join(", nor into ")))
}

/// Code is loaded from under `root`, so nobody else may be able to put any there.
fn claim(root: &Path, user: libc::uid_t) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(root)?;
    let (link, directory) = (fs::symlink_metadata(root)?, fs::metadata(root)?);
    if link.uid() != user || directory.uid() != user || directory.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user can write there"));
    }
    Ok(())
}

fn fill(directory: &Path, files: &[(&str, &[u8])]) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    for (name, bytes) in files {
        let path = directory.join(name);
        if !fs::read(&path).is_ok_and(|present| present == *bytes) {
            // Another `pinfold run` may be loading the file this instant.
            let partial = directory.join(format!("{name}.{}", std::process::id()));
            fs::write(&partial, bytes)?;
            fs::rename(&partial, &path)?;
        }
    }
    Ok(())
}

/// The bytes of the file that build.rs names in `$variable`. Cargo links the library before it
/// compiles the command; the assembler reads the file, so `cargo check` does not need it.
#[cfg(all(carries_libraries, not(test)))]
macro_rules! carry {
    ($variable:literal) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: the assembly only takes two addresses, of read-only data that it lays down.
        unsafe {
            std::arch::asm!(
                ".pushsection .rodata.carried, \"a\"",
                concat!("2: .incbin \"", env!($variable), "\""),
                "3: .popsection",
                "lea {start}, [rip + 2b]",
                "lea {end}, [rip + 3b]",
                start = out(reg) start,
                end = out(reg) end,
                options(pure, nomem, nostack, preserves_flags),
            );
            std::slice::from_raw_parts(start, end.addr() - start.addr())
        }
    }};
}

#[inline(never)]
fn carried() -> Option<[(&'static str, &'static [u8]); 2]> {
    #[cfg(all(carries_libraries, not(test)))]
    return Some([(INSTALLED, carry!("BUILT_LIBRARY")), (MALLOC, carry!("BUILT_MALLOC_LIBRARY"))]);
    #[cfg(not(all(carries_libraries, not(test))))]
    None
}
