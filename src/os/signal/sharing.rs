//! Sharing the stop signal with the program.
//!
//! Once the collector's handler is installed it stays. The program's action for the signal is kept
//! here instead: `sigaction` sets and reports it, and the handler carries it out for every signal
//! that the collector did not send.

use super::{Delivery, Handler, Masked, Sent, all_and_cancellation};
use super::{bit, change_mask, stop_signal};
use crate::os::local::Local;
use crate::os::sync::{Announced, Mutex, Relaxed};
use crate::os::{Addr, thread};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

unsafe extern "C" {
    /// `sigaction`, past this library's wrapper and a sanitizer's.
    /// ThreadSanitizer would put off the handler until the thread next called the C library.
    pub(super) fn pinfold_true_sigaction(
        signal: i32,
        new: *const libc::sigaction,
        old: *mut libc::sigaction,
    ) -> i32;
}

/// The process in which the handler is installed. The child of a `vfork` shares this memory, but
/// has actions of its own.
static CLAIMED_IN: AtomicU32 = AtomicU32::new(0);
/// Locked only with signals blocked, so never by a thread that is stopped.
// SAFETY: all zeroes are the default action.
static PROGRAMS: Mutex<libc::sigaction> = Mutex::new(unsafe { zeroed() });

fn is_claimed(signal: i32) -> bool {
    signal == stop_signal() && CLAIMED_IN.get() != 0 && CLAIMED_IN.get() == std::process::id()
}

fn with_programs<T>(work: impl FnOnce(&mut libc::sigaction) -> T) -> T {
    let _masked = Masked::all();
    work(&mut PROGRAMS.lock())
}

/// Copies only what the kernel would keep. The rest of the mask is often a piece of some stack, and
/// the library's globals are roots (TIDY).
fn keep(kept: &mut libc::sigaction, action: &libc::sigaction) {
    (kept.sa_sigaction, kept.sa_flags) = (action.sa_sigaction, action.sa_flags);
    kept.sa_restorer = action.sa_restorer;
    // SAFETY: a set begins with a word that has a bit for each of the kernel's signals.
    unsafe { *(&raw mut kept.sa_mask).cast::<u64>() = *(&raw const action.sa_mask).cast() };
}

/// Installs `handler` unless it is there still; not every way of replacing it is wrapped.
pub fn claim(handler: Handler) {
    // SAFETY: the structs are plain data, and `handler` has the form that SA_SIGINFO asks for.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        pinfold_true_sigaction(stop_signal(), null(), &mut action);
        if action.sa_sigaction != handler as usize {
            action.sa_sigaction = handler as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
            // A stopped thread runs none of the program's handlers.
            action.sa_mask = all_and_cancellation();
            with_programs(|programs| {
                let mut displaced = zeroed();
                pinfold_true_sigaction(stop_signal(), &action, &mut displaced);
                if displaced.sa_sigaction != handler as usize {
                    keep(programs, &displaced);
                }
                CLAIMED_IN.set(std::process::id());
            });
        }
    }
}

/// In the child of a `fork`, which has one thread: gives the signal back to the program.
pub fn yield_in_child() {
    if CLAIMED_IN.swap(0, Ordering::Relaxed) != 0 {
        // SAFETY: whichever thread held the lock is gone, and the action came from the kernel or
        // from the program.
        unsafe {
            let programs = PROGRAMS.try_lock().unwrap_or_else(|| PROGRAMS.assume_locked());
            pinfold_true_sigaction(stop_signal(), &*programs, null_mut());
        }
    }
}

/// Stands in for `sigaction`, and says so, if the signal is one that is shared.
///
/// # Safety
/// The pointers are null or valid.
pub unsafe extern "C" fn exchange_action(
    signal: i32,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> bool {
    if !is_claimed(signal) {
        // SAFETY: the caller's promise.
        return signal == libc::SIGSEGV && unsafe { super::trap::exchange(new, old) };
    }
    // SAFETY: the caller's promise. The two may be one struct.
    unsafe {
        let new = new.as_ref().copied();
        let before = with_programs(|kept| {
            let before = *kept;
            new.inspect(|new| keep(kept, new));
            before
        });
        old.as_mut().into_iter().for_each(|old| *old = before);
    }
    true
}

/// Stands in for `pthread_kill`, and says so, if the signal is the one that is shared. The kernel
/// would merge it with a stop that is pending, so a flag carries it, and any delivery will do.
///
/// # Safety
/// `thread` is a `pthread_t` that has not been joined.
pub unsafe extern "C" fn send_for_program(thread: Addr, signal: i32) -> bool {
    if !is_claimed(signal) || signal >= libc::SIGRTMIN() {
        return false;
    }
    // SAFETY: the caller's promise.
    unsafe {
        let local = Local::of(thread::pointer_of(thread));
        if local.thread.get() == 0 {
            return false;
        }
        owe(&local.owed_a_signal);
        thread::id_of(thread).is_some_and(super::send_stop) || !collect_debt(&local.owed_a_signal)
    }
}

/// SET-UP: the handler sees what the sender did, though another signal may be what runs it.
fn owe(flag: &AtomicBool) {
    flag.announce(true);
}

fn collect_debt(flag: &AtomicBool) -> bool {
    flag.swap(false, Ordering::Acquire)
}

impl Delivery {
    /// Ends the collector's handler: runs the program's, unless the signal was only `ours`. Where
    /// the program has none the signal is ignored, since it may believe that it has blocked it.
    pub fn pass_on(self, ours: bool) {
        let owed = collect_debt(&Local::current().owed_a_signal);
        if owed || !ours {
            self.run_programs_handler(ours);
        }
    }

    #[inline(never)]
    fn run_programs_handler(self, carried_by_ours: bool) {
        let action = with_programs(|kept| {
            let action = *kept;
            if action.sa_flags & libc::SA_RESETHAND != 0 {
                kept.sa_sigaction = libc::SIG_DFL;
            }
            action
        });
        if [libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction) {
            return;
        }
        let signal = stop_signal();
        let itself = if action.sa_flags & libc::SA_NODEFER == 0 { bit(signal) } else { 0 };
        // SAFETY: the handler is running, so its arguments are valid; a set's first word has the
        // kernel's signals; and a handler of one argument ignores the other two.
        unsafe {
            if carried_by_ours {
                let sent = &mut *self.info.cast::<Sent>();
                (sent.code, sent.user, sent.value) = (libc::SI_TKILL, libc::getuid(), 0);
            }
            let masks = [&raw const (*self.context).uc_sigmask, &raw const action.sa_mask];
            let [interrupted, asked] = masks.map(|mask| *mask.cast::<u64>());
            change_mask(libc::SIG_SETMASK, interrupted | asked | itself);
            let handler = std::mem::transmute::<usize, Handler>(action.sa_sigaction);
            handler(signal, self.info, self.context.cast());
        }
    }
}

#[cfg(test)]
pub fn handler_sees_what_the_sender_did() -> std::model::Model {
    use crate::os::models::{leak, sharing};
    let shared @ (flag, word) = leak((AtomicBool::new(false), AtomicU32::new(0)));
    let sender = || {
        word.set(1);
        owe(flag);
    };
    let handler = || std::model::require(!collect_debt(flag) || word.get() == 1, "it does not");
    sharing(shared).thread(sender).thread(handler)
}
