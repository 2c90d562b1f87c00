//! Finding what the root reaches, by the collector's own rules: a weak field keeps nothing, and an
//! ephemeron keeps its value once its key has been found.
//!
//! The children of an object are placed together, and the first of them is scanned next, so a
//! structure lies in few pieces when it is loaded. A walk that is to explain a refusal goes breadth
//! first instead, and remembers how it came to each object.

use super::super::layouts::Role;
use super::edges::{Edges, Fault, Target};
use super::places::Places;
use super::{Error, push};
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::heap::types::{FieldKind, Weakness};
use crate::os::meta::{List, Map, Table};
use crate::os::{Addr, WORD};

pub enum Stop {
    Fault(Fault),
    Failed(Error),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Stop {
        Stop::Fault(fault)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Failed(error)
    }
}

/// A field, by its holder's index among the objects that have been found, and its offset.
type Origin = Option<(usize, Option<usize>)>;

pub struct Walk<'n> {
    edges: Edges<'n>,
    places: Places,
    explains: bool,
    /// The objects that are still to be scanned. A walk that explains keeps the others too.
    found: List<Addr>,
    /// For each of those, the field that led to it.
    origins: List<Origin>,
    /// The field that is being followed.
    at: Origin,
    /// From a key that has not been found to the last entry of `waiting` for it.
    keys: Map<Addr, usize>,
    /// Ephemerons, each with its index, and the entry before it that waits for the same key.
    waiting: List<(Object, usize, Option<usize>)>,
}

impl<'n> Walk<'n> {
    pub fn new(edges: Edges<'n>, explains: bool) -> Walk<'n> {
        let (places, found, origins, keys, waiting) = Default::default();
        Walk { edges, places, explains, found, origins, at: None, keys, waiting }
    }

    pub fn run(&mut self, root: usize) -> Result<(), Stop> {
        let (heap, role) = (self.edges.heap, self.edges.role_of_root(root));
        let addr = self.edges.format.decode(root, role.field());
        if heap.tables.contains(addr) && heap.find_live(addr).is_none() {
            return Err(Fault::Stray(addr).into());
        }
        self.follow(root, role)?;
        let mut reported = List::default();
        for index in 0.. {
            let next =
                if self.explains { self.found.get(index).copied() } else { self.found.pop() };
            let Some(addr) = next else { break };
            let before = self.found.len();
            if let Some(object) = heap.find(addr).and_then(Found::tagged) {
                self.scan(object, index, &mut reported)?;
            }
            let mut next = if self.keys.is_empty() { None } else { self.keys.remove(&addr) };
            while let Some((ephemeron, index, earlier)) = next.map(|entry| self.waiting[entry]) {
                self.follow_value(ephemeron, index)?;
                next = earlier;
            }
            if !self.explains {
                self.found[before..].reverse();
            }
        }
        Ok(())
    }

    fn scan(
        &mut self,
        object: Object,
        index: usize,
        reported: &mut List<(usize, FieldKind)>,
    ) -> Result<(), Stop> {
        let (edges, header) = (self.edges, object.header());
        self.at = Some((index, None));
        if header.has(Header::LEAF) {
            return Ok(());
        }
        if edges.heap.types.of(header).weakness == Some(Weakness::Ephemeron) {
            return self.scan_ephemeron(object, index);
        }
        edges.each(object, reported, |offset, role, word| {
            self.at = Some((index, Some(offset)));
            self.follow(word, role)
        })
    }

    fn scan_ephemeron(&mut self, ephemeron: Object, index: usize) -> Result<(), Stop> {
        self.at = Some((index, Some(0)));
        let role = Role::Weak(ephemeron.header().built_in_field(0), 0);
        match self.edges.target(ephemeron.field(0).load(), role)? {
            Target::Freed => Ok(()),
            Target::Object(key, _) if !self.places.has(self.edges.heap, key) => {
                self.keys.make_room().then_some(()).ok_or(Error::NoMemory)?;
                let earlier = self.keys.insert(key.addr(), self.waiting.len());
                Ok(push(&mut self.waiting, (ephemeron, index, earlier))?)
            }
            _ => self.follow_value(ephemeron, index),
        }
    }

    fn follow_value(&mut self, ephemeron: Object, index: usize) -> Result<(), Stop> {
        self.at = Some((index, Some(WORD)));
        let role = Role::Strong(ephemeron.header().built_in_field(1));
        self.follow(ephemeron.field(WORD).load(), role)
    }

    fn follow(&mut self, word: usize, role: Role) -> Result<(), Stop> {
        let heap = self.edges.heap;
        let Target::Object(found, _) = self.edges.target(word, role)? else { return Ok(()) };
        if matches!(role, Role::Weak(..)) || self.places.has(heap, found) {
            return Ok(());
        }
        self.edges.admit(found)?;
        self.places.add(heap, found)?;
        if self.explains {
            push(&mut self.origins, self.at)?;
        }
        Ok(push(&mut self.found, found.addr())?)
    }

    pub fn into_places(self) -> Places {
        self.places
    }

    /// The objects from the root to the fault that ended a walk that explains, each with the offset
    /// of the field that leads on.
    pub fn into_path(self) -> Result<List<(Object, Option<usize>)>, Error> {
        let mut path = List::default();
        for (index, offset) in std::iter::successors(self.at, |&(index, _)| self.origins[index]) {
            push(&mut path, (self.edges.heap.tables.object(self.found[index]), offset))?;
        }
        path.reverse();
        Ok(path)
    }
}
