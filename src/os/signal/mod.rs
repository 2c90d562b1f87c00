//! The one signal that stops a thread, and signal masks.
//!
//! The program may use the same signal. The collector's own carry a mark, and [`sharing`] passes
//! all others on.

mod delivery;
pub mod knock;
pub mod sharing;
pub mod trap;

pub use delivery::Delivery;

use super::Addr;
use super::sync::Relaxed;
use std::mem::zeroed;
use std::ptr::null;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};

static STOP: AtomicI32 = AtomicI32::new(libc::SIGPWR);
/// The value that the collector's signals carry.
const MARK: usize = usize::from_le_bytes(*b"pinfold.");
/// A sandbox forbids signals with a value, so every one from this process counts as marked.
static UNMARKED: AtomicBool = AtomicBool::new(false);

pub type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::c_void);

pub extern "C" fn stop_signal() -> i32 {
    STOP.load(Ordering::Relaxed)
}

/// Chooses another signal. Right only before there is a second thread.
pub fn set_stop_signal(signal: i32) {
    STOP.store(signal, Ordering::Relaxed);
}

/// Every signal, with the one by which the C library cancels a thread, which `sigfillset` leaves out. A
/// thread that stood in `read` would unwind out of a handler and run on.
pub fn all_and_cancellation() -> libc::sigset_t {
    // SAFETY: a set is plain data, and its first word has a bit for each of the kernel's signals.
    unsafe {
        let mut set = zeroed();
        libc::sigfillset(&mut set);
        *(&raw mut set).cast::<u64>() |= bit(super::clib::CANCEL_SIGNAL);
        set
    }
}

/// A `siginfo_t` as the kernel lays it out for a signal that a process has sent.
#[repr(C)]
struct Sent {
    signal: i32,
    error: i32,
    code: i32,
    padding: i32,
    process: i32,
    user: u32,
    value: usize,
    rest: [usize; 12],
}

/// Sends the stop signal, marked, to a thread of this process. False if it cannot be queued now.
pub fn send_stop(tid: i32) -> bool {
    send(tid, stop_signal())
}

fn send(tid: i32, signal: i32) -> bool {
    let process = std::process::id() as i32;
    let (code, value, rest) = (libc::SI_QUEUE, MARK, [0; 12]);
    let info = Sent { signal, error: 0, code, padding: 0, process, user: 0, value, rest };
    // SAFETY: the kernel only reads `info`.
    super::keeping_errno(|| unsafe {
        if !UNMARKED.get() {
            let sent = libc::syscall(libc::SYS_rt_tgsigqueueinfo, process, tid, signal, &info) == 0;
            if sent || [libc::EAGAIN, libc::ESRCH].contains(&super::errno()) {
                return sent;
            }
            UNMARKED.set(true);
        }
        libc::syscall(libc::SYS_tgkill, process, tid, signal) == 0
    })
}

fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The raw call, because the library wraps `pthread_sigmask`.
fn change_mask(how: i32, mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets have the eight bytes that the kernel is told of.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &mask, &mut old, size_of::<u64>()) };
    old
}

pub fn unblock_stop() {
    change_mask(libc::SIG_UNBLOCK, bit(stop_signal()));
}

/// A change to the calling thread's mask, which is undone when this is dropped.
pub struct Masked(u64);

/// All signals but `spared` and the C library's own, one of which `setuid` waits for every thread
/// to take.
fn all_but(spared: impl IntoIterator<Item = i32>) -> u64 {
    let spared = spared.into_iter().chain(32..libc::SIGRTMIN());
    spared.fold(u64::MAX, |mask, signal| mask & !bit(signal))
}

/// The calling thread takes none of the program's signals from now on.
pub(super) fn block_for_good() {
    change_mask(libc::SIG_BLOCK, all_but([]));
}

impl Masked {
    const FAULTS: [i32; 6] =
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];

    /// The thread runs no handler but those for its own faults.
    pub fn all() -> Masked {
        Masked(change_mask(libc::SIG_BLOCK, all_but(Masked::FAULTS)))
    }

    /// The same, but it can still be stopped.
    pub(super) fn all_but_the_stop() -> Masked {
        let spared = Masked::FAULTS.into_iter().chain([stop_signal()]);
        Masked(change_mask(libc::SIG_BLOCK, all_but(spared)))
    }

    /// The thread takes the stop signal, and a [`knock`].
    pub fn not_a_knock() -> Masked {
        Masked(change_mask(libc::SIG_UNBLOCK, bit(stop_signal()) | bit(knock::signal())))
    }
}

impl Drop for Masked {
    fn drop(&mut self) {
        change_mask(libc::SIG_SETMASK, self.0);
    }
}

/// The top of the alternate signal stack, if the calling thread is running on it.
pub fn alternate_stack_top() -> Option<Addr> {
    // SAFETY: plain data, filled in by the kernel.
    let stack = unsafe {
        let mut stack: libc::stack_t = zeroed();
        libc::syscall(libc::SYS_sigaltstack, null::<libc::stack_t>(), &raw mut stack);
        stack
    };
    (stack.ss_flags & libc::SS_ONSTACK != 0).then(|| Addr::of(stack.ss_sp) + stack.ss_size)
}
