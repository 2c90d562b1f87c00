//! Heap snapshots: `gc_snapshot`, and those that `pinfold snapshot` asks for.

pub mod call;
pub(super) mod mailbox;
pub(super) mod requests;
mod sites;

use super::enter;
use super::inspect::stopped;
use crate::collect::inspect::snapshot;
use crate::os::draft::Draft;
use crate::os::thread::Uncancellable;
use crate::os::{self, stale};
use sites::Sampled;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

/// The calling thread holds none of the collector's locks.
fn write(path: &[u8]) -> io::Result<()> {
    let _uncancellable = Uncancellable::begin();
    let outcome = os::keeping_errno(|| stale::in_own_frame(|| write_draft(path)));
    // TIDY
    enter().1.wipe_deep();
    outcome
}

fn write_draft(path: &[u8]) -> io::Result<()> {
    let draft = Draft::new(OsStr::from_bytes(path).as_ref())?;
    let (edges, strings) = (draft.scratch()?, draft.scratch()?);
    let taken = stopped("gc_snapshot", |pause| {
        let mut sampled = Sampled::new(pause.runtime.world);
        let files = [&draft.file, &edges, &strings];
        let file = snapshot::take(pause, files, &mut |addr, size| sampled.count(addr, size))?;
        io::Result::Ok((file, sampled))
    });
    let (mut file, mut sampled) = taken.ok_or(io::ErrorKind::ResourceBusy)??;
    let (collector, me) = enter();
    collector.take_turn(me, None, |_| sampled.find_names());
    let finished = file.finish(&sampled.tree());
    // The collector's own memory is given back only in a critical section.
    let critical = me.enter();
    drop((file, sampled, critical));
    finished.and_then(|()| draft.publish())
}
