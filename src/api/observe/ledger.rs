//! Totals of all the processes under one `pinfold run`, and the summary that is printed from them.
//!
//! The command makes a small file and names it in the environment. Every process that uses the
//! collector maps it and adds to it after each collection, so the totals survive a crash, `_exit`
//! and closed descriptors. The command shares this file, and nothing in it allocates.

use super::units::{Count, Nanoseconds, Size};
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The environment variable that names the file.
pub const VARIABLE: &str = "PINFOLD_RUN";
/// The file's first word. It changes whenever [`Ledger`] does.
pub const MAGIC: u64 = u64::from_le_bytes(*b"pinfold1");

#[derive(Default)]
#[repr(C)]
pub struct Ledger {
    pub magic: AtomicU64,
    pub processes: AtomicU64,
    pub longest_pause_ns: AtomicU64,
    pub peak_resident_bytes: AtomicU64,
    pub sums: Sums<AtomicU64>,
}

/// All, minor, major and private collections; nanoseconds paused; bytes allocated and copied.
pub type Sums<T> = [T; 7];

/// The lines that `--stats` prints.
impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [all, minor, major, private, paused, allocated, copied] =
            self.sums.each_ref().map(|sum| sum.load(Relaxed));
        let longest = Nanoseconds(self.longest_pause_ns.load(Relaxed));
        let peak = Size(self.peak_resident_bytes.load(Relaxed));
        let processes = self.processes.load(Relaxed);
        if processes > 1 {
            writeln!(f, "processes    {}", Count(processes))?;
        }
        write!(f, "collections  {}", Count(all))?;
        write!(f, " ({} minor, {} major", Count(minor), Count(major))?;
        let others = all.saturating_sub(minor).saturating_sub(major).saturating_sub(private);
        for (count, kind) in [(private, "private"), (others, "of partitions")] {
            if count > 0 {
                write!(f, ", {} {kind}", Count(count))?;
            }
        }
        writeln!(f, ")")?;
        writeln!(f, "paused       {} (longest {longest})", Nanoseconds(paused))?;
        writeln!(f, "allocated    {} ({} copied)", Size(allocated), Size(copied))?;
        writeln!(f, "peak heap    {peak} resident")
    }
}
