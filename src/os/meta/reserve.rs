//! What stays mapped for the small lists of a collection.
//!
//! Invariant RESERVE: a collection never needs memory that the kernel may refuse. A list with an
//! entry for each object or word grows only [`sparing`] the reserve, and its user can do without
//! it. The reserve covers the lists with an entry for each block, thread or fiber.

use super::ARENA;
use super::arena::piece_size;
use crate::os::print::say;
use crate::os::sync::{Counter, Mutex, Relaxed};
use allocator_api2::alloc::Layout;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// Any list may have this many bytes, so that its user can always take a step.
pub const FEW_BYTES: usize = 1 << 10;
/// For those first bytes of each list, and the lists whose length follows nothing.
const FIXED: usize = 192 << 10;
/// The lists of blocks take this part of the room that a heap maps ahead.
const SHARE_FOR_BLOCKS: usize = 32;

static FOR_BLOCKS: AtomicUsize = AtomicUsize::new(0);
static PROMISED: AtomicUsize = AtomicUsize::new(0);
/// Held from finding that there is room until it has been promised.
static GROWING: Mutex<()> = Mutex::new(());
static REPORTING: AtomicBool = AtomicBool::new(false);

fn reserve() -> usize {
    FIXED + FOR_BLOCKS.get() + PROMISED.get()
}

fn has_spare(bytes: usize) -> bool {
    ARENA.lock().map_ahead(bytes.saturating_add(reserve()))
}

/// Maps `bytes` beyond what is in use, or the reserve if that is more. The heap grows only if this
/// succeeds, so that at a limit of the kernel's a collection seldom has to do without its lists.
pub fn map_ahead(bytes: usize) -> bool {
    let granted = ARENA.lock().map_ahead(bytes.max(reserve() + bytes / SHARE_FOR_BLOCKS));
    if granted {
        FOR_BLOCKS.fetch_max(bytes / SHARE_FOR_BLOCKS, Ordering::Relaxed);
    }
    granted
}

/// Runs `grow`, which allocates `bytes` and says whether it could, unless that takes the reserve.
pub fn sparing(bytes: usize, grow: impl FnOnce() -> bool) -> bool {
    if bytes <= FEW_BYTES {
        return grow();
    }
    // No lock is held meanwhile, since `grow` may make another list grow or shrink.
    let size = Layout::array::<u8>(bytes).map_or(usize::MAX, piece_size);
    Promise::of(size).is_some_and(|_room| reported(bytes, grow()))
}

fn reported(bytes: usize, granted: bool) -> bool {
    if !granted && REPORTING.get() {
        say!("the kernel has refused {bytes} bytes for a list; going on without them");
    }
    granted
}

/// From now on, prints a line for each list that cannot grow.
pub fn report_refusals() {
    REPORTING.set(true);
}

/// A part of the reserve, for as long as this lives.
pub struct Promise(usize);

impl Promise {
    /// `None` if the kernel refuses.
    pub fn of(bytes: usize) -> Option<Promise> {
        let _growing = GROWING.lock();
        reported(bytes, has_spare(bytes)).then(|| {
            PROMISED.add(bytes);
            Promise(bytes)
        })
    }

    pub fn keep_for_good(self) {
        std::mem::forget(self);
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        PROMISED.sub(self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_may_grow_while_another_does() {
        assert!(sparing(2 * FEW_BYTES, || sparing(2 * FEW_BYTES, || true)));
        assert!(!sparing(2 * FEW_BYTES, || sparing(2 * FEW_BYTES, || false)));
    }
}
