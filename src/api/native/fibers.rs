//! Fibers.

use super::{object_at, range};
use crate::api::{enter, fail};
use crate::mutator::fibers::{FiberId, SwitchError};
use crate::os::{Addr, cpu, stale};
use std::ffi::{c_int, c_void};

/// A registered stack. Zero stands for the calling thread's own.
pub type gc_fiber = u64;

/// Registers a stack, which may be a `gc_alloc_atomic` object. `argument` is an ambiguous root
/// until the fiber first switches away.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_fiber_new(
    stack: *mut c_void,
    size: usize,
    argument: *mut c_void,
) -> gc_fiber {
    // SAFETY: the program's promise.
    let Some(words) = (unsafe { range(stack, size) }).filter(|words| !words.is_empty()) else {
        fail!("gc_fiber_new: {size} bytes at {stack:p} cannot be a stack");
    };
    match enter().1.enter().new_fiber(words, Addr::of(argument)) {
        Some(fiber) => fiber.0,
        None => fail!("gc_fiber_new: there is no room for more fibers"),
    }
}

/// Saves the registers and calls `jump(data)`, which switches to the stack of `to`, by
/// `swapcontext` or by hand. Returns when this stack is resumed, on whatever thread. A fiber that
/// ends may leave without this call, for a stack that was suspended by it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_fiber_switch(
    to: gc_fiber,
    jump: Option<unsafe extern "C" fn(data: *mut c_void)>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the program's promise.
    stale::on_wiped_stack(move || unsafe { switch(to, jump, data) })
}

/// # Safety
/// As for [`gc_fiber_switch`].
#[inline(always)]
unsafe fn switch(
    to: gc_fiber,
    jump: Option<unsafe extern "C" fn(*mut c_void)>,
    data: *mut c_void,
) -> c_int {
    let Some(jump) = jump else { fail!("gc_fiber_switch: the jump function is null") };
    cpu::with_registers_spilled(|sp| {
        let suspended = enter().1.enter().suspend(FiberId(to), sp);
        let suspension = match suspended {
            Ok(suspension) => suspension,
            Err(SwitchError::NoSuchFiber) => {
                fail!("gc_fiber_switch: {to:#x} is not a fiber, or has been freed")
            }
            Err(SwitchError::UnknownStack) => {
                fail!("gc_fiber_switch: the caller is not on the stack that the last switch named")
            }
        };
        // SAFETY: the program's promise.
        unsafe { jump(data) };
        // This may be another thread now.
        let (collector, me) = enter();
        loop {
            let resumed = me.enter().resume(suspension);
            let Err(owner) = resumed else { return 0 };
            collector.share_nursery_of(me, owner);
        }
    })
}

/// Has a suspended fiber's stack traced only while `owner` lives, and frees the fiber when that
/// dies. A finalizer that releases the stack's memory must call `gc_fiber_free` first. A null
/// `owner` makes the stack a root again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_fiber_set_owner(fiber: gc_fiber, owner: *mut c_void) -> c_int {
    let mut critical = enter().1.enter();
    if !owner.is_null() && object_at(&critical, "gc_fiber_set_owner", owner).is_none() {
        return -1;
    }
    if !critical.set_fiber_owner(FiberId(fiber), Addr::of(owner)) {
        fail!("gc_fiber_set_owner: {fiber:#x} is not a fiber, or has been freed");
    }
    0
}

/// Forgets a fiber, whose stack may then be released.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_fiber_free(fiber: gc_fiber) -> c_int {
    let critical = enter().1.enter();
    match critical.world.fibers.get(FiberId(fiber)) {
        Some(mut found) => critical.world.fibers.release(&mut found),
        None => fail!("gc_fiber_free: {fiber:#x} is not a fiber, or has been freed"),
    }
    0
}
