//! Holding one thread still, with a signal of its own. Collections can still stop and scan it.

use super::sync::{self, Mutex, Relaxed};
use super::{Addr, signal, thread};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

pub static SIGNAL: AtomicU32 = AtomicU32::new(libc::SIGXCPU as u32);

/// The most threads that can be held at once.
const MOST: usize = 1024;
const ASKED: u32 = 1;
const HELD: u32 = 2;

/// A place for one held thread. It is free while `thread` is zero.
struct Hold {
    thread: AtomicUsize,
    state: AtomicU32,
}

/// A fixed table, because a held thread may have `malloc`'s lock.
static HOLDS: [Hold; MOST] =
    [const { Hold { thread: AtomicUsize::new(0), state: AtomicU32::new(0) } }; MOST];
static REQUESTS: Mutex<()> = Mutex::new(());

impl Hold {
    fn of(thread: Addr) -> Option<&'static Hold> {
        HOLDS.iter().find(|hold| hold.thread.load(SeqCst) == thread.0)
    }

    fn move_to(&self, state: u32) {
        self.state.store(state, SeqCst);
        sync::wake(&self.state, usize::MAX);
    }

    fn wait_while(&self, state: u32) {
        while self.state.load(SeqCst) == state {
            sync::wait(&self.state, state, None);
        }
    }
}

extern "C" fn stand_still(_signal: i32) {
    if let Some(hold) = Hold::of(thread::handle()).filter(|hold| hold.state.get() == ASKED) {
        hold.move_to(HELD);
        hold.wait_while(HELD);
    }
}

/// # Safety
/// `thread` is a `pthread_t` that has not been joined.
pub unsafe fn has_ended(thread: Addr) -> bool {
    // SAFETY: the caller's promise.
    unsafe { thread::id_of(thread) }.is_none()
}

/// Holds `thread` at a moment when `may_stay` is true of it, and returns once it stands still.
/// False if that cannot be done.
///
/// # Safety
/// `thread` is the `pthread_t` of a thread that has not been joined, and not the caller's.
pub unsafe fn suspend(thread: Addr, may_stay: impl Fn() -> bool) -> bool {
    let _one_at_a_time = REQUESTS.lock();
    if is_suspended(thread) {
        return true;
    }
    let Some(hold) = Hold::of(Addr::NULL) else { return false };
    loop {
        hold.state.store(ASKED, SeqCst);
        hold.thread.store(thread.0, SeqCst);
        // SAFETY: the action is plain data, and the thread has not been joined.
        let sent = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = stand_still as *const () as usize;
            action.sa_flags = libc::SA_RESTART;
            action.sa_mask = signal::all_and_cancellation();
            libc::sigdelset(&mut action.sa_mask, signal::stop_signal());
            libc::sigaction(SIGNAL.get() as i32, &action, std::ptr::null_mut());
            libc::pthread_kill(thread.0 as libc::pthread_t, SIGNAL.get() as i32) == 0
        };
        // A thread that is exiting blocks every signal, and never answers.
        // SAFETY: the caller's promise.
        while sent && hold.state.load(SeqCst) == ASKED && !unsafe { has_ended(thread) } {
            sync::wait(&hold.state, ASKED, Some(std::time::Duration::from_millis(1)));
        }
        let answered = hold.state.load(SeqCst) != ASKED;
        if answered && may_stay() {
            return true;
        }
        resume(thread);
        if !answered {
            return false;
        }
        sync::sleep(std::time::Duration::from_micros(50));
    }
}

pub fn resume(thread: Addr) {
    if let Some(hold) = Hold::of(thread) {
        hold.move_to(0);
        hold.thread.store(0, SeqCst);
    }
}

pub fn is_suspended(thread: Addr) -> bool {
    Hold::of(thread).is_some()
}
