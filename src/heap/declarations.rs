//! Which types a field may hold, where the program has said so.

use super::types::Type;
use crate::os::meta::{List, Map};
use crate::os::sync::{Counter, Mutex, Relaxed};
use std::sync::atomic::AtomicUsize;

#[derive(Default)]
pub struct Declarations {
    /// From a type's index and a field's canonical offset to the indexes of types.
    targets: Mutex<Map<(usize, usize), List<usize>>>,
    version: AtomicUsize,
}

impl Declarations {
    pub fn add<'a>(&self, holder: &Type, offset: usize, targets: impl Iterator<Item = &'a Type>) {
        let mut all = self.targets.lock();
        let known = all.entry((holder.word.index(), offset)).or_default();
        known.extend(targets.map(|target| target.word.index()));
        known.sort_unstable();
        known.dedup();
        self.version.add(1);
    }

    /// Zero until the first declaration; changes with each.
    pub fn version(&self) -> usize {
        self.version.get()
    }

    pub fn allows(&self, holder: &Type, offset: usize, target: &Type) -> bool {
        let all = self.targets.lock();
        let declared = all.get(&(holder.word.index(), holder.canonical(offset)));
        declared.is_none_or(|types| types.binary_search(&target.word.index()).is_ok())
    }

    /// The indexes of the types that `holder` can point at; `None` if it can point at any.
    pub fn successors(&self, holder: &Type) -> Option<List<usize>> {
        let (all, mut found) = (self.targets.lock(), List::default());
        for offset in holder.offsets() {
            found.extend_from_slice(all.get(&(holder.word.index(), offset))?);
        }
        (!holder.is_traced_whole()).then_some(found)
    }
}
