//! Saving, in one pause. A [`walk`] finds the objects and gives each its place in the file, and then
//! they are written in that order ([`write`]). Both depend on nothing but the graph, so the same
//! graph gives the same bytes wherever its objects lie. All lists are in the collector's own memory
//! (NO-MALLOC).

mod edges;
mod output;
mod places;
mod trail;
mod walk;
mod write;

use crate::collect::cycle::Pause;
use crate::os::Addr;
use crate::os::meta::{List, Table};
use edges::Edges;
use std::fs::File;
use std::io;
use walk::{Stop, Walk};

pub use trail::Reason;

pub enum Error {
    Refused,
    NoMemory,
    TooLarge,
    /// A trace callback has given the writer another answer than it gave the walk.
    Unsteady,
    Io(io::Error),
}

fn push<T>(list: &mut List<T>, item: T) -> Result<(), Error> {
    list.make_room().then(|| list.push(item)).ok_or(Error::NoMemory)
}

/// Writes all that `root` reaches to `file`, which is empty. A refusal leaves its `reason`.
pub fn save(pause: &mut Pause, root: Addr, file: &File, reason: &mut Reason) -> Result<(), Error> {
    let heap = pause.heap();
    // What the program has freed must look free (DANGLING).
    for parked in pause.stopped.threads() {
        match parked.is_stopper {
            true => parked.own.claims.give_back(heap, parked.thread.caches),
            false => parked.own.claims.flush_freed(heap, parked.thread.caches),
        }
    }
    let names = pause.runtime.image_names.by_address().ok_or(Error::NoMemory)?;
    let edges = Edges::new(heap, &names);
    let mut walk = Walk::new(edges, false);
    let mut outcome = walk.run(root.0);
    if let Err(Stop::Fault(_)) = outcome {
        // Only now is a shortest path worth its memory.
        walk = Walk::new(edges, true);
        outcome = walk.run(root.0);
    }
    match outcome {
        Ok(()) => {
            write::write(edges, walk.into_places(), root.0, file, pause.runtime.world.checking)
        }
        Err(Stop::Failed(error)) => Err(error),
        Err(Stop::Fault(fault)) => {
            trail::explain(heap, fault, &walk.into_path()?, reason);
            Err(Error::Refused)
        }
    }
}
