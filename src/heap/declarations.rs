//! Which types a field may hold, where the program has said so.

use super::types::Type;
use crate::os::meta::{List, Map, Set};
use crate::os::sync::{Counter, Mutex, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

#[derive(Default)]
pub struct Declarations {
    /// From a type's index and a field's canonical offset to the indexes of types.
    targets: Mutex<Map<(usize, usize), List<usize>>>,
    /// The same by holder, offset and target.
    known: Mutex<Set<(usize, usize, usize)>>,
    version: AtomicUsize,
    /// A type that was in a partition other than 0 has gained a target since they were made.
    pub outgrown: AtomicBool,
}

impl Declarations {
    pub fn add<'a>(&self, holder: &Type, offset: usize, targets: impl Iterator<Item = &'a Type>) {
        let (mut all, mut known, from) =
            (self.targets.lock(), self.known.lock(), holder.word.index());
        let (fields, pairs) = (all.len(), known.len());
        let targets = targets.map(|target| target.word.index());
        all.entry((from, offset))
            .or_default()
            .extend(targets.filter(|&to| known.insert((from, offset, to))));
        if known.len() > pairs && holder.partition.get() != 0 {
            self.outgrown.set(true);
        }
        self.version.add(all.len() - fields + known.len() - pairs);
    }

    /// Counts the fields and the targets that have been declared.
    pub fn version(&self) -> usize {
        self.version.get()
    }

    /// Whether any of the fields of `holder` has been declared.
    pub fn restricts(&self, holder: &Type) -> bool {
        let all = self.targets.lock();
        holder.offsets().any(|offset| all.contains_key(&(holder.word.index(), offset)))
    }

    pub fn allows(&self, holder: &Type, offset: usize, target: &Type) -> bool {
        let (from, offset) = (holder.word.index(), holder.canonical(offset));
        !self.targets.lock().contains_key(&(from, offset))
            || self.known.lock().contains(&(from, offset, target.word.index()))
    }

    /// Appends the indexes of the types that `holder` can point at. If that is any type, it appends
    /// none and returns false.
    pub fn add_successors(&self, holder: &Type, found: &mut List<usize>) -> bool {
        let (all, before) = (self.targets.lock(), found.len());
        let mut fields = holder.offsets().map(|offset| all.get(&(holder.word.index(), offset)));
        let is_declared = !holder.is_traced_whole()
            && fields.all(|targets| targets.map(|it| found.extend_from_slice(it)).is_some());
        if !is_declared {
            found.truncate(before);
        }
        is_declared
    }
}
