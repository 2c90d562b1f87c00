//! Telling when a thread has run its very last instruction, which no destructor can.
//!
//! The kernel releases a robust mutex when its owner dies, and that is seen without a system call.
//! But the program can break the thread's list of such mutexes, so a thread that does not answer is
//! also looked for in two slower ways.

use super::sync::{self, Relaxed};
use super::{Addr, cpu, loader, thread, tsan};
use std::cell::UnsafeCell;
use std::mem::zeroed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

pub struct Pulse {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    tid: AtomicU32,
    /// If not zero, the address of a word that holds the id until the kernel clears it.
    id_word: AtomicUsize,
}

// SAFETY: a mutex is made to be shared.
unsafe impl Sync for Pulse {}

impl Default for Pulse {
    fn default() -> Pulse {
        let mutex = UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER);
        Pulse { mutex, tid: AtomicU32::new(0), id_word: AtomicUsize::new(0) }
    }
}

impl Pulse {
    /// Ties the pulse, which must never move again, to the calling thread.
    pub fn start(&self) {
        self.tid.set(thread::id() as u32);
        let word = loader::id_word(cpu::thread_pointer());
        self.id_word
            .set(word.filter(|&word| sync::holds(word, self.tid.get())).unwrap_or_default().0);
        // The sanitizer would report a mutex that its owner never unlocks.
        if tsan::is_present() {
            return;
        }
        // SAFETY: no thread is using the mutex; the attributes are initialised before use.
        unsafe {
            let mut attributes = zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(self.mutex.get(), &attributes);
            libc::pthread_mutex_trylock(self.mutex.get());
        }
    }

    /// Unties it from the calling thread.
    pub fn cancel(&self) {
        if !tsan::is_present() {
            // SAFETY: the mutex is initialised, and a robust one checks who unlocks it.
            unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        }
    }

    /// The kernel's id for the thread.
    pub fn tid(&self) -> i32 {
        self.tid.get() as i32
    }

    /// True only of a dead thread, and of nearly every one.
    pub fn has_stopped(&self) -> bool {
        const OWNER_DIED: u32 = 0x4000_0000;
        // SAFETY: a glibc mutex starts with its futex word, in which the kernel sets that bit.
        let word = unsafe { AtomicU32::from_ptr(self.mutex.get().cast()) };
        word.get() & OWNER_DIED != 0 || tsan::is_present() && self.kernel_says_dead()
    }

    /// A process's first thread exists for as long as any other does, and an id can be used again.
    /// The cleared word gives both away.
    pub fn kernel_says_dead(&self) -> bool {
        let word = Addr(self.id_word.get());
        !word.is_null() && sync::differs(word, self.tid.get()) || !thread::exists(self.tid())
    }
}
