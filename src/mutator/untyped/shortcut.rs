//! The way to the caches of the smallest objects that needs no table of classes.

use super::own_caches;
use crate::heap::classes::{CLASSES, EVENLY_SPACED, GRANULE};
use crate::heap::kinds::KindId;
use crate::os::Addr;
use crate::os::sync::{Announced, Relaxed};
use std::sync::atomic::AtomicUsize;

/// A still faster path for the smallest objects of one kind, whose class is their count of
/// granules. It is closed until it is opened.
pub struct Shortcut {
    /// It serves the sizes below this.
    below: AtomicUsize,
    /// Added to a size, it gives the index of the cache, in granules.
    bias: AtomicUsize,
}

impl Shortcut {
    pub const fn closed() -> Shortcut {
        Shortcut { below: AtomicUsize::new(0), bias: AtomicUsize::new(0) }
    }

    /// Every size is to grow by one byte if it is `padded`.
    pub fn open(&self, kind: KindId, padded: bool) {
        self.bias.set(kind.index() * CLASSES * GRANULE + GRANULE - 1 + usize::from(padded));
        self.below.announce(EVENLY_SPACED);
    }

    #[inline(always)]
    pub fn take(&self, size: usize) -> Option<Addr> {
        (size < self.below.announced()).then_some(())?;
        let index = (size + self.bias.get()) / GRANULE;
        // SAFETY: `open` has chosen the two so that the index is in the kind's row.
        unsafe { own_caches()?.0.as_flattened().get_unchecked(index) }.take()
    }
}
