//! Replacing a file so that neither a kill nor a loss of power leaves anything but the old one or
//! the new. The contents reach the disk first, then a rename commits them, and then that reaches
//! the disk too.

use super::draft::{Temporary, destination, name_beside};
use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Nothing is left of it when it is dropped. Making and ending one may call `malloc`.
pub struct Replacement {
    /// It has no name where the file system allows, so a process that is killed leaves nothing.
    temporary: Temporary,
    path: PathBuf,
    pub file: File,
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// The only path by which a file with no name can be given one.
fn path_in_proc(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

fn link(file: &File, name: &Path) -> io::Result<()> {
    let (from, to) =
        (CString::new(path_in_proc(file))?, CString::new(name.as_os_str().as_bytes())?);
    let (here, follow) = (libc::AT_FDCWD, libc::AT_SYMLINK_FOLLOW);
    // SAFETY: both paths are terminated.
    match unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), follow) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

impl Replacement {
    /// If `path` is a link, the file that it leads to is replaced. That keeps its permissions.
    pub fn new(path: &Path) -> io::Result<Replacement> {
        let path = destination(path)?;
        let old_mode = fs::metadata(&path).ok().map(|old| old.permissions().mode() & 0o777);
        let mut options = File::options();
        options.write(true).mode(old_mode.unwrap_or(0o666));
        let unnamed = options.clone().custom_flags(libc::O_TMPFILE).open(directory_of(&path));
        let (file, name) = match unnamed {
            Ok(file) if fs::metadata(path_in_proc(&file)).is_ok() => (file, None),
            _ => {
                let name = name_beside(&path);
                (options.create_new(true).open(&name)?, Some(name))
            }
        };
        // This only adds what the umask took, and some file systems have no permissions to set.
        old_mode.inspect(|&mode| _ = file.set_permissions(Permissions::from_mode(mode)));
        Ok(Replacement { temporary: Temporary(name), path, file })
    }

    /// After an error the old file is still there, unless only the last step has failed.
    pub fn commit(mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if self.temporary.0.is_none() {
            let name = name_beside(&self.path);
            link(&self.file, &name)?;
            self.temporary.0 = Some(name);
        }
        self.temporary.0.iter().try_for_each(|name| fs::rename(name, &self.path))?;
        self.temporary.0 = None;
        match File::open(directory_of(&self.path)).and_then(|directory| directory.sync_all()) {
            // A directory that may not be read cannot be flushed, nor can those of some file systems.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::InvalidInput
                ) =>
            {
                Ok(())
            }
            Err(error) => Err(io::Error::other(format!(
                "it is in place, but perhaps not on the disk: {error}"
            ))),
            Ok(()) => Ok(()),
        }
    }
}
