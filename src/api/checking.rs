//! The part of `PINFOLD_CHECK` that needs to know the interface in use, or to call `malloc`.

use super::{collector, enter, threads};
use crate::collect::hooks::{Event, Hooks};
use crate::os::sync::Relaxed;
use crate::os::thread::Uncancellable;
use crate::os::{sanitizer, valgrind};

pub(super) struct Checking;

impl Hooks for Checking {
    fn event(&self, event: Event) {
        let collector = collector();
        if let (Event::Start, Some(checker)) = (event, &collector.runtime.checker) {
            // A program that runs on Boehm has not made this mistake. These tools' allocators keep
            // freed memory to themselves, and the malloc library scans all memory.
            let is_plain_malloc = !collector.world().serves_malloc.get()
                && sanitizer::allocator().is_none()
                && !valgrind::is_running();
            checker.foreign.wanted.set(threads::scans_every_thread() && is_plain_malloc);
        }
    }

    fn released(&self) {
        let ((collector, me), _uncancellable) = (enter(), Uncancellable::begin());
        if let Some(checker) = &collector.runtime.checker {
            checker.foreign.confirm(&checker.sites, |work| {
                let _critical = me.enter();
                work();
            });
        }
    }
}
