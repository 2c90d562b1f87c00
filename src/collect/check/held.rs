//! Which of the structs that stacks hold may still take plain stores.
//!
//! The collector allows them in all of those (HELD), but the program may count on that only until
//! it first stores the struct anywhere. From then on no stack need hold it at every collection.

use super::plain::{Edge, Graph, Parent};
use crate::collect::roots::Source;
use crate::heap::object::{Header, Object};
use crate::heap::values::ADDRESS;
use crate::os::meta::{Map, Set};
use crate::os::{Slot, WORD};

/// What a plain store into an object means.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PlainStore {
    Allowed,
    /// It seems to have been stored, but by a word that may be stale or be a saved register, or in a
    /// struct that may be new itself.
    Suspect,
    Wrong,
}

pub struct Held {
    /// The collecting thread. It is in a call, so the compiler has put off none of its stores.
    caller: i32,
    by_stacks: Set<Object>,
    by_other_threads: Set<Object>,
    /// Only a call of the library can have stored these.
    surely_stored: Set<Object>,
    stored: Map<Object, PlainStore>,
}

impl Held {
    pub fn new(caller: i32) -> Held {
        let (by_stacks, by_other_threads, surely_stored, stored) = Default::default();
        Held { caller, by_stacks, by_other_threads, surely_stored, stored }
    }

    /// Hears of every edge to a tagged object, those from the roots first.
    pub fn note(&mut self, graph: &Graph, edge: Edge, object: Object) {
        // SAFETY: the word was read there in this pause.
        let word = || unsafe { Slot::new(edge.place) }.load() & ADDRESS & !(WORD - 1);
        let is_exact = || !edge.place.is_null() && word() == object.addr().0;
        let meaning = match edge.parent {
            _ if object.header().has(Header::ARRAY | Header::LEAF) => return,
            Parent::Root(source) if source.is_stack() => {
                self.by_stacks.insert(object);
                if matches!(source, Source::Stack(tid) if tid != self.caller) {
                    self.by_other_threads.insert(object);
                }
                return;
            }
            Parent::Root(Source::Handle) => return self.surely_stored.extend([object]),
            Parent::Root(Source::Precise(_)) => PlainStore::Suspect,
            Parent::Root(Source::Globals(_) | Source::Range) if is_exact() => PlainStore::Suspect,
            Parent::Object(index) if self.by_stacks.contains(&object) => {
                match graph.reached[index].found.tagged() {
                    Some(holder) if holder == object => return,
                    Some(holder) if holder.header().has(Header::ARRAY) => {
                        return self.surely_stored.extend([object]);
                    }
                    Some(holder) if self.by_stacks.contains(&holder) => PlainStore::Suspect,
                    Some(_) => PlainStore::Wrong,
                    None if is_exact() => PlainStore::Suspect,
                    None => return,
                }
            }
            _ => return,
        };
        let known = self.stored.entry(object).or_insert(meaning);
        *known = meaning.max(*known);
    }

    pub fn plain_store_into(&self, object: Object) -> PlainStore {
        match () {
            () if !self.by_stacks.contains(&object) => PlainStore::Wrong,
            () if self.surely_stored.contains(&object) => PlainStore::Wrong,
            () if self.by_other_threads.contains(&object) => PlainStore::Allowed,
            () => self.stored.get(&object).copied().unwrap_or(PlainStore::Allowed),
        }
    }
}
