//! The C boundary. It checks arguments and holds the process's one collector, but no policy.

mod boehm;
mod checking;
mod finalizing;
pub mod image;
pub mod inspect;
mod malloc;
#[cfg(test)]
mod models;
pub mod native;
mod observe;
pub mod profile;
mod resizing;
pub mod rust;
pub mod snapshot;
mod threads;
mod wrappers;

use crate::mutator::Need;
use crate::mutator::thread::{Critical, Me};
use crate::os::print::{Escaped, fatal, say};
use crate::os::{self, stale};
use crate::policy::Collector;
use crate::settings::Settings;
use std::sync::OnceLock;

static COLLECTOR: OnceLock<&'static Collector> = OnceLock::new();

/// The process's collector, if anything has made it yet.
#[inline(always)]
pub(crate) fn existing() -> Option<&'static Collector> {
    COLLECTOR.get().copied()
}

/// The collector and the calling thread, which is known to it from here on.
#[inline(always)]
pub(crate) fn enter() -> (&'static Collector, Me) {
    match (existing(), Me::get()) {
        (Some(collector), Some(me)) => (collector, me),
        _ => arrive(true),
    }
}

/// The collector. The calling thread is made known only if there is none yet.
#[inline]
pub(crate) fn collector() -> &'static Collector {
    existing().unwrap_or_else(|| enter().0)
}

/// Runs `work`, which is all that an entry does, and may well collect (TIDY).
#[inline(always)]
pub(crate) fn collecting<T>(work: impl FnOnce(&'static Collector, Me) -> T) -> T {
    stale::tidily(move || {
        let (collector, me) = enter();
        stale::wipe_shallow();
        stale::in_own_frame(move || work(collector, me))
    })
}

/// Tries `attempt`, which adds to a table and gives `None` if that has no room. The second time it
/// collects for it, as for an allocation.
#[inline(always)]
pub(crate) fn register<T>(attempt: impl Fn(&mut Critical) -> Option<T>) -> Option<T> {
    #[cold]
    #[inline(never)]
    fn make_room<T>(attempt: impl Fn(&mut Critical) -> Option<T>) -> Option<T> {
        let (collector, me) = enter();
        loop {
            let done = collector.allocate(me, 0, |it, _| attempt(it).ok_or(Need::Memory)).ok();
            if done.is_some() || !native::events::wants_retry(0) {
                return done;
            }
        }
    }
    let first = attempt(&mut enter().1.enter());
    first.or_else(|| {
        stale::wipe_shallow();
        make_room(attempt)
    })
}

/// The calling thread, if it is known. That ends a blocking region in which it is dormant.
fn known() -> Option<Me> {
    Me::get().or_else(|| existing()?.world().wake_caller())
}

#[cold]
#[inline(never)]
fn arrive(may_allocate: bool) -> (&'static Collector, Me) {
    os::keeping_errno(|| {
        if let Some(found) = existing().zip(known()) {
            return found;
        }
        // Not under the cell's lock: this waits for any `dlopen`, whose constructors may come here.
        if existing().is_none() {
            os::locals::learn();
        }
        let mut first = false;
        let collector = *COLLECTOR.get_or_init(|| {
            first = true;
            Collector::new(read_settings())
                .unwrap_or_else(|| fatal!("there is no address space for a heap"))
        });
        let me = collector.world().register();
        // From here on `malloc` may be called, even if it is pinfold.
        if first {
            collector.runtime.hooks.add(&finalizing::FINALIZING);
            if collector.settings.stop_all {
                threads::scan_every_thread();
            }
            stale::choose_instructions();
            if collector.settings.log {
                os::meta::report_refusals();
            }
            if collector.settings.check {
                collector.runtime.hooks.add(&checking::Checking);
            }
            if collector.settings.stress {
                os::signal::trap::set_judge(|fault| self::collector().runtime.judge_fault(fault));
            }
            wrappers::handle_forks();
            observe::start(collector);
        }
        threads::adopt(me, may_allocate);
        (collector, me)
    })
}

/// Reads the environment, with one line on standard error for each variable that is refused.
fn read_settings() -> Settings {
    let mut settings = Settings::default();
    os::environment(|name, value| {
        let text = |bytes| std::str::from_utf8(bytes).unwrap_or("?");
        if name.starts_with(b"PINFOLD_")
            && let Err(refusal) =
                os::cpu::OwnFloats::during(|| settings.set(text(name), text(value)))
        {
            say!("ignoring {}={}: {refusal}", Escaped(name), Escaped(value));
        }
    });
    settings
}

/// What a function of the C interface returns when it fails.
pub(crate) trait Failure {
    const VALUE: Self;
}

impl<T> Failure for *mut T {
    const VALUE: Self = std::ptr::null_mut();
}

impl<T> Failure for *const T {
    const VALUE: Self = std::ptr::null();
}

impl Failure for i32 {
    const VALUE: Self = -1;
}

impl Failure for isize {
    const VALUE: Self = -1;
}

impl Failure for u64 {
    const VALUE: Self = 0;
}

impl Failure for usize {
    const VALUE: Self = 0;
}

impl Failure for () {
    const VALUE: Self = ();
}

#[cold]
pub(crate) fn failure<T: Failure>(reason: std::fmt::Arguments) -> T {
    enter().1.set_error(reason);
    T::VALUE
}

/// Leaves a reason for `gc_last_error`, and returns the function's value for failure.
macro_rules! fail {
    ($($format:tt)*) => { return $crate::api::failure(format_args!($($format)*)) };
}

pub(crate) use fail;
