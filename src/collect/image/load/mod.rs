//! Loading, while the program runs. Nothing in the file is trusted, whatever its checksums say.
//!
//! 1. The [`tables`] are read, and their types and names are matched with the program's.
//! 2. A [`plan`] says which blocks the objects need, and the caller has them claimed.
//! 3. The objects are read straight into those blocks ([`input`]), a piece at a time, and each piece
//!    is checked and relocated while it is in the cache ([`relocate`], by [`references`]).
//! 4. The few objects that can be judged only by looking at others get a [`second`] pass.
//! 5. The heap adopts the blocks. Until then it has not seen them, and a failure gives them back.
//!
//! The lists here are `malloc`'s, so none grows in a critical section. They hold offsets into the
//! heap, never addresses, which would outlast the call (TIDY).

mod input;
mod plan;
mod references;
mod relocate;
mod second;
mod tables;

use super::format::Head;
use crate::collect::Runtime;
use crate::mutator::Need;
use crate::mutator::thread::{Critical, Me};
use crate::os::{Addr, cpu};
use input::Input;
use plan::{Plan, Staging};
use references::References;
use relocate::Relocation;
use std::fs::File;
use std::io;
use tables::Tables;

pub use second::on_trial;

pub type Attempt<'a> = &'a dyn Fn(&mut Critical) -> Result<(), Need>;

pub enum Error {
    Io(io::Error),
    /// The file is no image, or not one for this program, for this reason.
    Unfit(String),
    /// Its checksums are right and its contents are not.
    Malformed(&'static str),
    /// In the heap, for so many bytes, and what refused them.
    NoRoom(usize, Need),
    /// For the loader's own lists.
    NoMemory,
}

impl From<&'static str> for Error {
    fn from(what: &'static str) -> Error {
        Error::Malformed(what)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        Error::Io(error)
    }
}

fn with_room<T>(count: usize) -> Result<Vec<T>, Error> {
    let mut list = Vec::new();
    list.try_reserve_exact(count).map(|()| list).map_err(|_| Error::NoMemory)
}

fn push<T>(list: &mut Vec<T>, item: T) -> Result<(), Error> {
    list.try_reserve(1).map(|()| list.push(item)).map_err(|_| Error::NoMemory)
}

/// What loading needs of the policy.
pub trait Room {
    /// Does what is due before the heap grows by `bytes`. Fails if it could never hold them.
    fn expect(&self, bytes: usize) -> Result<(), Need>;

    /// Tries `attempt`, which takes `bytes`, and collects until it succeeds or all has been tried.
    fn claim(&self, bytes: usize, attempt: Attempt) -> Result<(), Need>;

    /// The heap has gained `bytes` of objects.
    fn note_adopted(&self, bytes: usize);
}

/// Returns the root.
pub fn load(runtime: &Runtime, me: Me, file: &File, room: &dyn Room) -> Result<Addr, Error> {
    let head: Head = input::read_head(file)?;
    let words = input::read_tables(file, &head)?;
    let tables = Tables::parse(runtime, me, &head, &words)?;
    let plan = Plan::new(&head, &tables)?;
    let staging = Staging::claim(me, &plan, room)?;

    let references = References::new(runtime.heap(), &tables, &staging);
    let mut relocation = Relocation::new(me, &references)?;
    let mut input = Input::new(file, &head)?;
    let relocated = relocation.run(&mut input, head.page_bytes);
    // Wrong contents are far more often damage than design, so that is the cause to name.
    if matches!(relocated, Ok(()) | Err(Error::Malformed(_))) {
        input.verify()?;
    }
    relocated?;
    second::pass(me, &references, &relocation.deferred)?;
    let (root, used) = (references.root()?, std::mem::take(&mut relocation.used));
    let hashes = references.hashes()?;

    let (heap, bytes) = (runtime.heap(), used.iter().sum::<usize>() + plan.slot_bytes());
    let adopt = |critical: &mut Critical| {
        let (origin, region) = (heap.tables.memory.start(), critical.own.region);
        let hashes = hashes.iter().map(|&(offset, hash)| (origin + offset, hash));
        heap.regions.grant(region, bytes, bytes).ok_or(Need::Region)?;
        let adopt = || staging.adopt(critical, tables.starts, &used);
        if !heap.give_hashes(staging.loose_objects(heap), hashes, adopt) {
            heap.regions.recount(region, bytes, 0);
            return Err(Need::Memory);
        }
        critical.hand_out(root);
        Ok(())
    };
    // From the moment that a collection can see the objects, a stack must hold their root.
    let root = cpu::materialize(root);
    room.claim(bytes, &adopt).map_err(|need| Error::NoRoom(bytes, need))?;
    room.note_adopted(bytes);
    Ok(cpu::materialize(root))
}
