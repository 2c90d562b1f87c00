//! The two verbs about snapshots: asking a running program for one, and reading one.

use crate::ledger::{Ledger, MAGIC};
use crate::mailbox::{LONGEST_PATH, Mailbox};
use crate::report::load;
use crate::run::LEDGER_PREFIX;
use crate::{heap, say};
use memmap2::MmapRaw;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(20);
/// After this long the user is told what the wait is for.
const EXPLAIN_AFTER: Duration = Duration::from_secs(2);

/// What `pinfold heap` prints.
pub fn describe(
    file: &Path,
    of_type: Option<&str>,
    since: Option<&Path>,
) -> Result<String, String> {
    let read = |path| load(path).map_err(|error| format!("cannot read {path:?}: {error}"));
    let ids = |path| heap::ids(&read(path)?).map_err(|reason| format!("{path:?} {reason}"));
    let old = since.map(ids).transpose()?;
    heap::render(&read(file)?, of_type, old.as_deref()).map_err(|it| format!("{file:?} {it}"))
}

/// The ledger that a process has mapped, which marks it as part of a run.
fn ledger_of(process: u32) -> io::Result<Option<PathBuf>> {
    let maps = fs::read(format!("/proc/{process}/maps"))?;
    let paths = maps.split(|&byte| byte == b'\n').filter_map(|line| {
        let path = Path::new(OsStr::from_bytes(&line[line.iter().position(|&it| it == b'/')?..]));
        path.file_name()?.as_bytes().starts_with(LEDGER_PREFIX.as_bytes()).then_some(path)
    });
    Ok(paths.map(Path::to_owned).next())
}

/// The one process of the run that uses the collector.
fn only_user(ledger: &Path, supervisor: u32) -> Result<u32, String> {
    let entries = fs::read_dir("/proc").map_err(|error| format!("cannot read /proc: {error}"))?;
    let processes = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    // Whoever asks has mapped the file too.
    let executable = |process| fs::read_link(format!("/proc/{process}/exe")).ok();
    let own = executable(std::process::id());
    let is_user = |&process: &u32| {
        process != supervisor
            && executable(process) != own
            && ledger_of(process).is_ok_and(|it| it.as_deref() == Some(ledger))
    };
    match &processes.filter(is_user).collect::<Vec<_>>()[..] {
        [] => Err(format!("no process under {supervisor} is using the collector yet")),
        [only] => Ok(*only),
        several => Err(format!("several processes use the collector; give one of {several:?}")),
    }
}

/// Waits for any other asker, and has the mailbox to itself for as long as the file is open.
fn open(ledger: &Path) -> io::Result<(File, MmapRaw)> {
    let file = File::options().read(true).write(true).open(ledger)?;
    // SAFETY: the call takes no pointer.
    if unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let mapping = MmapRaw::map_raw(&file)?;
    // SAFETY: the mapping is page-aligned and begins with a ledger, which is all atomics.
    let magic = || unsafe { &*mapping.as_ptr().cast::<Ledger>() }.magic.load(Relaxed);
    match mapping.len() == size_of::<Ledger>() + size_of::<Mailbox>() && magic() == MAGIC {
        true => Ok((file, mapping)),
        false => Err(io::Error::other("it runs under another version of pinfold")),
    }
}

/// Has `process` write a snapshot, and waits until it has.
pub fn ask(mut process: u32, file: &Path) -> Result<(), String> {
    let path = path::absolute(file).map_err(|error| format!("cannot write {file:?}: {error}"))?;
    if path.as_os_str().len() > LONGEST_PATH {
        return Err(format!("cannot write {file:?}: the path is too long"));
    }
    let refusal = move |error: io::Error| format!("cannot ask process {process}: {error}");
    let ledger = match ledger_of(process) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Err(format!("there is no process {process}"));
        }
        found => found.map_err(refusal)?.ok_or_else(|| {
            format!(
                "process {process} is not using the collector under `pinfold run` without --exec"
            )
        })?,
    };
    let (_lock, mapping) = open(&ledger).map_err(refusal)?;
    // SAFETY: the mapping has a mailbox there, which is all atomics.
    let mailbox: &Mailbox = unsafe { &*mapping.as_ptr().add(size_of::<Ledger>()).cast() };
    if mailbox.supervisor.load(Relaxed) == process {
        process = only_user(&ledger, process)?;
    }

    let ticket = mailbox.ask(process, path.as_os_str().as_bytes());
    let mut explain_at = Some(Instant::now() + EXPLAIN_AFTER);
    loop {
        std::thread::sleep(POLL);
        let is_there = ledger_of(process).is_ok_and(|ledger| ledger.is_some());
        if let Some(outcome) = mailbox.outcome(ticket) {
            return outcome.map_err(|reason| format!("cannot write {file:?}: {reason}"));
        } else if !is_there {
            mailbox.withdraw();
            return Err(format!("process {process} ended before it wrote a snapshot"));
        } else if mailbox.is_waiting() && explain_at.take_if(|at| *at < Instant::now()).is_some() {
            say(format!(
                "waiting for the next collection of process {process}; under \
                 `pinfold run --snapshots` an idle program answers too"
            ));
        }
    }
}
