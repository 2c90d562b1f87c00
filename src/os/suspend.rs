//! Holding one thread still, with a signal of its own. Collections can still stop and scan it.

use super::sync::{self, Announced, Mutex, Relaxed};
use super::{Addr, signal, thread};
use std::sync::atomic::{AtomicU32, AtomicUsize};

pub static SIGNAL: AtomicU32 = AtomicU32::new(libc::SIGXCPU as u32);

/// The most threads that can be held at once.
const MOST: usize = 1024;
const ASKED: u32 = 1;
const HELD: u32 = 2;

/// A place for one held thread. It is free while `thread` is zero. Both words are SET-UP.
#[derive(Default)]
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
        HOLDS.iter().find(|hold| hold.thread.announced() == thread.0)
    }

    fn move_to(&self, state: u32) {
        self.state.announce(state);
        sync::wake(&self.state, usize::MAX);
    }

    fn wait_while(&self, state: u32) {
        while self.state.announced() == state {
            sync::wait(&self.state, state, None);
        }
    }

    fn ask(&self, thread: Addr) {
        self.state.set(ASKED);
        self.thread.announce(thread.0);
    }

    fn is_answered(&self) -> bool {
        self.state.announced() != ASKED
    }

    fn stay_if_asked(&self) {
        if self.state.get() == ASKED {
            self.move_to(HELD);
            self.wait_while(HELD);
        }
    }

    fn end(&self) {
        self.move_to(0);
        self.thread.announce(0);
    }
}

extern "C" fn stand_still(_signal: i32) {
    Hold::of(thread::handle()).inspect(|hold| hold.stay_if_asked());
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
        hold.ask(thread);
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
        while sent && !hold.is_answered() && !unsafe { has_ended(thread) } {
            sync::wait(&hold.state, ASKED, Some(std::time::Duration::from_millis(1)));
        }
        let answered = hold.is_answered();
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
    Hold::of(thread).inspect(|hold| hold.end());
}

pub fn is_suspended(thread: Addr) -> bool {
    Hold::of(thread).is_some()
}

#[cfg(test)]
pub(super) fn held_thread_is_seen_and_sees() -> std::model::Model {
    use super::models::{leak, sharing, wait_until};
    use std::model::require;
    let shared @ (hold, word) = leak((Hold::default(), AtomicUsize::new(0)));
    let thread = || {
        word.set(1);
        // The signal.
        wait_until(|| hold.thread.announced() == 1);
        hold.stay_if_asked();
        require(word.get() == 2, "the thread runs on early, or misses what was done meanwhile");
    };
    sharing(shared).thread(thread).thread(|| {
        hold.ask(Addr(1));
        wait_until(|| hold.is_answered());
        require(word.get() == 1, "what the held thread did is unseen");
        word.set(2);
        hold.end();
    })
}
