//! Which threads the collector knows, and the words that pass to a new thread and back from it.
//!
//! Any thread is known from its first call. It is known from its start if Boehm's interface starts
//! it, or if the program is one that expects every thread to be scanned.

use super::{enter, existing, known};
use crate::mutator::roots::Launch;
use crate::mutator::thread::Me;
use crate::os::local::{Launches, Local};
use crate::os::print::fatal;
use crate::os::sync::{Announced, Relaxed};
use crate::os::thread::{ExitHook, is_detached};
use crate::os::{self, Addr, crew, loader, locals, stale, tsan};
use crate::settings::parse_switch;
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

static EVERY_THREAD: AtomicBool = AtomicBool::new(false);

/// Early, because the answer takes the loader's lock, which the child of a `fork` may never get.
#[used]
#[unsafe(link_section = ".init_array")]
static DECIDE: extern "C" fn() = {
    extern "C" fn decide() {
        scans_every_thread();
    }
    decide
};

/// Whether the threads that the program starts are known from their first instruction.
pub(super) extern "C" fn scans_every_thread() -> bool {
    static DECIDED: AtomicBool = AtomicBool::new(false);
    if !DECIDED.announced() {
        let mut asked = false;
        os::environment(|name, value| {
            let is_on = || str::from_utf8(value).ok().and_then(parse_switch) == Some(true);
            asked |= name == b"PINFOLD_STOP_ALL" && is_on();
        });
        if asked || loader::is_linked() {
            os::clib::check_link();
            scan_every_thread();
        }
        DECIDED.announce(true);
    }
    EVERY_THREAD.get()
}

/// From now on. Code that allocates through `pinfold.h` expects it, however it came to be loaded.
#[inline]
pub(super) fn scan_every_thread() {
    if !EVERY_THREAD.get() {
        EVERY_THREAD.set(true);
    }
}

/// Finishes making the calling thread known, and calls `malloc` for that if it `may_allocate`.
pub(super) fn adopt(me: Me, may_allocate: bool) {
    extern "C" fn exiting(_: *mut c_void) {
        /// POSIX lets destructors run for this many rounds at least.
        const ROUNDS: u8 = 4;
        thread_local!(static ROUND: Cell<u8> = const { Cell::new(0) });
        if let Some(me) = known() {
            me.begin_exit();
            // It may be leaving from inside a finalizer.
            super::finalizing::put_down(super::collector(), me);
        }
        if locals::is_public() {
            crew::lose_user();
            ROUND.set(ROUND.get() + 1);
            match ROUND.get() < ROUNDS {
                true => EXIT.get().into_iter().for_each(ExitHook::arm),
                false => Me::get().into_iter().for_each(|me| me.keys.note_for_good()),
            }
        }
    }
    static EXIT: OnceLock<ExitHook> = OnceLock::new();
    if may_allocate {
        me.finish_registering();
    }
    crew::gain_user();
    EXIT.get_or_init(|| ExitHook::new(exiting)).arm();
}

/// The lowest bit of a ticket says that the thread is left alone.
const LEFT_ALONE: usize = 1;

/// Holds a new thread's argument until the thread has it on its own stack, and returns the ticket
/// for it. Zero has the thread started as if there were no wrapper (GUEST).
pub(super) extern "C" fn prepare_launch(start: Addr, argument: Addr) -> usize {
    static TICKETS: AtomicUsize = AtomicUsize::new(2);
    let launches = Local::current().launches();
    if launches == Launches::Unwrapped || launches == Launches::Usual && !scans_every_thread() {
        return 0;
    }
    let is_left_alone =
        launches == Launches::LeftAlone && !super::collector().world().serves_malloc.get();
    if !is_left_alone || Me::get().is_some() {
        enter().1.enter().publish(argument);
    }
    let ticket = TICKETS.fetch_add(2, Ordering::Relaxed) | usize::from(is_left_alone);
    let world = super::collector().world();
    world.unstopped(|| world.roots.launches.lock().insert(ticket, Launch { start, argument }));
    ticket
}

pub(super) extern "C" fn take_launch(ticket: usize) -> Launch {
    let world = super::collector().world();
    let launch = world.unstopped(|| world.roots.launches.lock().remove(&ticket));
    launch.unwrap_or_else(|| fatal!("a thread was started twice"))
}

/// The first thing that a new thread does.
pub(super) extern "C" fn arrive(ticket: usize) -> Launch {
    stale::tidily(move || {
        match ticket & LEFT_ALONE {
            0 => _ = super::arrive(!tsan::is_present()),
            _ => _ = Local::current().set_launches(Launches::LeftAlone),
        }
        take_launch(ticket)
    })
}

/// Holds a thread's result until the thread is joined or detached.
pub(super) extern "C" fn keep_result(thread: usize, result: Addr) {
    let Some(me) = known() else { return };
    let (heap, roots) = (&me.world.heap, &me.world.roots);
    if heap.tables.contains(Addr(result.0 & heap.values.ambiguous_mask())) {
        let mut critical = me.enter();
        critical.publish(result);
        roots.change_results(|results| results.insert(thread, result));
        drop(critical);
        if is_detached() {
            drop_result(thread, None);
        }
    }
}

/// After a join the id may already be another thread's, so the result is `expected` too.
pub(super) extern "C" fn drop_result(thread: usize, expected: Option<&Addr>) {
    let unwanted = |result: &Addr| expected.is_none_or(|expected| result == expected);
    let Some(world) = existing().map(|it| it.world()).filter(|it| it.roots.has_results()) else {
        return;
    };
    // The result is in a frame of the caller's, which a blocking region would leave unscanned.
    if expected.is_some_and(|result| !result.is_null()) {
        world.wake_caller();
    }
    world.unstopped(|| {
        world.roots.change_results(|results| {
            if results.get(&thread).is_some_and(unwanted) {
                results.remove(&thread);
            }
        })
    });
}
