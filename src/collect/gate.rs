//! The handshake between one thread that needs the heap to itself and those that work on it.
//!
//! Workers hold nothing once they have left: a concurrent marker has put all its grey objects back.
//! So behind a closed gate, no grey object in the shared lists means none anywhere, which is the
//! end of marking. It is the hand-over GATE.

use crate::os::sync::{AtomicUsize, Backoff, Ordering};

const OPEN: usize = 1;
const WORKER: usize = 2;

/// It begins closed.
#[derive(Default)]
pub struct Gate(AtomicUsize);

/// Proof of being inside.
pub struct Inside<'g>(&'g Gate);

impl Gate {
    pub fn try_enter(&self) -> Option<Inside<'_>> {
        let enter = |state| (state & OPEN != 0).then_some(state + WORKER);
        self.0.fetch_update(Ordering::Acquire, Ordering::Relaxed, enter).ok().map(|_| Inside(self))
    }

    /// Returns once everyone has left.
    pub fn close(&self) {
        self.0.fetch_and(!OPEN, Ordering::Relaxed);
        let mut backoff = Backoff::default();
        while self.0.load(Ordering::Acquire) != 0 {
            backoff.pause();
        }
    }

    pub fn open(&self) {
        self.0.fetch_or(OPEN, Ordering::Release);
    }
}

impl Inside<'_> {
    /// Someone is waiting for the caller to leave.
    pub fn must_leave(&self) -> bool {
        self.0.0.load(Ordering::Relaxed) & OPEN == 0
    }
}

impl Drop for Inside<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(WORKER, Ordering::Release);
    }
}
