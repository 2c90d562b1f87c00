//! The record of one thread, and its critical sections.

use super::World;
use super::fibers::Running;
use super::log::Log;
use super::private::Nursery;
use super::roots::PreciseRoots;
use super::sampler::Sampler;
use super::tagged::Buffer;
use super::untyped::{Caches, Claims};
use crate::heap::Heap;
use crate::heap::regions::RegionId;
use crate::os::asan::FakeStack;
use crate::os::local::Local;
use crate::os::locals::Keys;
use crate::os::meta::List;
use crate::os::print::Text;
use crate::os::pulse::Pulse;
use crate::os::signal::{self, Delivery};
use crate::os::sync::{Mutex, Relaxed};
use crate::os::thread::Stack;
use crate::os::{Addr, Words, stale};
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering, compiler_fence};

/// What only the thread itself touches, in a critical section, or a collector that has stopped it.
#[derive(Default)]
pub struct Own {
    pub stack: Stack,
    pub region: RegionId,
    /// It may have been stopped in the inline barrier, with the table of states in a register.
    pub may_have_states: bool,
    pub buffer: Buffer,
    pub claims: Claims,
    pub log: Log,
    pub nursery: Nursery,
    pub running: Running,
    pub sampler: Sampler,
    /// What the open scopes hold, and where in that list each began.
    pub scoped: List<Addr>,
    scopes: List<usize>,
}

/// Where a thread's live frames end, which it notes as it parks or blocks.
#[derive(Clone, Copy, Default)]
pub struct Halt {
    pub sp: Addr,
    /// It is on its alternate signal stack, which has this top.
    pub alternate_top: Option<Addr>,
    pub fake_stack: Option<FakeStack>,
    /// What does not lie above `sp`, because the handler that parked it runs on the alternate
    /// stack: its registers there, and its red zone.
    pub aside: [Words; 2],
    /// What the kernel gave the handler that parked it, or null.
    pub context: Addr,
}

impl Halt {
    /// For the calling thread, whose registers are saved above `sp`.
    pub fn here(sp: Addr) -> Halt {
        let (alternate_top, fake_stack) = (signal::alternate_stack_top(), FakeStack::current());
        Halt { sp, alternate_top, fake_stack, ..Halt::default() }
    }

    /// The same in a signal's handler.
    pub fn in_handler(sp: Addr, delivery: Delivery) -> Halt {
        let (alternate_top, fake_stack) = (delivery.alternate_top_over(sp), FakeStack::current());
        let context = delivery.context();
        match alternate_top.filter(|_| delivery.alternate_top_over(delivery.sp()).is_none()) {
            Some(top) => {
                // SAFETY: the handler's frames lie there.
                let aside = [unsafe { Words::between(sp, top) }, delivery.red_zone()];
                Halt { sp: delivery.sp(), alternate_top: None, fake_stack, aside, context }
            }
            None => Halt { sp, alternate_top, fake_stack, aside: Default::default(), context },
        }
    }
}

/// Records are reused and never freed, so a reference to one is always safe to follow.
pub struct Thread {
    pub world: &'static World,
    /// Not zero, and different for each thread that the process has had.
    pub(super) id: AtomicU32,
    /// It is in a critical section.
    pub(super) busy: AtomicBool,
    /// A stop is waiting for the critical section to end.
    pub(super) stop_pending: AtomicBool,
    pub(super) pointer: AtomicUsize,
    pub(super) pulse: Pulse,
    pub keys: Keys,
    /// The stop that it last parked for, and where it was then.
    pub(super) parked: AtomicU32,
    pub(super) halt: UnsafeCell<Halt>,
    /// Not zero while it has promised to leave the heap alone: the stack pointer at that time.
    pub(super) blocked: AtomicUsize,
    pub(super) fake_stack: AtomicUsize,
    /// The stop signal is on its way to it.
    pub(super) asked: AtomicBool,
    /// The signal could not be sent, or the thread has let it go by, so it must be sent again.
    pub(super) unasked: AtomicBool,
    /// Its destructors have begun, so it may soon take no more signals.
    pub(super) exiting: AtomicBool,
    /// If not zero, the top of the stack that it is on, as a coroutine library has said.
    pub stack_top: AtomicUsize,
    /// It is running a finalizer, and so must not begin another.
    pub finalizing: AtomicBool,
    /// It is in the program's callback for a collection, and so has the collector's lock.
    pub calling_back: AtomicBool,
    /// It is in the program's handler for a lack of memory.
    pub relieving: AtomicBool,
    /// It is in the program's callback for the frames of a sample.
    pub naming_frames: AtomicBool,
    /// The address of a new object that is to be sampled.
    pub chosen: AtomicUsize,
    pub precise: Mutex<PreciseRoots>,
    pub caches: &'static Caches,
    pub(super) own: UnsafeCell<Own>,
    error: UnsafeCell<Text<320>>,
}

// SAFETY: `own` is reached only through a `Critical` or a `Stopped`; `halt` is written by the
// thread before it sets `parked` and read after; `error` is used only by the thread itself.
unsafe impl Sync for Thread {}

impl Thread {
    pub(super) fn new(world: &'static World) -> Thread {
        Thread {
            world,
            id: AtomicU32::new(0),
            busy: AtomicBool::new(false),
            stop_pending: AtomicBool::new(false),
            pointer: AtomicUsize::new(0),
            pulse: Pulse::default(),
            keys: Keys::default(),
            parked: AtomicU32::new(0),
            halt: UnsafeCell::default(),
            blocked: AtomicUsize::new(0),
            fake_stack: AtomicUsize::new(0),
            asked: AtomicBool::new(false),
            unasked: AtomicBool::new(false),
            exiting: AtomicBool::new(false),
            stack_top: AtomicUsize::new(0),
            finalizing: AtomicBool::new(false),
            calling_back: AtomicBool::new(false),
            relieving: AtomicBool::new(false),
            naming_frames: AtomicBool::new(false),
            chosen: AtomicUsize::new(0),
            precise: Mutex::default(),
            caches: Caches::new(),
            own: UnsafeCell::default(),
            error: UnsafeCell::default(),
        }
    }

    pub fn id(&self) -> u32 {
        self.id.get()
    }

    /// The kernel's id for it.
    pub fn tid(&self) -> i32 {
        self.pulse.tid()
    }

    /// Whether it is in a critical section.
    pub fn is_busy(&self) -> bool {
        self.busy.get()
    }

    /// Only the thread itself calls these two. Its own signal handler sees them in order.
    #[inline(always)]
    pub(super) fn begin_busy(&self) {
        self.busy.set(true);
        compiler_fence(Ordering::SeqCst);
    }

    #[inline(always)]
    pub(super) fn end_busy(&self) {
        compiler_fence(Ordering::SeqCst);
        self.busy.store(false, Ordering::Release);
        compiler_fence(Ordering::SeqCst);
    }

    /// SECTION: whether it is outside any critical section. All that it did in one is then seen.
    pub(super) fn has_left_section(&self) -> bool {
        !self.busy.load(Ordering::Acquire)
    }

    /// Its `pthread_t`.
    pub fn handle(&self) -> Addr {
        crate::os::thread::handle_of(self.pointer())
    }

    /// Its thread pointer.
    pub fn pointer(&self) -> Addr {
        Addr(self.pointer.get())
    }
}

/// The calling thread. It cannot be sent to another.
#[derive(Clone, Copy)]
pub struct Me {
    thread: &'static Thread,
    local: &'static Local,
    _unsendable: std::marker::PhantomData<*const ()>,
}

impl std::ops::Deref for Me {
    type Target = Thread;
    #[inline(always)]
    fn deref(&self) -> &Thread {
        self.thread
    }
}

impl Me {
    /// `None` if the thread is not known yet.
    #[inline(always)]
    pub fn get() -> Option<Me> {
        let local = Local::current();
        // SAFETY: only `register` sets the word, to a record.
        let thread = unsafe { Addr(local.thread.get()).ptr::<Thread>().as_ref() }?;
        Some(Me { thread, local, _unsendable: std::marker::PhantomData })
    }

    /// `thread` is the calling thread's record.
    pub(super) fn of(thread: &'static Thread) -> Me {
        Me { thread, local: Local::current(), _unsendable: std::marker::PhantomData }
    }

    pub fn thread(self) -> &'static Thread {
        self.thread
    }

    /// Begins a critical section (CRITICAL). They do not nest.
    #[inline(always)]
    pub fn enter(self) -> Critical {
        self.try_enter().unwrap_or_else(|| self.enter_during_fork())
    }

    /// The same, unless a `fork` has shut the gate.
    #[inline(always)]
    pub fn try_enter(self) -> Option<Critical> {
        Some(self.pass_gate()).filter(|critical| critical.world.fork.is_open())
    }

    #[inline(always)]
    fn pass_gate(self) -> Critical {
        debug_assert!(!self.is_busy());
        self.begin_busy();
        // SAFETY: this is the thread itself, and it cannot be stopped until the section ends.
        let own = unsafe { &mut *self.thread.own.get() };
        let Me { thread, local, .. } = self;
        Critical { world: thread.world, thread, local, own }
    }

    #[cold]
    fn enter_during_fork(self) -> Critical {
        while !self.world.fork.is_by_this_thread() {
            self.world.fork.wait_at_gate();
            if let Some(critical) = self.try_enter() {
                return critical;
            }
        }
        self.pass_gate()
    }

    /// Runs `attempt` in a critical section, and keeps what it handles out of the caller's frame.
    /// Taking blocks from the pool goes deeper than an entry wipes (TIDY).
    #[inline(never)]
    pub fn try_allocating<T>(self, attempt: impl FnOnce(&mut Critical) -> T) -> T {
        let pool = &self.world.heap.pool;
        let (used, result) = (pool.used(), attempt(&mut self.enter()));
        if pool.used() != used {
            stale::wipe_shallow();
        }
        result
    }

    /// Wipes what a collection or a finalizer has left below the caller (TIDY).
    #[inline(never)]
    pub fn wipe_deep(self) {
        let critical = self.enter();
        // A fiber's stack, or an alternate one, may be a small part of the thread's.
        let is_at_home = critical.own.running.home_sp.is_null()
            && self.stack_top.get() == 0
            && signal::alternate_stack_top().is_none();
        let room = critical.own.stack.room_below(Addr::of(&critical));
        drop(critical);
        stale::wipe_deep(is_at_home && room >= 2 * stale::DEEPEST_FRAMES);
    }

    pub fn set_error(self, reason: std::fmt::Arguments) {
        // SAFETY: only this thread uses it.
        unsafe { *self.thread.error.get() = Text::new(reason) };
    }

    /// Valid until the thread's next failure.
    pub fn error(self) -> *const libc::c_char {
        // SAFETY: only this thread uses it.
        unsafe { (*self.thread.error.get()).as_ptr() }
    }
}

#[inline(always)]
fn leave(thread: &Thread) {
    #[cold]
    fn take_deferred_stop(thread: &Thread) {
        thread.stop_pending.set(false);
        thread.ask_to_stop();
    }
    thread.end_busy();
    if thread.stop_pending.get() {
        take_deferred_stop(thread);
    }
}

/// Proof that the calling thread cannot be stopped, with access to what is its own.
pub struct Critical {
    pub world: &'static World,
    pub thread: &'static Thread,
    pub local: &'static Local,
    pub own: &'static mut Own,
}

impl Drop for Critical {
    #[inline(always)]
    fn drop(&mut self) {
        leave(self.thread);
    }
}

impl Own {
    pub fn in_scope(&self) -> bool {
        !self.scopes.is_empty()
    }
}

impl Critical {
    #[inline(always)]
    pub fn heap(&self) -> &'static Heap {
        &self.world.heap
    }

    /// Passes on what a call returns to the program, and has the open scope hold it.
    #[inline]
    pub fn hand_out(&mut self, addr: Addr) -> Addr {
        if self.own.in_scope() && !addr.is_null() {
            self.own.scoped.push(addr);
        }
        addr
    }

    pub fn open_scope(&mut self) {
        let mark = self.own.scoped.len();
        self.own.scopes.push(mark);
        self.set_fast_paths();
    }

    /// False if none is open.
    pub fn close_scope(&mut self) -> bool {
        let Some(mark) = self.own.scopes.pop() else { return false };
        self.own.scoped.truncate(mark);
        self.set_fast_paths();
        true
    }

    /// In a scope every allocation must come to the library, to be held.
    pub fn set_fast_paths(&mut self) {
        let open = !self.own.in_scope() && !self.world.budget.counts_allocations.get();
        self.local.limit.set(if open { self.own.buffer.stop().0 } else { 0 });
        self.local.caches.set(if open { Addr::of(self.thread.caches).0 } else { 0 });
        let watched = self.own.nursery.active || self.world.checking;
        self.local.heap.set(if watched { 0 } else { Addr::of(self.heap()).0 });
        self.own.may_have_states = false;
        self.heap().allow_plain_stores(self.local);
    }
}
