//! The trace's file, which several threads and several processes add to.
//!
//! The file is `[`, a header, and then events that each begin with a comma, so it is a trace after
//! every write. Each writing process holds a shared lock on it. One that can get the exclusive lock
//! is alone: on arriving it may start the file afresh, and on leaving it closes the array.

use crate::os::file::{File, Lock, Path};
use crate::os::print::{Escaped, say};
use std::io::{self, ErrorKind};

const HEADER: &[u8] = br#"[{"name":"pinfold_trace","ph":"M","pid":0,"tid":0,"args":{"version":1}}"#;
const END: &[u8] = b"\n]\n";

pub struct TraceFile {
    path: Path,
    state: State,
}

enum State {
    /// Not yet opened, and what is there is an earlier run's.
    Stale,
    Closed,
    Open(File),
    Failed,
}

impl TraceFile {
    pub fn new(path: Path, replace: bool) -> Self {
        TraceFile { path, state: if replace { State::Stale } else { State::Closed } }
    }

    /// `events` are whole. The first failure is reported, and ends the trace.
    pub fn append(&mut self, events: &[u8]) {
        if let Err(error) = self.try_append(events) {
            let path = Escaped(self.path.as_c_str().to_bytes());
            // The kind, because the system's own text would be put in a `String`.
            match error.kind() {
                ErrorKind::InvalidInput => say!("PINFOLD_TRACE={path} is not a regular file"),
                kind => say!("cannot write PINFOLD_TRACE={path}: {kind}"),
            }
            self.state = State::Failed;
        }
    }

    /// A forked child must take a lock of its own.
    pub fn reopen(&mut self) {
        if let State::Open(_) = self.state {
            self.state = State::Closed;
        }
    }

    /// Ends the array if no other process is writing. A later event opens it again.
    pub fn close(&mut self) {
        if let State::Open(file) = &self.state
            && file.is_intact()
            // Of two that leave together, the later must not find the other still there.
            && file.lock(Lock::Released).and_then(|()| file.lock(Lock::Exclusive)).is_ok()
            && let Ok(None) = end_of(file)
        {
            // The bracket is optional.
            let _ = file.append(END);
        }
        self.reopen();
    }

    fn try_append(&mut self, events: &[u8]) -> io::Result<()> {
        match &self.state {
            State::Failed => Ok(()),
            State::Open(file) if file.is_intact() => file.append(events),
            state => {
                let replace = matches!(state, State::Stale);
                // First, because the new descriptor may get the old one's number.
                self.state = State::Closed;
                let file = open(&self.path, replace)?;
                file.append(events)?;
                self.state = State::Open(file);
                Ok(())
            }
        }
    }
}

/// Where the array was closed, if it was.
fn end_of(file: &File) -> io::Result<Option<u64>> {
    let (end, mut last) = (file.size()?.saturating_sub(END.len() as u64), [0; END.len()]);
    file.read_at(end, &mut last)?;
    Ok((last == END).then_some(end))
}

fn open(path: &Path, replace: bool) -> io::Result<File> {
    let file = File::open(path, true)?;
    let alone = file.lock(Lock::Exclusive).is_ok();
    // A file system without locks leaves the events whole, and the array open.
    let lockless = !alone && file.lock(Lock::Shared).is_err();
    if replace && (alone || lockless) {
        file.truncate()?;
    }
    // Two processes may do these at once: they write the same bytes to the same place.
    if file.size()? == 0 {
        file.write_at(0, HEADER)?;
    } else if let Some(end) = end_of(&file)? {
        file.write_at(end, &[b' '; END.len()])?;
    }
    if alone {
        file.lock(Lock::Shared)?;
    }
    file.start_appending()?;
    Ok(file)
}
