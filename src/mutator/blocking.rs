//! Blocking regions: a thread promises to leave the heap alone, and no stop interrupts it.
//!
//! Its frames above the region are scanned as they stood. In a region that it enters as *dormant*,
//! every fast path is shut and the thread counts as unknown, so any call of the library ends the
//! region before it can do harm.

use super::World;
use super::thread::{Halt, Me, Thread};
use crate::os::asan::FakeStack;
use crate::os::local::Local;
use crate::os::sync::Relaxed;
use crate::os::{Addr, cpu};
use std::sync::atomic::Ordering::SeqCst;

impl Thread {
    /// Where it stands, if it is in a blocking region.
    pub(super) fn blocked_at(&self) -> Option<Halt> {
        let sp = Some(Addr(self.blocked.load(SeqCst))).filter(|sp| !sp.is_null())?;
        Some(Halt { sp, fake_stack: FakeStack::at(Addr(self.fake_stack.get())), ..Halt::default() })
    }
}

impl Me {
    /// With `Some(sp)`, begins a region; all that the thread holds lies above `sp`. `None` ends it.
    /// Returns what held before.
    pub fn set_blocked(self, sp: Option<Addr>) -> Option<Addr> {
        let sp = sp.filter(|_| !self.world.serves_malloc.get()).unwrap_or_default();
        if !sp.is_null() {
            self.keys.note();
        }
        self.fake_stack.set(FakeStack::current().map_or(0, |stack| stack.addr().0));
        // STOP: either a stopper sees this, or the look that follows it sees the stop.
        let say_where = || Addr(self.blocked.swap(sp.0, SeqCst));
        let before = say_where();
        // A stop that has begun may have missed the change and be about to signal. It is waited
        // out here, so that its signal cannot interrupt the blocking call.
        while self.world.is_stopping() && self.parked.get() != self.world.stop_count() {
            self.blocked.set(0);
            self.stop_if_asked(None);
            say_where();
        }
        (!before.is_null()).then_some(before)
    }

    /// Runs `work` with the thread dormant, until that calls the library.
    pub fn dormant<T>(self, work: impl FnOnce() -> T) -> T {
        if self.world.serves_malloc.get() {
            return work();
        }
        let (local, critical) = (Local::current(), self.enter());
        for fast_path in
            [&local.limit, &local.window_size, &local.caches, &local.heap, &local.states]
        {
            fast_path.set(0);
        }
        drop(critical);
        let result = cpu::with_registers_spilled(|sp| {
            self.set_blocked(Some(sp));
            local.dormant.set(true);
            local.thread.set(0);
            work()
        });
        if local.dormant.get() {
            self.wake();
        }
        result
    }

    fn wake(self) {
        let local = Local::current();
        local.thread.set(Addr::of(self.thread()).0);
        local.dormant.set(false);
        self.set_blocked(None);
        self.enter().set_fast_paths();
    }
}

impl World {
    /// Ends the calling thread's region if it is dormant.
    pub fn wake_caller(&self) -> Option<Me> {
        if !Local::current().dormant.get() {
            return None;
        }
        let registry = self.wait_for(&self.registry);
        let me = Me::of(registry.own_record()?);
        drop(registry);
        me.wake();
        Some(me)
    }
}
