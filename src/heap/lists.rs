//! The lists of spans that have free slots. A list's lock also covers explicit frees and sweeping
//! in all spans of its sort.

use super::Heap;
use super::block::{BlockId, Scan, Shape, status};
use super::classes::{CLASSES, Class};
use super::kinds::{KINDS, KindId};
use crate::os::sync::{Guard, Mutex, Relaxed};
use std::sync::atomic::AtomicU32;

/// What the objects of a span have in common, beside their class.
#[derive(Clone, Copy)]
pub enum Row {
    Untyped(KindId),
    Tagged { leaf: bool },
}

impl Row {
    const TAGGED: usize = 2;

    fn of(shape: Shape) -> Row {
        match shape.scan() {
            Scan::Tagged => Row::Tagged { leaf: KindId(shape.kind()) == KindId::ATOMIC },
            _ => Row::Untyped(KindId(shape.kind())),
        }
    }

    fn index(self) -> usize {
        match self {
            Row::Tagged { leaf } => leaf.into(),
            Row::Untyped(kind) => Row::TAGGED + kind.index(),
        }
    }
}

#[derive(Default)]
pub(super) struct PartialList {
    lock: Mutex<()>,
    first: AtomicU32,
}

pub(super) struct Partial(&'static [[PartialList; CLASSES]; Row::TAGGED + KINDS]);

impl Default for Partial {
    fn default() -> Partial {
        // SAFETY: an unlocked mutex and an empty list are all zeroes.
        Partial(unsafe { crate::os::meta::leak_zeroed() })
    }
}

impl Partial {
    #[cfg(test)]
    pub(super) fn range(&self) -> std::ops::Range<usize> {
        std::model::range_of(self.0)
    }

    /// The world is stopped.
    pub(super) fn forget_all(&self, kinds: usize) {
        let lists = self.0[..Row::TAGGED + kinds].iter().flatten();
        lists.filter(|list| list.first.get() != 0).for_each(|list| list.first.set(0));
    }
}

/// The list that a span belongs in, locked.
pub(super) struct Locked<'a> {
    partial: &'a PartialList,
    _guard: Guard<'a, ()>,
}

impl Heap {
    pub(super) fn first_listed(&self, row: Row, class: Class) -> Option<BlockId> {
        let first = self.partial.0[row.index()][class.index()].first.get();
        Some(BlockId(first)).filter(|&head| head != BlockId::NONE)
    }

    pub(super) fn lock_list(&self, row: Row, class: Class) -> Locked<'_> {
        let list = &self.partial.0[row.index()][class.index()];
        Locked { partial: list, _guard: list.lock.lock() }
    }

    pub(super) fn lock_list_of(&self, head: BlockId) -> Locked<'_> {
        let class = Class(self.tables.block(head).class.get());
        self.lock_list(Row::of(self.tables.shape(head)), class)
    }

    pub(super) fn link(&self, list: &Locked, head: BlockId) {
        let (block, first) = (self.tables.block(head), list.partial.first.get());
        block.status.set(status::LISTED);
        block.previous.set(0);
        block.next.set(first);
        if first != 0 {
            self.tables.block(BlockId(first)).previous.set(head.0);
        }
        list.partial.first.set(head.0);
    }

    pub(super) fn unlink(&self, list: &Locked, head: BlockId) {
        let block = self.tables.block(head);
        let (previous, next) = (block.previous.get(), block.next.get());
        match previous {
            0 => list.partial.first.set(next),
            _ => self.tables.block(BlockId(previous)).next.set(next),
        }
        if next != 0 {
            self.tables.block(BlockId(next)).previous.set(previous);
        }
        block.status.set(status::FULL);
    }
}
