//! Wiping what the library leaves on a thread's stack and in its registers.
//!
//! Invariant TIDY: no word that the library has finished with keeps an object alive. A frame has
//! slots that its function never writes, and they show what an earlier call left there. One such
//! word that points at an old node of a queue keeps every later node, for as long as it stays. So an
//! entry that may collect runs [`tidily`], and work that goes deeper wipes after itself.
//!
//! The library's frames are still scanned like any others, so a wipe that is missing or too short
//! can keep an object, but never free one. On a stack that may be small, none goes deeper than a
//! collection does.

use super::cpu::{Register, SLOW_PATH_FRAMES, wipe_and_call, wipe_below, wipe_vector_registers};
use std::mem::ManuallyDrop;

pub use super::cpu::choose_instructions;

/// Covers the frames of any allocation, and those down to where a thread waits for a collection.
const WAITING_FRAMES: usize = 3 << 10;
/// Every collection goes this deep.
const COLLECTION_FRAMES: usize = 12 << 10;
/// Covers the frames of any collection.
pub const DEEPEST_FRAMES: usize = 24 << 10;

/// A closure as the registers that carry it.
#[repr(C)]
union Packed<F> {
    work: ManuallyDrop<F>,
    registers: [Register; 4],
}

/// Runs `work` on a wiped piece of stack, and wipes the stack and the scratch registers after it.
///
/// It captures at most four words, by `move`, and returns at most two. They travel in registers, so
/// as a function's last step this is a jump, and the function has no frame to be stale.
#[inline(always)]
pub fn tidily<F: FnOnce() -> T, T>(work: F) -> T {
    between_wipes::<SLOW_PATH_FRAMES, F, T>(work)
}

/// The same for work that handles no object, but may be stopped: it needs no wipe afterwards.
#[inline(always)]
pub fn on_wiped_stack<F: FnOnce() -> T, T>(work: F) -> T {
    between_wipes::<0, F, T>(work)
}

#[inline(always)]
fn between_wipes<const AFTER: usize, F: FnOnce() -> T, T>(work: F) -> T {
    extern "C" fn call<F: FnOnce() -> T, T>(
        a: Register,
        b: Register,
        c: Register,
        d: Register,
    ) -> T {
        // SAFETY: these are the registers that are packed below, and this is called once.
        ManuallyDrop::into_inner(unsafe { Packed::<F> { registers: [a, b, c, d] }.work })()
    }
    const { assert!(size_of::<F>() <= size_of::<[Register; 4]>()) };
    const { assert!(size_of::<T>() <= size_of::<[Register; 2]>()) };
    let mut packed = Packed { registers: [Register::new(0); 4] };
    packed.work = ManuallyDrop::new(work);
    // SAFETY: any bytes will do for a `Register`.
    let [a, b, c, d] = unsafe { packed.registers };
    wipe_and_call::<AFTER, T>(a, b, c, d, call::<F, T>)
}

/// Keeps what `work` handles out of the caller's frame and saved registers.
#[inline(never)]
pub fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Comes between other calls and one that may collect, or wait for a collection.
#[inline(always)]
pub fn wipe_shallow() {
    wipe_below(WAITING_FRAMES);
}

/// Follows a collection, or other work that has had objects in deep frames and vector registers.
#[inline(always)]
pub fn wipe_deep(has_room_for_deepest: bool) {
    wipe_vector_registers();
    wipe_below(if has_room_for_deepest { DEEPEST_FRAMES } else { COLLECTION_FRAMES });
}
