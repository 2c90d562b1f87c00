//! The one signal that stops a thread, and signal masks.

use super::Addr;
use super::sync::Relaxed;
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::{AtomicUsize, Ordering};

static STOP: AtomicI32 = AtomicI32::new(libc::SIGPWR);
/// The program's own handler for the signal, if the library has had to displace one.
static DISPLACED: AtomicUsize = AtomicUsize::new(0);

pub type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::c_void);

pub extern "C" fn stop_signal() -> i32 {
    STOP.load(Ordering::Relaxed)
}

/// Chooses another signal. Right only before there is a second thread.
pub fn set_stop_signal(signal: i32) {
    STOP.store(signal, Ordering::Relaxed);
}

/// Every signal, with the one by which glibc cancels a thread, which `sigfillset` leaves out. A
/// thread that stood in `read` would unwind out of a handler and run on.
pub fn all_and_cancellation() -> libc::sigset_t {
    const CANCEL: u32 = 32;
    // SAFETY: a set is plain data, and its first word has a bit for each of the kernel's signals.
    unsafe {
        let mut set = zeroed();
        libc::sigfillset(&mut set);
        *(&raw mut set).cast::<u64>() |= 1 << (CANCEL - 1);
        set
    }
}

/// Installs `handler` for the stop signal unless it is there still; programs reset handlers.
pub fn claim(handler: Handler) {
    // SAFETY: the structs are plain data, and `handler` has the form that SA_SIGINFO asks for.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        libc::sigaction(stop_signal(), null(), &mut action);
        if action.sa_sigaction == handler as usize {
            return;
        }
        DISPLACED.set(action.sa_sigaction);
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        // A stopped thread runs none of the program's handlers.
        action.sa_mask = all_and_cancellation();
        libc::sigaction(stop_signal(), &action, null_mut());
    }
}

/// Passes a signal that the collector did not send to the handler that the program had for it.
///
/// # Safety
/// The arguments are those of a running handler.
pub unsafe fn forward_foreign(signal: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    let displaced = DISPLACED.get();
    // SAFETY: `info` is the kernel's. A handler of one argument ignores the other two.
    unsafe {
        let ours = (*info).si_code == libc::SI_TKILL && (*info).si_pid() == libc::getpid();
        if !ours && displaced != libc::SIG_DFL && displaced != libc::SIG_IGN {
            std::mem::transmute::<usize, Handler>(displaced)(signal, info, context);
        }
    }
}

/// Sends the stop signal to a thread of this process.
pub fn send_stop(tid: i32) {
    // SAFETY: no memory is involved.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), tid, stop_signal()) };
}

/// The raw call, because the library wraps `pthread_sigmask`.
fn change_mask(how: i32, mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets have the eight bytes that the kernel is told of.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &mask, &mut old, size_of::<u64>()) };
    old
}

pub fn unblock_stop() {
    change_mask(libc::SIG_UNBLOCK, 1 << (stop_signal() - 1));
}

/// While one lives, the calling thread runs no handler but those for its own faults.
pub struct Blocked(u64);

impl Blocked {
    pub fn all() -> Blocked {
        // 32 and 33 are glibc's own; `setuid` waits for every thread to take the second.
        let spared = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP];
        let spared = spared.into_iter().chain([libc::SIGSYS, 32, 33]);
        let mask = spared.fold(u64::MAX, |mask, signal| mask & !(1 << (signal - 1)));
        Blocked(change_mask(libc::SIG_BLOCK, mask))
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        change_mask(libc::SIG_SETMASK, self.0);
    }
}

/// The top of the alternate signal stack, if the calling thread is running on it.
pub fn alternate_stack_top() -> Option<Addr> {
    // SAFETY: plain data, filled in by the kernel.
    let stack = unsafe {
        let mut stack: libc::stack_t = zeroed();
        libc::sigaltstack(null(), &mut stack);
        stack
    };
    (stack.ss_flags & libc::SS_ONSTACK != 0).then(|| Addr::of(stack.ss_sp) + stack.ss_size)
}
