//! The command's end of the ledger: a temporary file that lasts as long as the run.

use crate::ledger::{Ledger, MAGIC};
use crate::mailbox::Mailbox;
use memmap2::MmapRaw;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::mem::offset_of;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path, PathBuf};

/// How the file's name begins, by which `pinfold snapshot` finds it among a process's mappings.
pub const LEDGER_PREFIX: &str = "pinfold-run-";

pub struct Totals {
    path: PathBuf,
    mapping: MmapRaw,
}

impl Totals {
    pub fn create() -> io::Result<Self> {
        Self::create_in(&std::env::temp_dir()).or_else(|_| Self::create_in(Path::new("/dev/shm")))
    }

    fn create_in(directory: &Path) -> io::Result<Self> {
        let name = format!("{LEDGER_PREFIX}{:016x}", RandomState::new().hash_one(()));
        let path = path::absolute(directory.join(name))?;
        let mut file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        // Not left sparse: on a full disk the first store would be a SIGBUS in the program.
        let mut contents = MAGIC.to_ne_bytes().to_vec();
        contents.resize(size_of::<Ledger>() + offset_of!(Mailbox, supervisor), 0);
        contents.extend(std::process::id().to_ne_bytes());
        contents.resize(size_of::<Ledger>() + size_of::<Mailbox>(), 0);
        let mapping = file.write_all(&contents).and_then(|()| MmapRaw::map_raw(&file));
        let mapping = mapping.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Totals { path, mapping })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn ledger(&self) -> &Ledger {
        // SAFETY: the mapping is page-aligned and as long as a ledger, which is all atomics.
        unsafe { &*self.mapping.as_ptr().cast() }
    }
}

impl Drop for Totals {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
