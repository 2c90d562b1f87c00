//! The library's one thread-local, which the inline paths in `pinfold.h` read and write.

use super::sync::Relaxed;
use super::{Addr, clib, cpu, locals};
use std::arch::asm;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

/// Where `dlopen` has no room for it beside the thread pointer, it is put anywhere in each thread.
pub(super) const MAY_BE_LATE: bool = clib::SPARE_ROOM == 0;

/// It uses the initial-exec model, so it must stay small for `dlopen` to find room.
#[repr(C)]
pub struct Local {
    /// Where the next tagged object's header goes. This word and the next three are ABI.
    pub cursor: AtomicUsize,
    /// The end of the zeroed buffer, or zero to send every allocation to the library.
    pub limit: AtomicUsize,
    /// Stores into an object that starts in the window need no barrier.
    pub window_start: AtomicUsize,
    pub window_size: AtomicUsize,
    /// The thread's record, once it is known.
    pub thread: AtomicUsize,
    /// The thread's caches of untyped slots, or zero to send every allocation the long way.
    pub caches: AtomicUsize,
    /// The heap, or zero if every store needs a critical section.
    pub heap: AtomicUsize,
    /// The states of the blocks, or zero unless storing an old value needs no barrier. It is ABI.
    pub states: AtomicUsize,
    /// The thread is known, but has cleared `thread` for a blocking region.
    pub dormant: AtomicBool,
    /// The program has sent it the stop signal, and its handler has yet to run.
    pub owed_a_signal: AtomicBool,
    launches: AtomicU8,
}

/// What becomes of the threads that a thread starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Launches {
    Usual,
    /// They are not known until they call the collector, and pass this on.
    LeftAlone,
    /// The library itself is starting one, and its wrapper has nothing to add.
    Unwrapped,
}

// Stable Rust cannot define a thread-local that C can name. Rust code reaches it through `offset`.
// The symbol covers only the words, so that its size stays as it was released.
std::arch::global_asm!(
    ".pushsection .tbss.pinfold_thread, \"awT\", %nobits",
    ".p2align 3",
    ".globl pinfold_thread",
    ".type pinfold_thread, %object",
    ".size pinfold_thread, {shown}",
    "pinfold_thread: .zero {states}",
    ".globl pinfold_states_since_1_1",
    ".type pinfold_states_since_1_1, %object",
    ".size pinfold_states_since_1_1, 8",
    "pinfold_states_since_1_1: .zero {size} - {states}",
    ".popsection",
    size = const size_of::<Storage>(),
    states = const std::mem::offset_of!(Local, states),
    shown = const std::mem::offset_of!(Local, dormant),
);

/// A shared library exports only the names that Rust defines, and the linker reads each as a
/// pattern. These match the thread-local's names. Under a plain name, Rust would refer to it as
/// ordinary data, which GNU ld refuses.
#[unsafe(export_name = "pinfold_threa[d]")]
static EXPORT: u8 = 0;
#[unsafe(export_name = "pinfold_states_since_1_[1]")]
static EXPORT_STATES: u8 = 0;

type Storage = [usize; 9];

const _: () = assert!(size_of::<Local>() <= size_of::<Storage>());

/// The distance from the calling thread's thread pointer to its [`Local`].
#[inline(always)]
pub fn offset() -> isize {
    let offset: isize;
    if MAY_BE_LATE {
        // SAFETY: the loader's function changes no other register, and takes no lock.
        unsafe { cpu::ask_offset_of!("pinfold_thread", offset) };
        return offset;
    }
    // SAFETY: reads a word that the loader has filled in.
    unsafe {
        asm!(
            cpu::load_offset_of!("pinfold_thread"), out(reg) offset,
            options(pure, nomem, nostack, preserves_flags),
        )
    };
    offset
}

/// Whether that is the same in every thread.
pub fn has_one_offset() -> bool {
    !MAY_BE_LATE || locals::library_is_fixed()
}

impl Local {
    /// The calling thread's. It must not be kept across a switch of fibers.
    #[inline(always)]
    pub fn current() -> &'static Local {
        // SAFETY: every thread has one at its offset, and all zeroes are valid.
        unsafe { &*(cpu::thread_pointer() + offset() as usize).ptr() }
    }

    /// The calling thread's `caches`, with one load fewer than through [`Local::current`].
    #[inline(always)]
    pub fn own_caches() -> usize {
        // SAFETY: it is a field of the calling thread's own.
        unsafe { cpu::own_word::<{ std::mem::offset_of!(Local, caches) }>(offset()) }
    }

    /// Takes `size` bytes of the calling thread's buffer as `pinfold.h` does: the header first, and
    /// the bump last. Returns the address after the header.
    #[inline(always)]
    pub fn bump(header: u64, size: usize) -> Option<Addr> {
        let local = Local::current();
        let start = local.cursor.get();
        if start + size > local.limit.get() {
            return None;
        }
        // SAFETY: the bytes are the thread's own.
        Some(unsafe { cpu::claim(start, header, &local.cursor, start + size) })
    }

    pub fn launches(&self) -> Launches {
        [Launches::Usual, Launches::LeftAlone, Launches::Unwrapped]
            [usize::from(self.launches.get())]
    }

    /// Returns what it was before.
    pub fn set_launches(&self, launches: Launches) -> Launches {
        let before = self.launches();
        self.launches.set(launches as u8);
        before
    }

    /// # Safety
    /// The thread with this thread pointer stays alive while the result is in use.
    #[inline(always)]
    pub unsafe fn of(thread_pointer: Addr) -> &'static Local {
        // SAFETY: the caller's promise. Every thread has one, and all zeroes are valid.
        unsafe {
            match has_one_offset() {
                true => &*(thread_pointer + offset() as usize).ptr(),
                false => &*locals::librarys(thread_pointer).ptr(),
            }
        }
    }
}
