//! Threads, their stacks and signals, the lock, and `fork`.
//!
//! A thread is known if it was started here, has registered, or has called the collector at all. The
//! collector finds its stack by itself.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::allocation::{GC_free, GC_malloc_uncollectable};
use super::bridge::{self, me, world};
use super::callback::callback;
use super::messages::fail;
use super::{DUPLICATE, SUCCESS, start};
use crate::api::threads::keep_result;
use crate::mutator::thread::Thread;
use crate::os::cpu::{self, export_c};
use crate::os::sync::Relaxed;
use crate::os::thread::{Stack, start_unwrapped};
use crate::os::{Addr, signal, suspend};

type Work = extern "C" fn(usize) -> usize;

thread_local! {
    /// Boehm would know this thread. Clients unregister only if their own call registered it.
    static REGISTERED: Cell<bool> = const { Cell::new(false) };
}

/// The top of the stack that the process's first thread is on. Coroutine libraries write it.
#[unsafe(no_mangle)]
static GC_stackbottom: AtomicUsize = AtomicUsize::new(0);

static FIRST_THREAD: AtomicU32 = AtomicU32::new(0);

/// Called by the thread that starts the layer.
pub fn begin() {
    REGISTERED.set(true);
    let stack = me().enter().own.stack;
    if stack.is_first() {
        FIRST_THREAD.set(me().id());
        if GC_stackbottom.get() == 0 {
            GC_stackbottom.set(stack.top.0);
        }
    }
    world().roots.first_stack_top.set(Addr::of(&GC_stackbottom).0);
}

export_c! {
    GC_pthread_join => pinfold_boehm_join,
    GC_pthread_detach => pinfold_boehm_detach,
    GC_pthread_exit => pinfold_pthread_exit,
    GC_pthread_sigmask => pinfold_pthread_sigmask,
}

/// Lies in an uncollectable object until the new thread has taken it.
#[repr(C)]
struct Launch {
    work: Work,
    argument: usize,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_pthread_create(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    work: Work,
    argument: usize,
) -> c_int {
    extern "C" fn run(launch: *mut c_void) -> *mut c_void {
        let me = me();
        REGISTERED.set(true);
        // SAFETY: the launch was filled in for this thread alone, which frees it.
        let Launch { work, argument } = unsafe { launch.cast::<Launch>().read() };
        // SAFETY: as above.
        unsafe { GC_free(launch as usize) };
        let result = Addr(work(argument));
        keep_result(me.handle().0, result);
        result.ptr()
    }
    let launch = GC_malloc_uncollectable(size_of::<Launch>()) as *mut Launch;
    if launch.is_null() {
        return libc::EAGAIN;
    }
    // SAFETY: the launch has room, and the rest is passed on as it came.
    unsafe {
        launch.write(Launch { work, argument });
        let error = start_unwrapped(thread, attributes, run, launch.cast());
        if error != 0 {
            GC_free(launch as usize);
        }
        error
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_pthread_cancel(thread: libc::pthread_t) -> c_int {
    // SAFETY: passed on as it came.
    unsafe { libc::pthread_cancel(thread) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_dlopen(path: *const c_char, flags: c_int) -> *mut c_void {
    // SAFETY: passed on as they came.
    unsafe { libc::dlopen(path, flags) }
}

#[unsafe(no_mangle)]
extern "C" fn GC_allow_register_threads() {
    start::ensure();
}

#[unsafe(no_mangle)]
extern "C" fn GC_register_my_thread(_base: &Addr) -> c_int {
    start::ensure();
    me();
    if REGISTERED.replace(true) { DUPLICATE } else { SUCCESS }
}

#[unsafe(no_mangle)]
extern "C" fn GC_unregister_my_thread() -> c_int {
    REGISTERED.set(false);
    me().unregister();
    SUCCESS
}

#[unsafe(no_mangle)]
extern "C" fn GC_thread_is_registered() -> c_int {
    REGISTERED.get().into()
}

/// A stopped thread asks the kernel whether it is on an alternate stack.
#[unsafe(no_mangle)]
extern "C" fn GC_register_altstack(_stack: usize, _size: usize, _other: usize, _its_size: usize) {}

#[unsafe(no_mangle)]
extern "C" fn GC_get_stack_base(base: &mut Addr) -> c_int {
    bridge::heap();
    *base = Stack::guess().refined().top;
    SUCCESS
}

#[unsafe(no_mangle)]
extern "C" fn GC_call_with_stack_base(
    work: extern "C" fn(&mut Addr, usize) -> usize,
    argument: usize,
) -> usize {
    let mut base = Addr::NULL;
    base = Addr::of(&raw const base);
    work(&mut base, argument)
}

/// Where the top of a thread's stack is announced.
fn announced_top(thread: &'static Thread) -> &'static AtomicUsize {
    match thread.id() == FIRST_THREAD.get() {
        true => &GC_stackbottom,
        false => &thread.stack_top,
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_my_stackbottom(base: &mut Addr) -> &'static Thread {
    start::ensure();
    let me = me();
    *base = match announced_top(me.thread()).get() {
        0 => me.enter().own.stack.top,
        top => Addr(top),
    };
    me.thread()
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_stackbottom(thread: Option<&'static Thread>, base: &Addr) {
    match start::has_begun() {
        true => announced_top(thread.unwrap_or_else(|| me().thread())).set(base.0),
        false => GC_stackbottom.set(base.0),
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_do_blocking(work: Work, argument: usize) -> usize {
    crate::os::stale::on_wiped_stack(move || {
        let result = cpu::with_registers_spilled(|sp| {
            let before = block_at(Some(sp));
            let result = work(argument);
            block_at(before);
            result
        });
        // The frames of `work` are not scanned, so this one holds its argument.
        cpu::materialize(Addr(argument));
        result
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_call_with_gc_active(work: Work, argument: usize) -> usize {
    let before = block_at(None);
    cover_this_frame();
    let result = work(argument);
    block_at(before);
    result
}

/// A top that was announced from deeper in the thread's own stack would cut off the frames that
/// are about to be made.
fn cover_this_frame() {
    let me = me();
    let announced = announced_top(me.thread());
    let (top, here) = (Addr(announced.get()), Addr::of(&raw const me));
    if !top.is_null() && top < here {
        let stack = me.enter().own.stack;
        if stack.contains(top) && stack.contains(here) {
            announced.set(stack.top.0);
        }
    }
}

fn block_at(sp: Option<Addr>) -> Option<Addr> {
    me().set_blocked(sp)
}

/// Takes the address of a thread's stack pointer, which it may change, and the thread.
type Corrector = extern "C" fn(&mut Addr, Addr);

callback!(CORRECTOR: Corrector = None, GC_get_sp_corrector, GC_set_sp_corrector);

/// Where the program wants the scan of a stopped thread's stack to begin.
pub fn corrected_sp(thread: Addr, mut sp: Addr) -> Option<Addr> {
    CORRECTOR.get()?(&mut sp, thread);
    Some(sp)
}

#[unsafe(no_mangle)]
extern "C" fn GC_call_with_alloc_lock(work: Work, argument: usize) -> usize {
    let (collector, me) = crate::api::enter();
    let control = collector.lock();
    let result = work(argument);
    // Guile moves its stack in `work`, and says where to only after this returns. Unlocking wakes
    // whoever waits to collect, who would stop it just here.
    me.declining_stops(|| drop(control));
    result
}

#[unsafe(no_mangle)]
extern "C" fn GC_alloc_lock() {
    bridge::lock();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_alloc_unlock() {
    // SAFETY: the program has called `GC_alloc_lock`.
    unsafe { bridge::unlock() }
}

thread_local! {
    static STOPPED: Cell<*mut crate::mutator::stop::Stopped<'static>> =
        const { Cell::new(std::ptr::null_mut()) };
}

#[unsafe(no_mangle)]
extern "C" fn GC_stop_world_external() {
    // The room comes first, because a stopped thread may hold `malloc`'s lock.
    let room = Box::leak(Box::new_uninit());
    STOPPED.set(room.as_mut_ptr());
    bridge::lock();
    // Nothing is scanned during this stop, so any address in the frame will do.
    room.write(world().stop(me(), Addr::of(&raw const room)));
}

#[unsafe(no_mangle)]
extern "C" fn GC_start_world_external() {
    let stopped = STOPPED.take();
    if stopped.is_null() {
        fail(format_args!("GC_start_world_external: this thread has not stopped the world"));
    }
    // SAFETY: `GC_stop_world_external` made the box and took the lock. A box drops its contents,
    // which resumes the threads, before it frees its memory.
    unsafe {
        drop(Box::from_raw(stopped));
        bridge::unlock();
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_suspend_signal() -> c_int {
    signal::stop_signal()
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_suspend_signal(number: c_int) {
    if !start::has_begun() && (1..=64).contains(&number) && world().thread_count() <= 1 {
        signal::set_stop_signal(number);
        signal::unblock_stop();
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_thr_restart_signal() -> c_int {
    suspend::SIGNAL.get() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_thr_restart_signal(number: c_int) {
    if !start::has_begun() && (1..=64).contains(&number) {
        suspend::SIGNAL.set(number as u32);
    }
}

// The collector's own handlers run around every `fork`.
#[unsafe(no_mangle)]
extern "C" fn GC_set_handle_fork(_mode: c_int) {}
#[unsafe(no_mangle)]
extern "C" fn GC_atfork_prepare() {}
#[unsafe(no_mangle)]
extern "C" fn GC_atfork_parent() {}
#[unsafe(no_mangle)]
extern "C" fn GC_atfork_child() {}
