//! Telling when a thread has run its very last instruction, which no destructor can.
//!
//! The kernel releases a robust mutex when its owner dies, and that is seen without a system call.
//! But the program can break the thread's list of such mutexes, so a thread that does not answer is
//! also looked for in two slower ways.

use super::local::Local;
use super::sync::{self, Relaxed};
use super::{Addr, clib, cpu, locals, meta, thread, tsan};
use std::mem::zeroed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

#[derive(Default)]
pub struct Pulse {
    /// The address of the mutex, and of the word in it that the kernel changes; zero for none.
    mutex: AtomicUsize,
    lock_word: AtomicUsize,
    tid: AtomicU32,
    /// If not zero, the address of a word that holds the id until the kernel clears it.
    id_word: AtomicUsize,
    /// The address of the thread-local that points at the thread's record.
    record_word: AtomicUsize,
}

/// The word that may hold the calling thread's id, and be cleared at its death.
fn own_id_word() -> Addr {
    let mut word = Addr::NULL;
    match locals::private() {
        Some(private) => word = Addr(cpu::thread_pointer().0.wrapping_add_signed(private.id)),
        // SAFETY: the kernel writes an address there, or refuses.
        None => _ = unsafe { libc::prctl(libc::PR_GET_TID_ADDRESS, &raw mut word, 0, 0, 0) },
    }
    word
}

impl Pulse {
    /// Ties the pulse to the calling thread.
    pub fn start(&self) {
        let (tid, word) = (thread::id() as u32, own_id_word());
        self.tid.set(tid);
        self.record_word.set(Addr::of(&Local::current().thread).0);
        self.id_word.set(if sync::holds(word, tid) { word.0 } else { 0 });
        // The sanitizer would report a mutex that its owner never unlocks.
        if tsan::is_present() {
            return;
        }
        if self.mutex.get() == 0 {
            self.mutex.set(Addr::of(meta::leak(libc::PTHREAD_MUTEX_INITIALIZER)).0);
        }
        type Halves = [u32; size_of::<libc::pthread_mutex_t>() / 4];
        let mutex = Addr(self.mutex.get());
        // SAFETY: no thread is using the mutex; the attributes are initialised before use.
        let (before, after) = unsafe {
            let mut attributes = zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(mutex.ptr(), &attributes);
            let before = *mutex.ptr::<Halves>();
            libc::pthread_mutex_trylock(mutex.ptr());
            (before, *mutex.ptr::<Halves>())
        };
        // The kernel requires the word to hold its owner's id.
        let index = before.iter().zip(after).position(|(&old, new)| old == 0 && new == tid);
        self.lock_word.set(index.map_or(0, |index| mutex.0 + 4 * index));
    }

    /// The same in the child of a `fork`, where the thread may still have the old mutex on its list.
    pub fn start_in_child(&self) {
        self.mutex.set(0);
        self.start();
    }

    /// Unties it from the calling thread.
    pub fn cancel(&self) {
        if self.mutex.get() != 0 {
            // SAFETY: the mutex is initialised, and a robust one checks who unlocks it.
            unsafe { libc::pthread_mutex_unlock(Addr(self.mutex.get()).ptr()) };
        }
    }

    /// Whether the C library has cleared the thread-locals of a thread whose destructors have run,
    /// to use it again. It then counts as dead, and keeps the mutex. It is in no blocking region.
    pub fn was_recycled(&self, record: Addr) -> bool {
        let was =
            clib::RECYCLES_THREADS && sync::differs(Addr(self.record_word.get()), record.0 as u32);
        if was && !self.has_stopped() {
            self.mutex.set(0);
        }
        was
    }

    /// The kernel's id for the thread.
    pub fn tid(&self) -> i32 {
        self.tid.get() as i32
    }

    /// True only of a dead thread, and of nearly every one.
    pub fn has_stopped(&self) -> bool {
        const OWNER_DIED: u32 = 0x4000_0000;
        // SAFETY: the address is null, or lies in a mutex that is never freed.
        match unsafe { Addr(self.lock_word.get()).ptr::<AtomicU32>().as_ref() } {
            Some(word) => word.get() & OWNER_DIED != 0,
            None => self.kernel_says_dead(),
        }
    }

    /// A process's first thread exists for as long as any other does, and an id can be used again.
    /// The cleared word gives both away.
    pub fn kernel_says_dead(&self) -> bool {
        let word = Addr(self.id_word.get());
        !word.is_null() && sync::differs(word, self.tid.get()) || !thread::exists(self.tid())
    }
}
