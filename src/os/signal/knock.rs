//! The signal that reaches a thread inside `fork`; `mutator/fork.rs` says what for.
//!
//! That is the stop signal, unless the C library's `fork` blocks all of the program's signals. Then
//! the one for cancellation is borrowed. Its own handler ignores a signal that it did not ask for,
//! and so does ours, so each signal goes to both.

use super::{Delivery, Handler, send, stop_signal};
use crate::os::clib::{CANCEL_SIGNAL, FORK_BLOCKS_SIGNALS};
use crate::os::sync::Relaxed;
use std::ptr::null;
use std::sync::atomic::AtomicUsize;

/// The C library's handler, or `SIG_DFL`.
static DISPLACED: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);

/// An action as the kernel has it. `sigaction` refuses the C library's own signals.
#[repr(C)]
#[derive(Default)]
struct Action {
    handler: usize,
    flags_restorer_and_mask: [u64; 3],
}

fn exchange(signal: i32, new: Option<&Action>) -> Action {
    let (new, mut old) = (new.map_or(null(), std::ptr::from_ref), Action::default());
    // SAFETY: both are as the kernel lays them out, and a new one has a `Handler`.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, new, &raw mut old, size_of::<u64>()) };
    old
}

pub(super) fn signal() -> i32 {
    if FORK_BLOCKS_SIGNALS { CANCEL_SIGNAL } else { stop_signal() }
}

/// The stop signal has been claimed. `handler` is for a borrowed one, and ends with [`pass_on`].
pub fn at(tid: i32, handler: Handler) {
    let keep = |action: Action| {
        let is_other = action.handler != handler as usize;
        is_other.then(|| DISPLACED.set(action.handler)).is_some()
    };
    // The C library installs its own when a thread is first cancelled, which may be at any moment.
    if FORK_BLOCKS_SIGNALS && keep(exchange(CANCEL_SIGNAL, None)) {
        let ours = Action { handler: handler as usize, ..exchange(stop_signal(), None) };
        keep(exchange(CANCEL_SIGNAL, Some(&ours)));
    }
    send(tid, signal());
}

pub fn pass_on(delivery: Delivery) {
    let handler = DISPLACED.get();
    if ![libc::SIG_DFL, libc::SIG_IGN].contains(&handler) {
        // SAFETY: the kernel had it for this signal, and would have given it these arguments.
        let handler = unsafe { std::mem::transmute::<usize, Handler>(handler) };
        handler(CANCEL_SIGNAL, delivery.info, delivery.context.cast());
    }
}
