//! The values that a thread has given to `pthread_setspecific`.
//!
//! Only the thread itself can ask for them. So on the public way it copies them out whenever it
//! halts.

use super::layout;
use crate::os::clib::KEYS;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words, meta};
use std::sync::atomic::{AtomicBool, AtomicUsize};

pub struct Keys {
    /// By key, so that a collector which reads them while they are noted again misses none.
    values: &'static [AtomicUsize],
    /// No value from this key on is set.
    used: AtomicUsize,
    is_final: AtomicBool,
}

impl Default for Keys {
    fn default() -> Keys {
        let values: &[AtomicUsize] = match layout::is_public() {
            // SAFETY: an array of integers.
            true => unsafe { meta::leak_zeroed::<[AtomicUsize; KEYS]>() },
            false => &[],
        };
        Keys { values, used: AtomicUsize::new(0), is_final: AtomicBool::new(false) }
    }
}

impl Keys {
    /// For a new thread.
    pub fn reset(&self) {
        self.values[..self.used.get()].iter().for_each(|value| value.set(0));
        self.used.set(0);
        self.is_final.set(false);
    }

    /// Copies out the calling thread's, whose these are. Takes no lock.
    #[inline]
    pub fn note(&self) {
        if !self.values.is_empty() && !self.is_final.get() {
            self.copy_out();
        }
    }

    #[inline(never)]
    fn copy_out(&self) {
        let mut used = 0;
        for (key, copy) in self.values.iter().enumerate() {
            // SAFETY: the key is in range, and one that does not exist has the value null.
            let value = unsafe { libc::pthread_getspecific(key as libc::pthread_key_t) }.addr();
            if value != 0 || key < self.used.get() {
                copy.set(value);
            }
            used = if value == 0 { used } else { key + 1 };
        }
        self.used.set(used);
    }

    /// For the last round of a thread's destructors, after which the C library frees the values.
    pub fn note_for_good(&self) {
        self.note();
        self.is_final.set(true);
    }

    pub fn words(&self) -> Words {
        // SAFETY: the array lasts for good.
        unsafe { Words::new(Addr::of(self.values.as_ptr()), self.used.get() * WORD) }
    }
}
