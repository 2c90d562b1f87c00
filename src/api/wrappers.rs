//! The C library's functions that the library wraps, and the Rust side of src/os/wrappers/. Those
//! that only some C libraries have are in src/os/clib/.
//!
//! Invariant GUEST: a wrapper changes nothing for a thread that the collector does not know, and
//! none of them starts the collector in a process that was not linked with it.

use super::finalizing::FINALIZING;
use super::{existing, threads};
use crate::mutator::fork::Forking;
use crate::mutator::thread::Me;
use crate::os::cpu::{export_c, offer_to_c};
use crate::os::local::Local;
use crate::os::print::{Escaped, fatal};
use crate::os::signal::{self, sharing};
use crate::os::sync::Relaxed;
use crate::os::thread::around_fork;
use crate::os::{self, crew};
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, Ordering};

export_c! {
    pthread_create => pinfold_pthread_create,
    pthread_exit => pinfold_pthread_exit,
    pthread_join => pinfold_pthread_join,
    pthread_tryjoin_np => pinfold_pthread_tryjoin_np,
    pthread_timedjoin_np => pinfold_pthread_timedjoin_np,
    pthread_detach => pinfold_pthread_detach,
    thrd_create => pinfold_thrd_create,

    pthread_sigmask => pinfold_pthread_sigmask,
    sigprocmask => pinfold_sigprocmask,
    sigsuspend => pinfold_sigsuspend,
    sigwait => pinfold_sigwait,
    sigwaitinfo => pinfold_sigwaitinfo,
    sigtimedwait => pinfold_sigtimedwait,
    signalfd => pinfold_signalfd,
    ppoll => pinfold_ppoll,
    pselect => pinfold_pselect,
    epoll_pwait => pinfold_epoll_pwait,
    sigaction => pinfold_sigaction,
    signal => pinfold_signal,
    pthread_kill => pinfold_pthread_kill,
    raise => pinfold_raise,

    unshare => pinfold_unshare,
    setns => pinfold_setns,
    setuid => pinfold_setuid,
    setgid => pinfold_setgid,
    seteuid => pinfold_seteuid,
    setegid => pinfold_setegid,
    setreuid => pinfold_setreuid,
    setregid => pinfold_setregid,
    setresuid => pinfold_setresuid,
    setresgid => pinfold_setresgid,
    setgroups => pinfold_setgroups,
    initgroups => pinfold_initgroups,
    capset => pinfold_capset,
}

offer_to_c! {
    pinfold_launch_prepare => threads::prepare_launch,
    pinfold_launch_cancel => threads::take_launch,
    pinfold_launch_arrive => threads::arrive,
    pinfold_result_keep => threads::keep_result,
    pinfold_result_drop => threads::drop_result,
    pinfold_handles_forks => handles_forks,
    pinfold_handle_forks => handle_forks,
    pinfold_stop_signal => signal::stop_signal,
    pinfold_stops_this_thread => stops_this_thread,
    pinfold_stops_every_thread => threads::scans_every_thread,
    pinfold_exchange_action => sharing::exchange_action,
    pinfold_send_for_program => sharing::send_for_program,
    pinfold_dismiss_threads => dismiss_threads,
    pinfold_recall_threads => recall_threads,
    pinfold_missing => missing,
    pinfold_thread_id => thread_id,
}

extern "C" fn stops_this_thread() -> bool {
    let local = Local::current();
    local.thread.get() != 0 || local.dormant.get()
}

/// # Safety
/// `thread` is a `pthread_t` that has not been joined.
unsafe extern "C" fn thread_id(thread: os::Addr) -> i32 {
    // SAFETY: the caller's promise.
    unsafe { os::thread::id_of(thread) }.unwrap_or(0)
}

extern "C" fn dismiss_threads() -> bool {
    os::keeping_errno(crew::dismiss)
}

extern "C" fn recall_threads() {
    crew::recall();
    os::keeping_errno(|| FINALIZING.resume());
    super::snapshot::requests::listen();
}

/// The handlers that were registered first run closest to the `fork`. The program's must run
/// outside ours, since they may collect.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static HANDLE_FORKS_FIRST: extern "C" fn() = handle_forks;

static HANDLES_FORKS: AtomicBool = AtomicBool::new(false);

extern "C" fn handles_forks() -> bool {
    HANDLES_FORKS.get()
}

pub(super) extern "C" fn handle_forks() {
    thread_local! {
        /// It has no destructor, whose registration would call `malloc`.
        static FORKING: Cell<Option<ManuallyDrop<Forking>>> = const { Cell::new(None) };
    }
    extern "C" fn prepare() {
        if let Some(collector) = existing() {
            FORKING.with(|forking| forking.set(Some(ManuallyDrop::new(collector.begin_fork()))));
        }
    }
    extern "C" fn in_parent() {
        if let Some(forking) = existing().and_then(|_| FORKING.take()) {
            os::keeping_errno(|| ManuallyDrop::into_inner(forking).end_in_parent());
            crew::start_those_put_off();
        }
    }
    extern "C" fn in_child() {
        if let Some((collector, forking)) = existing().zip(existing().and_then(|_| FORKING.take()))
        {
            crew::forget_other_users();
            collector.forget_threads();
            FINALIZING.forget_thread();
            let survivor = Me::get().map(|me| me.id());
            collector.runtime.finalizers.lock().put_down(|thread| Some(thread) != survivor);
            ManuallyDrop::into_inner(forking).end_in_child();
        }
    }
    if !HANDLES_FORKS.swap(true, Ordering::Relaxed) {
        around_fork([prepare, in_parent, in_child]);
    }
}

/// # Safety
/// `name` is a C string.
unsafe extern "C" fn missing(name: *const c_char) -> ! {
    // SAFETY: the C side passes a string literal.
    let name = unsafe { CStr::from_ptr(name) };
    fatal!("this C library has no {}, so it must be linked dynamically", Escaped(name.to_bytes()))
}
