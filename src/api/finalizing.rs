//! Running the finalizers that collections have queued.
//!
//! By default they run on a thread of their own, so that one which takes a lock cannot be called
//! by a thread that holds it.

use super::enter;
use crate::collect::finalizers::{Cycles, Finalizer, Queue};
use crate::collect::hooks::Hooks;
use crate::heap::regions::RegionId;
use crate::mutator::thread::Me;
use crate::os::crew::{self, Task};
use crate::os::print::say;
use crate::os::sync::{self, Announced, Bell, Relaxed};
use crate::os::{self, Addr, cpu, stale};
use crate::policy::Collector;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

/// How long a thread that closes a region sleeps between looks at the finalizers that others run.
const NAP: Duration = Duration::from_micros(100);

pub struct Finalizing {
    started: AtomicBool,
    /// It left while finalizers were due.
    interrupted: AtomicBool,
    bell: Bell,
    /// 1 while the thread has finalizers in hand.
    working: AtomicU32,
    cycles_reported: AtomicUsize,
}

pub static FINALIZING: Finalizing = Finalizing {
    started: AtomicBool::new(false),
    interrupted: AtomicBool::new(false),
    bell: Bell::new(),
    working: AtomicU32::new(0),
    cycles_reported: AtomicUsize::new(0),
};

/// Runs what is due in `queue`, unless the thread is in a finalizer already. Returns how many ran.
#[inline(never)]
pub(crate) fn run_due(collector: &Collector, me: Me, queue: Queue) -> usize {
    let is_nested = me.finalizing.get();
    let count = stale::tidily(move || run_while(collector, me, queue, || true));
    if !is_nested {
        put_down(collector, me);
    }
    count
}

/// Lets those go on who wait for the thread to finish a finalizer of some region. It comes after the
/// stack has been wiped, so that their next collection finds the object dead.
pub(super) fn put_down(collector: &Collector, me: Me) {
    if collector.heap().regions.in_use() {
        let _critical = me.enter();
        collector.runtime.finalizers.lock().put_down(|thread| thread == me.id());
    }
}

fn run_while(collector: &Collector, me: Me, queue: Queue, wanted: fn() -> bool) -> usize {
    if me.finalizing.swap(true, Ordering::Relaxed) {
        return 0;
    }
    let (heap, finalizers) = (collector.heap(), &collector.runtime.finalizers);
    let next = || {
        let (_critical, mut finalizers) = (me.enter(), finalizers.lock());
        let (object, finalizer) = finalizers.next_due(queue)?;
        if heap.regions.in_use() {
            finalizers.take_in_hand(me.id(), heap.region_at(object));
        }
        Some((object, finalizer))
    };
    let mut count = 0;
    while let Some((object, finalizer)) = wanted().then(next).flatten() {
        run(object, finalizer);
        count += 1;
    }
    me.finalizing.set(false);
    count
}

#[inline(always)]
fn run(object: Addr, finalizer: Finalizer) {
    let pointer = object + finalizer.offset as usize;
    // SAFETY: the program gave the function for this pointer and data.
    unsafe { (finalizer.run)(pointer.ptr(), finalizer.data.ptr()) };
    // They stay alive and in place to the end, also for a callee whose frames are not scanned.
    _ = [object, finalizer.data].map(cpu::materialize);
}

/// Runs what is due in a region that the thread is closing, also from inside a finalizer, and waits
/// for any that another thread had begun. False if there were none.
#[inline(never)]
pub(crate) fn run_due_in(collector: &Collector, me: Me, region: RegionId) -> bool {
    let finalizers = || (me.enter(), collector.runtime.finalizers.lock());
    let next = || {
        let (_critical, mut finalizers) = finalizers();
        finalizers.next_due_in(region)
    };
    let is_in_hand = || {
        let (_critical, finalizers) = finalizers();
        finalizers.is_in_hand(region, me.id())
    };
    let (was_finalizing, mut any) = (me.finalizing.swap(true, Ordering::Relaxed), false);
    stale::in_own_frame(|| {
        while let Some((object, finalizer)) = next() {
            run(object, finalizer);
            any = true;
        }
    });
    me.finalizing.set(was_finalizing);
    while is_in_hand() {
        // The other may be waiting for the finalizer that this thread is in.
        put_down(collector, me);
        os::keeping_errno(|| sync::sleep(NAP));
        any = true;
    }
    if any {
        me.wipe_deep();
    }
    any
}

impl Finalizing {
    /// A forked child has no finalizer thread.
    pub fn forget_thread(&self) {
        self.started.set(false);
        self.working.set(0);
    }

    /// Starts the thread again after a dismissal, if it left finalizers behind.
    pub fn resume(&self) {
        if self.interrupted.swap(false, Ordering::Relaxed) {
            self.call_thread();
        }
    }

    /// If it cannot be started they stay due, for `gc_run_finalizers` or the next try.
    fn call_thread(&self) {
        if !self.started.swap(true, Ordering::Relaxed) && !crew::spawn(&FINALIZING) {
            self.started.set(false);
        }
        self.bell.ring();
    }

    pub fn wait_for_thread(&self) {
        while self.working.announced() != 0 {
            sync::wait(&self.working, 1, None);
        }
    }
}

impl Hooks for Finalizing {
    fn released(&self) {
        let (collector, me) = enter();
        let critical = me.enter();
        let finalizers = collector.runtime.finalizers.lock();
        let due = finalizers.has_due(Queue::Thread);
        let Cycles { count, example } = finalizers.native_cycles;
        if self.cycles_reported.fetch_max(count, Ordering::Relaxed) < count {
            say!("{count} cycle(s) of ordered finalizers will never run; one includes {example:?}");
        }
        drop((finalizers, critical));
        if due {
            self.call_thread();
        }
    }
}

impl Task for Finalizing {
    const NAME: &'static std::ffi::CStr = c"pinfold final";
    const STACK: usize = 2 << 20;

    fn bell(&'static self) -> &'static Bell {
        &self.bell
    }

    fn run(&'static self) {
        let (collector, me) = enter();
        let mut dismissed = false;
        while !dismissed {
            let rings = self.bell.rings();
            self.working.set(1);
            stale::in_own_frame(|| {
                run_while(collector, me, Queue::Thread, || !crew::is_dismissed())
            });
            me.wipe_deep();
            put_down(collector, me);
            cpu::with_registers_spilled(|sp| {
                me.set_blocked(Some(sp));
                self.working.announce(0);
                sync::wake(&self.working, usize::MAX);
                dismissed = crew::is_dismissed();
                if !dismissed {
                    self.bell.wait(rings);
                }
                me.set_blocked(None);
            });
        }
        // LOCK: whoever queues a finalizer after the look below sees this.
        self.started.set(false);
        let _critical = me.enter();
        self.interrupted.set(collector.runtime.finalizers.lock().has_due(Queue::Thread));
    }
}
