//! Kinds of untyped objects: how they are scanned, and which pointers keep them alive.

use super::block::Scan;
use crate::os::sync::{Mutex, Relaxed};
use crate::os::{Addr, Words};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

pub const KINDS: usize = 32;
/// Displacements from here up cannot be registered.
pub const DISPLACEMENTS: usize = 4096;

/// What a custom scan, or a hook that knows of more roots, reports ambiguous pointers to.
pub trait Marker {
    /// A word as it might be found in an object.
    fn mark(&mut self, word: usize);

    /// Memory that is read before the call returns.
    fn scan(&mut self, words: Words) {
        words.slots().for_each(|slot| self.mark(slot.load()));
    }

    /// The same for a stack, in which every interior pointer counts.
    fn scan_stack(&mut self, words: Words) {
        self.scan(words);
    }
}

/// Reports the pointers in one object. It runs with the world stopped, on any of the collector's
/// threads, perhaps several times, and perhaps on an object that is dead or still zero.
pub type CustomScan = fn(kind: KindId, object: Words, marker: &mut dyn Marker);

#[derive(Clone, Copy)]
pub struct Kind {
    /// Any but `Tagged`.
    pub scan: Scan,
    pub custom: Option<CustomScan>,
    /// The custom scan reads memory outside the object, so no written page announces a change.
    pub external: bool,
    pub zeroed: bool,
    /// Its objects are roots, and only an explicit free ends them.
    pub uncollectable: bool,
    /// Outside stacks, only a pointer to the start or at a registered displacement counts.
    pub base_only: bool,
    /// A stack word just past the end counts. Needless where the interface pads its objects.
    pub past_end: bool,
    /// Its objects go into the thread's current region, and not always into the default one.
    pub regional: bool,
}

impl Kind {
    pub const WORDS: Kind = Kind {
        scan: Scan::Words,
        custom: None,
        external: false,
        zeroed: true,
        uncollectable: false,
        base_only: false,
        past_end: true,
        regional: true,
    };
    pub const ATOMIC: Kind = Kind { scan: Scan::Nothing, zeroed: false, ..Kind::WORDS };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KindId(pub u8);

impl KindId {
    /// `gc_alloc`, and the large tagged objects that have fields.
    pub const WORDS: KindId = KindId(0);
    /// `gc_alloc_atomic`, and those that have none.
    pub const ATOMIC: KindId = KindId(1);

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % KINDS
    }
}

pub struct Kinds {
    table: [OnceLock<Kind>; KINDS],
    defining: Mutex<()>,
    displacements: [AtomicU64; DISPLACEMENTS / 64],
}

impl Default for Kinds {
    fn default() -> Kinds {
        let kinds = Kinds {
            table: Default::default(),
            defining: Mutex::new(()),
            displacements: [const { AtomicU64::new(0) }; DISPLACEMENTS / 64],
        };
        kinds.define(Kind::WORDS);
        kinds.define(Kind::ATOMIC);
        kinds.add_displacement(0);
        kinds
    }
}

impl Kinds {
    /// `None` if there are too many.
    pub fn define(&self, kind: Kind) -> Option<KindId> {
        let _defining = self.defining.lock();
        let index = self.table.iter().position(|entry| entry.set(kind).is_ok())?;
        Some(KindId(index as u8))
    }

    #[inline]
    pub fn get(&self, id: KindId) -> &Kind {
        self.table[id.index()].get().unwrap_or(&Kind::WORDS)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Kind> {
        self.table.iter().map_while(OnceLock::get)
    }

    /// False if it is too large.
    pub fn add_displacement(&self, offset: usize) -> bool {
        let add = |word: &AtomicU64| {
            word.fetch_or(1 << (offset % 64), std::sync::atomic::Ordering::Relaxed)
        };
        self.displacements.get(offset / 64).map(add).is_some()
    }

    /// Whether `pointer` counts for an object at `start` of a `base_only` kind.
    #[inline(always)]
    pub fn is_displacement(&self, start: Addr, pointer: Addr) -> bool {
        let offset = pointer - start;
        // Beyond the table its last word repeats, so that a full table stands for every offset.
        let word = &self.displacements[(offset / 64).min(DISPLACEMENTS / 64 - 1)];
        word.get() & 1 << (offset % 64) != 0
    }
}

impl super::Heap {
    /// Reports the words of an object of a kind that is scanned.
    pub fn scan_untyped(&self, kind: KindId, object: Words, marker: &mut dyn Marker) {
        match self.kinds.get(kind).custom {
            Some(custom) => custom(kind, object, marker),
            None => marker.scan(object),
        }
    }
}
