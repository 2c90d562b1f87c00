//! Learning of threads and forks: the Rust side of the wrappers in src/os/interpose.c.

use super::{enter, existing};
use crate::mutator::roots::Launch;
use crate::mutator::thread::Me;
use crate::os::cpu::{export_c, offer_to_c};
use crate::os::print::{Escaped, fatal};
use crate::os::thread::{ExitHook, around_fork, is_detached};
use crate::os::{Addr, signal};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

export_c! {
    pthread_create => pinfold_pthread_create,
    pthread_exit => pinfold_pthread_exit,
    pthread_join => pinfold_pthread_join,
    pthread_tryjoin_np => pinfold_pthread_tryjoin_np,
    pthread_timedjoin_np => pinfold_pthread_timedjoin_np,
    pthread_clockjoin_np => pinfold_pthread_clockjoin_np,
    pthread_detach => pinfold_pthread_detach,
    thrd_create => pinfold_thrd_create,
    pthread_sigmask => pinfold_pthread_sigmask,
    sigprocmask => pinfold_sigprocmask,
    sigsuspend => pinfold_sigsuspend,
    sigwait => pinfold_sigwait,
    sigwaitinfo => pinfold_sigwaitinfo,
    sigtimedwait => pinfold_sigtimedwait,
    signalfd => pinfold_signalfd,
    __register_atfork => pinfold_register_atfork,
}

offer_to_c! {
    pinfold_stop_signal => signal::stop_signal,
    pinfold_launch_prepare => prepare_launch,
    pinfold_launch_cancel => take_launch,
    pinfold_launch_arrive => take_launch,
    pinfold_result_keep => keep_result,
    pinfold_result_drop => drop_result,
    pinfold_handles_forks => handles_forks,
    pinfold_handle_forks => handle_forks,
    pinfold_missing => missing,
}

/// Finishes making the calling thread known. May call `malloc`.
pub(super) fn adopt(me: Me) {
    extern "C" fn exiting(_: *mut c_void) {
        Me::get().inspect(|me| me.begin_exit());
    }
    static EXIT: OnceLock<ExitHook> = OnceLock::new();
    me.finish_registering();
    EXIT.get_or_init(|| ExitHook::new(exiting)).arm();
}

/// The handlers that were registered first run closest to the `fork`. The program's must run
/// outside ours: they may allocate, or wait for a lock whose holder is allocating.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static HANDLE_FORKS_FIRST: extern "C" fn() = handle_forks;

static HANDLES_FORKS: AtomicBool = AtomicBool::new(false);

extern "C" fn handles_forks() -> bool {
    HANDLES_FORKS.load(Ordering::Relaxed)
}

pub(super) extern "C" fn handle_forks() {
    thread_local! {
        static PREPARED: Cell<bool> = const { Cell::new(false) };
    }
    extern "C" fn prepare() {
        if existing().is_some() {
            let (collector, me) = enter();
            PREPARED.set(true);
            collector.before_fork(me);
        }
    }
    extern "C" fn after<const IN_CHILD: bool>() {
        if !PREPARED.take() {
            return;
        }
        let (collector, me) = enter();
        collector.after_fork(me, IN_CHILD);
        if IN_CHILD {
            super::finalizing::FINALIZING.forget_thread();
        }
    }
    if !HANDLES_FORKS.swap(true, Ordering::Relaxed) {
        around_fork([prepare, after::<false>, after::<true>]);
    }
}

/// Holds a new thread's argument until the thread has it on its own stack.
extern "C" fn prepare_launch(start: Addr, argument: Addr) -> usize {
    static TICKETS: AtomicUsize = AtomicUsize::new(1);
    let (mut critical, ticket) = (enter().1.enter(), TICKETS.fetch_add(1, Ordering::Relaxed));
    critical.publish(argument);
    critical.world.roots.launches.lock().insert(ticket, Launch { start, argument });
    ticket
}

extern "C" fn take_launch(ticket: usize) -> Launch {
    let critical = enter().1.enter();
    let launch = critical.world.roots.launches.lock().remove(&ticket);
    launch.unwrap_or_else(|| fatal!("a thread was started twice"))
}

/// Holds a thread's result until the thread is joined or detached.
extern "C" fn keep_result(thread: usize, result: Addr) {
    let (Some(collector), Some(me)) = (existing(), Me::get()) else { return };
    let (heap, results) = (collector.heap(), &collector.world().roots.results);
    if heap.tables.contains(Addr(result.0 & heap.values.ambiguous_mask())) {
        let mut critical = me.enter();
        critical.publish(result);
        results.lock().insert(thread, result);
        drop(critical);
        if is_detached() {
            drop_result(thread, None);
        }
    }
}

/// After a join the id may already be another thread's, so the result is `expected` too.
extern "C" fn drop_result(thread: usize, expected: Option<&Addr>) {
    let unwanted = |result: &Addr| expected.is_none_or(|expected| result == expected);
    if existing().is_some() {
        let critical = enter().1.enter();
        let mut results = critical.world.roots.results.lock();
        if results.get(&thread).is_some_and(unwanted) {
            results.remove(&thread);
        }
    }
}

/// # Safety
/// `name` is a C string.
unsafe extern "C" fn missing(name: *const c_char) -> ! {
    // SAFETY: the C side passes a string literal.
    let name = unsafe { CStr::from_ptr(name) };
    fatal!(
        "cannot find {} in the C library, which must be linked dynamically",
        Escaped(name.to_bytes())
    )
}
