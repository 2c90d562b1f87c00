//! Finds the shared libraries, and has the loader preload them.
//!
//! They lie beside the command in a build tree, and in a `lib` directory once installed.
//! `cargo install` copies the command alone, so it also carries them, to unpack on first use.

use crate::os;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

const BUILT: &str = "libpinfold.so";
/// The full version, so that a library of another release is never taken for ours.
const INSTALLED: &str = concat!("libpinfold.so.", env!("CARGO_PKG_VERSION"));
const MALLOC: &str = "libpinfold_malloc.so";
/// What answers to the name of Boehm's library; see src/libgc/alias.c.
const ALIAS: &str = "as-libgc.so";
const INSTALLED_ALIAS: &str = "pinfold/as-libgc.so";
/// Relative to the prefix.
const LIBRARY_DIRECTORIES: [&str; 3] = ["lib", "lib64", os::MULTIARCH];

/// Where the libraries are.
struct Location {
    directory: PathBuf,
    /// These two are relative to the directory.
    library: &'static str,
    alias: &'static str,
}

impl Location {
    /// In the order in which they are to be preloaded.
    fn files(&self, malloc: bool) -> impl Iterator<Item = PathBuf> {
        let names = malloc.then_some(MALLOC).into_iter().chain([self.library, self.alias]);
        names.map(|name| self.directory.join(name))
    }
}

pub fn preload(command: &mut Command, malloc: bool) -> Result<(), String> {
    let mut location = match on_disk(malloc) {
        Some(found) => found,
        None => Location { directory: unpack()?, library: INSTALLED, alias: ALIAS },
    };
    if !suits_loader(&location.directory) {
        location.directory = link_to(&location.directory)?;
    }
    let inherited = env::var_os("LD_PRELOAD").filter(|value| !value.is_empty());
    let entries: Vec<_> = location.files(malloc).map(OsString::from).chain(inherited).collect();
    command.env("LD_PRELOAD", entries.join(OsStr::new(":")));
    Ok(())
}

/// The loader splits `LD_PRELOAD` at spaces and colons, expands `$LIB`, and knows no quoting.
fn suits_loader(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte))
}

fn on_disk(malloc: bool) -> Option<Location> {
    let command = env::current_exe().ok()?;
    let beside = command.parent()?;
    let prefix = beside.parent().unwrap_or(beside);
    let built = Location { directory: beside.to_owned(), library: BUILT, alias: ALIAS };
    let installed = LIBRARY_DIRECTORIES.map(|directory| Location {
        directory: prefix.join(directory),
        library: INSTALLED,
        alias: INSTALLED_ALIAS,
    });
    [built].into_iter().chain(installed).find(|found| found.files(malloc).all(|f| f.is_file()))
}

/// Gives the directory that the carried libraries are now in.
fn unpack() -> Result<PathBuf, String> {
    let files = carried().ok_or(format!("cannot find {INSTALLED}; `make install` installs it"))?;
    let build = format!("{}-{}", env!("CARGO_PKG_VERSION"), digest(files.map(|(_, bytes)| bytes)));
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    let temporary = absolute("TMPDIR").unwrap_or("/tmp".into()).join(format!("pinfold-{}", user()));
    let roots = cache.map(|cache| cache.join("pinfold")).into_iter().chain([temporary]);
    make_in_first(roots, 0o700, &build, |directory| fill(directory, &files))
        .map_err(|failures| format!("cannot unpack the library into {failures}"))
}

/// Gives another name for `directory`, which suits the loader. A search path would allow spaces,
/// but programs replace that for their children. The link stays, as children may outlive us, and
/// those that become another user can follow it.
fn link_to(directory: &Path) -> Result<PathBuf, String> {
    let temporary =
        absolute("TMPDIR").filter(|path| suits_loader(path) && path != Path::new("/tmp"));
    let parents = temporary.into_iter().chain(["/tmp".into()]);
    let roots = parents.map(|parent| parent.join(format!("pinfold-links-{}", user())));
    let make = |link: &Path| match symlink(directory, link) {
        Err(_) if fs::read_link(link).is_ok_and(|target| target == directory) => Ok(()),
        result => result,
    };
    make_in_first(roots, 0o711, &digest([directory.as_os_str().as_bytes()]), make).map_err(|why| {
        format!("the loader cannot preload from {directory:?}, and no link to it fits in {why}")
    })
}

/// Makes `name` in the first of `roots` that will have it, or says why none would.
fn make_in_first(
    roots: impl Iterator<Item = PathBuf>,
    mode: u32,
    name: &str,
    make: impl Fn(&Path) -> io::Result<()>,
) -> Result<PathBuf, String> {
    let mut failures = Vec::new();
    for root in roots {
        let path = root.join(name);
        match claim(&root, mode).and_then(|()| make(&path)) {
            Ok(()) => return Ok(path),
            Err(error) => failures.push(format!("{root:?}: {error}")),
        }
    }
    Err(failures.join(", nor "))
}

fn digest<const N: usize>(parts: [&[u8]; N]) -> String {
    let mut hasher = DefaultHasher::new();
    parts.iter().for_each(|bytes| hasher.write(bytes));
    format!("{:016x}", hasher.finish())
}

fn absolute(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

fn user() -> libc::uid_t {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// Code is loaded from under `root`, so nobody else may be able to put any there.
fn claim(root: &Path, mode: u32) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(mode).create(root)?;
    let (link, directory) = (fs::symlink_metadata(root)?, fs::metadata(root)?);
    if link.uid() != user() || directory.uid() != user() || directory.mode() & 0o022 != 0 {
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

fn carried() -> Option<[(&'static str, &'static [u8]); 3]> {
    let [library, malloc, alias] = os::carried()?;
    Some([(INSTALLED, library), (MALLOC, malloc), (ALIAS, alias)])
}
