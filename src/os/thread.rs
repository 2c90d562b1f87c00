//! Threads as the kernel and the C library see them: their ids, their stacks, their starts and their ends.

use super::local::{Launches, Local};
use super::memory::{self, page_size};
use super::sync::Relaxed;
use super::{Addr, Words, clib, cpu, limits, locals};
use std::ffi::c_void;
use std::mem::zeroed;
use std::sync::atomic::AtomicU32;

unsafe extern "C" {
    safe fn pinfold_wrappers_are_in_the_way() -> bool;
}

/// Whether the program's calls come to the library's wrappers. They do not if the C library was
/// loaded first, as it is before a `dlopen`, or before the dependency of a dependency.
pub fn wrappers_are_in_the_way() -> bool {
    pinfold_wrappers_are_in_the_way()
}

pub fn id() -> i32 {
    // SAFETY: no preconditions.
    unsafe { libc::syscall(libc::SYS_gettid) as i32 }
}

/// The calling thread's `pthread_t`.
pub fn handle() -> Addr {
    // SAFETY: no preconditions.
    Addr(unsafe { libc::pthread_self() } as usize)
}

/// A `pthread_t` is an address, at the same distance from the thread pointer in every thread.
pub fn handle_of(thread_pointer: Addr) -> Addr {
    Addr(thread_pointer.0.wrapping_add(handle().0.wrapping_sub(cpu::thread_pointer().0)))
}

pub fn pointer_of(thread: Addr) -> Addr {
    Addr(thread.0.wrapping_sub(handle().0.wrapping_sub(cpu::thread_pointer().0)))
}

/// The kernel's id for a thread, unless it has ended.
///
/// # Safety
/// `thread` is a `pthread_t` that has not been joined.
pub unsafe fn id_of(thread: Addr) -> Option<i32> {
    let mut clock = 0;
    // SAFETY: the caller's promise.
    let error = unsafe { libc::pthread_getcpuclockid(thread.0 as libc::pthread_t, &mut clock) };
    // This is how the kernel names a thread's clock.
    Some(!(clock >> 3)).filter(|&tid| error == 0 && tid > 0)
}

/// Whether this process has a thread with that id.
pub fn exists(tid: i32) -> bool {
    // SAFETY: signal 0 is only a question.
    let ask = || unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), tid, 0) };
    super::keeping_errno(|| ask() == 0 || super::errno() != libc::ESRCH)
}

/// The process that loaded the library. In a forked child, the thread whose id is the process's
/// need not be the one with the initial stack.
static FIRST_PROCESS: AtomicU32 = AtomicU32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_FIRST_PROCESS: extern "C" fn() = {
    extern "C" fn note() {
        FIRST_PROCESS.set(std::process::id());
    }
    note
};

/// The stack that a thread was born with.
#[derive(Clone, Copy, Default)]
pub struct Stack {
    /// Null in a guess.
    low: Addr,
    pub top: Addr,
    /// The end of the memory that holds it, and perhaps the thread-locals too; null in a guess.
    end: Addr,
    /// It is the process's first, which is mapped only as far as it has grown.
    grows: bool,
}

impl Stack {
    /// The calling thread's, as far as it can be known without `malloc`.
    pub fn guess() -> Stack {
        if [0, std::process::id()].contains(&FIRST_PROCESS.get())
            && id() as u32 == std::process::id()
        {
            return Stack::initial();
        }
        // A thread's control block and thread-locals lie at the top of its stack.
        let guess = Stack { top: locals::own_fixed().start().min(handle()), ..Stack::default() };
        if clib::ATTRIBUTES_NEED_MALLOC { guess } else { guess.refined() }
    }

    fn initial() -> Stack {
        let top = clib::initial_stack_top();
        let size = limits::resource_limit(libc::RLIMIT_STACK).unwrap_or(usize::MAX);
        Stack { low: top - size.min(64 << 20), top, end: top, grows: true }
    }

    /// Completes a guess. May call `malloc`.
    pub fn refined(self) -> Stack {
        if !self.end.is_null() {
            return self;
        }
        let (mut low, mut size) = (std::ptr::null_mut(), 0);
        // SAFETY: the attributes are valid while the closure runs.
        with_own_attributes(|own| unsafe { libc::pthread_attr_getstack(own, &mut low, &mut size) });
        let (low, end) = (Addr::of(low), Addr::of(low) + size);
        // The C library says that the first stack ends within a page or so of where it does.
        let is_first = || (low..end + (1 << 16)).contains(&clib::initial_stack_top());
        match size == 0 || self.top - low <= size {
            true => Stack { low, end, ..self },
            false if is_first() && id() as u32 == std::process::id() => Stack::initial(),
            false => Stack { low, top: end, end, grows: false },
        }
    }

    /// The end of the stack's memory, if `words` lie in it.
    pub(super) fn end_over(self, words: Words) -> Option<Addr> {
        (self.low <= words.start() && words.end() <= self.end).then_some(self.end)
    }

    /// The bytes that are known to lie below `sp`.
    pub fn room_below(self, sp: Addr) -> usize {
        if !self.low.is_null() && (self.low..self.top).contains(&sp) { sp - self.low } else { 0 }
    }

    pub fn is_first(self) -> bool {
        self.grows
    }

    pub fn contains(self, sp: Addr) -> bool {
        sp <= self.top
            && match self.low.is_null() {
                true => memory::is_readable(sp, self.top),
                false => sp >= self.low || self.grows && memory::is_mapped(sp, self.top),
            }
    }

    /// All of it that may ever have been used, for when the thread has left it without a word.
    pub fn whole(self) -> Words {
        let top = self.top.align_down(page_size());
        let most = match self.grows {
            true => memory::longest(1 << 36, |size| memory::is_mapped(top - size, top)),
            false => top - self.low,
        };
        // An emulator puts a guard page below the first stack too.
        let is_readable = |size| memory::is_readable(top - size, top);
        let size = if is_readable(most) { most } else { memory::longest(most, is_readable) };
        // SAFETY: just found to be readable, and the thread is stopped.
        unsafe { Words::between(top - size, self.top) }
    }
}

fn with_own_attributes(read: impl FnOnce(*const libc::pthread_attr_t) -> i32) {
    // SAFETY: the attributes are initialised by the first call and destroyed by the last.
    unsafe {
        let mut attributes = zeroed();
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) == 0 {
            read(&attributes);
            libc::pthread_attr_destroy(&mut attributes);
        }
    }
}

/// Whether no one can join the calling thread. May call `malloc`.
pub fn is_detached() -> bool {
    unsafe extern "C" {
        fn pthread_attr_getdetachstate(own: *const libc::pthread_attr_t, state: *mut i32) -> i32;
    }
    let mut state = libc::PTHREAD_CREATE_JOINABLE;
    // SAFETY: the attributes are valid while the closure runs.
    with_own_attributes(|own| unsafe { pthread_attr_getdetachstate(own, &mut state) });
    state == libc::PTHREAD_CREATE_DETACHED
}

/// Makes every thread that calls [`ExitHook::arm`] run a function as it exits.
pub struct ExitHook(Option<libc::pthread_key_t>);

impl ExitHook {
    pub fn new(hook: unsafe extern "C" fn(*mut c_void)) -> ExitHook {
        let mut key = 0;
        // SAFETY: `key` is a valid out-parameter.
        ExitHook((unsafe { libc::pthread_key_create(&mut key, Some(hook)) } == 0).then_some(key))
    }

    /// May call `malloc`.
    pub fn arm(&self) {
        if let Some(key) = self.0 {
            // SAFETY: the key exists, and the value is only ever compared with null.
            unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
        }
    }
}

/// While one lives, a request to cancel the calling thread stays pending.
pub struct Uncancellable(i32);

unsafe extern "C" {
    fn pthread_setcancelstate(state: i32, before: *mut i32) -> i32;
}

impl Uncancellable {
    pub fn begin() -> Uncancellable {
        const DISABLE: i32 = 1;
        let mut before = 0;
        // SAFETY: `before` is a valid out-parameter.
        unsafe { pthread_setcancelstate(DISABLE, &mut before) };
        Uncancellable(before)
    }
}

impl Drop for Uncancellable {
    fn drop(&mut self) {
        // SAFETY: the state came from the C library, and the out-parameter is valid.
        unsafe { pthread_setcancelstate(self.0, &mut 0) };
    }
}

/// Registers what runs before `fork`, and after it in the parent and in the child.
pub fn around_fork([prepare, parent, child]: [unsafe extern "C" fn(); 3]) {
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
}

/// `pthread_create` as a program would call it, so that a sanitizer hears of the thread, but with
/// nothing added by the library's own wrapper.
///
/// # Safety
/// As for `pthread_create`.
pub unsafe fn start_unwrapped(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    start: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> i32 {
    unsafe extern "C" {
        /// In C, where the compiler cannot tell that this library has a function of that name.
        fn pinfold_start_thread(
            thread: *mut libc::pthread_t,
            attributes: *const libc::pthread_attr_t,
            start: extern "C" fn(*mut c_void) -> *mut c_void,
            argument: *mut c_void,
        ) -> i32;
    }
    let before = Local::current().set_launches(Launches::Unwrapped);
    // SAFETY: the caller's promise.
    let error = unsafe { pinfold_start_thread(thread, attributes, start, argument) };
    Local::current().set_launches(before);
    error
}
