//! The collector's own threads. They start when there is work for them, and all leave when the
//! program is about to do something that needs it to be alone.
//!
//! After `pthread_exit` in `main`, the process ends with its last thread, and must not stay for
//! these, deaf to every signal. So they are taken out of the C library's count of threads, where
//! that is known. Elsewhere they leave with the last of their *users*, the known threads.

use super::sync::{Backoff, Bell, Relaxed};
use super::{Addr, clib, locals, signal, thread};
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::mem::{transmute, zeroed};
use std::sync::atomic::Ordering::{self, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};

/// The body of such a thread.
pub trait Task: Sync + 'static {
    const NAME: &'static CStr;
    const STACK: usize;
    /// What it sleeps on.
    fn bell(&'static self) -> &'static Bell;
    /// Returns soon after [`is_dismissed`], and not before.
    fn run(&'static self);
}

/// More than the helpers, the markers and the finalizer thread can be.
const SEATS: usize = 384;
const EMPTY: u32 = 0;
const ON_ITS_WAY: u32 = u32::MAX;
/// A finalizer may be waiting for the very thread that dismisses it.
const PATIENCE_NS: u64 = 2_000_000_000;

#[derive(Default)]
struct Seat {
    /// The kernel's id for the thread, or one of the two values above.
    tid: AtomicU32,
    task: AtomicPtr<()>,
    bell: AtomicPtr<Bell>,
    /// A [`Start`], until someone takes it to call it.
    start: AtomicUsize,
}

type Start = fn(&'static Seat) -> bool;

static CREW: [Seat; SEATS] = [const {
    let (task, bell) = (AtomicPtr::new(std::ptr::null_mut()), AtomicPtr::new(std::ptr::null_mut()));
    Seat { tid: AtomicU32::new(EMPTY), task, bell, start: AtomicUsize::new(0) }
}; SEATS];
/// The process that the seats speak of. A child has none of the threads.
static PROCESS: AtomicU32 = AtomicU32::new(0);
static DISMISSALS: Dismissals = Dismissals(AtomicU32::new(0));

/// Calls of [`dismiss`] that no [`recall`] has answered.
///
/// SEAT: a thread takes a seat and then looks here; a dismissal begins and then looks at the seats.
struct Dismissals(AtomicU32);

impl Dismissals {
    fn begin(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    fn is_any(&self) -> bool {
        self.0.load(SeqCst) != 0
    }
}

static USERS: AtomicU32 = AtomicU32::new(0);

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Stranger,
    User,
    /// One of the crew, or a user that is ending.
    Uncounted,
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Stranger) };
}

/// The calling thread may give the crew work, and will call [`lose_user`] when it ends.
pub fn gain_user() {
    if locals::is_public() && ROLE.get() == Role::Stranger {
        ROLE.set(Role::User);
        USERS.fetch_add(1, SeqCst);
    }
}

pub fn lose_user() {
    let was_user = locals::is_public() && ROLE.replace(Role::Uncounted) == Role::User;
    if was_user && USERS.fetch_sub(1, SeqCst) == 1 && dismiss() {
        recall();
    }
}

/// For the child of a `fork`.
pub fn forget_other_users() {
    USERS.store((locals::is_public() && ROLE.get() == Role::User).into(), SeqCst);
}

fn adjust_thread_count(change: i32) {
    locals::private().inspect(|it| _ = it.thread_count.fetch_add(change as u32, SeqCst));
}

pub fn is_dismissed() -> bool {
    DISMISSALS.is_any()
}

/// Runs `work` now, and again whenever the bell has rung since it last began, until dismissal.
pub fn serve(bell: &Bell, mut work: impl FnMut()) {
    loop {
        let rings = bell.rings();
        if is_dismissed() {
            return;
        }
        work();
        bell.wait(rings);
    }
}

/// Starts a thread that takes none of the program's signals, and is not scanned unless it calls
/// the public interface. Calls `malloc`. False if the system refuses, or during a dismissal.
/// During a `fork` it may be left to [`start_those_put_off`].
pub fn spawn<T: Task>(task: &'static T) -> bool {
    if PROCESS.get() != std::process::id() {
        forget();
    }
    let Some(seat) = CREW.iter().find(|seat| seat.take()) else { return false };
    seat.task.store(Addr::of(task).ptr(), SeqCst);
    seat.bell.store(Addr::of(task.bell()).ptr(), SeqCst);
    if locals::is_public() && USERS.load(SeqCst) == 0 || is_dismissed() {
        seat.tid.store(EMPTY, SeqCst);
        return false;
    }
    seat.start.store(start::<T> as Start as usize, SeqCst);
    seat.fill()
}

impl Seat {
    fn take(&self) -> bool {
        self.tid.compare_exchange(EMPTY, ON_ITS_WAY, SeqCst, Ordering::Relaxed).is_ok()
    }

    fn is_taken(&self) -> bool {
        self.tid.load(SeqCst) != EMPTY
    }

    /// False if the system refuses.
    fn fill(&'static self) -> bool {
        let refused = clib::unless_forking(|| match self.start.swap(0, SeqCst) {
            0 => false,
            // SAFETY: `spawn` stored one.
            start => !super::keeping_errno(|| unsafe { transmute::<usize, Start>(start)(self) }),
        });
        if refused == Some(true) {
            self.tid.store(EMPTY, SeqCst);
        }
        refused != Some(true)
    }
}

/// For the parent, after a `fork`. Calls `malloc`.
pub fn start_those_put_off() {
    if PROCESS.get() == std::process::id() {
        CREW.iter().filter(|seat| seat.start.load(SeqCst) != 0).for_each(|seat| _ = seat.fill());
    }
}

fn forget() {
    for seat in CREW.iter().filter(|seat| seat.tid.get() != EMPTY) {
        seat.tid.set(EMPTY);
        seat.start.set(0);
    }
    DISMISSALS.0.set(0);
    PROCESS.set(std::process::id());
}

fn start<T: Task>(seat: &'static Seat) -> bool {
    extern "C" fn run<T: Task>(seat: *mut c_void) -> *mut c_void {
        signal::block_for_good();
        if locals::is_public() {
            ROLE.set(Role::Uncounted);
        }
        // SAFETY: the name is NUL-terminated, and `spawn` put a `&'static T` in the seat.
        unsafe {
            let seat = &*seat.cast::<Seat>();
            seat.tid.store(thread::id() as u32, SeqCst);
            libc::prctl(libc::PR_SET_NAME, T::NAME.as_ptr());
            (*seat.task.load(SeqCst).cast::<T>()).run();
        }
        adjust_thread_count(1);
        std::ptr::null_mut()
    }
    // The program's thread-locals come out of the same mapping as the stack.
    let stack = T::STACK + locals::own_fixed().bytes();
    // The new thread inherits the mask. This one may have to wait for a stopped thread's lock.
    let _masked = signal::Masked::all_but_the_stop();
    // SAFETY: the attributes are initialised before use, and `run` matches the seat.
    let started = unsafe {
        let mut attributes = zeroed();
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_attr_setstacksize(&mut attributes, stack);
        let started =
            thread::start_unwrapped(&mut zeroed(), &attributes, run::<T>, Addr::of(seat).ptr())
                == 0;
        libc::pthread_attr_destroy(&mut attributes);
        started
    };
    if started {
        adjust_thread_count(-1);
    }
    started
}

/// Has all the threads leave, and returns when the kernel no longer counts them. None starts until
/// [`recall`], which must follow unless this says that the process never had any.
pub fn dismiss() -> bool {
    if PROCESS.get() == 0 || PROCESS.get() != std::process::id() {
        return false;
    }
    DISMISSALS.begin();
    let taken = || CREW.iter().filter(|seat| seat.is_taken());
    // SAFETY: a bell lasts for good.
    taken().filter_map(|seat| unsafe { seat.bell.load(SeqCst).as_ref() }).for_each(Bell::ring);
    let (deadline, own) = (super::now() + PATIENCE_NS, thread::id() as u32);
    for seat in taken() {
        let mut backoff = Backoff::default();
        while let tid @ 1.. = seat.tid.load(SeqCst)
            && tid != own
            && super::now() < deadline
        {
            if tid != ON_ITS_WAY && !thread::exists(tid as i32) {
                let _ = seat.tid.compare_exchange(tid, EMPTY, SeqCst, SeqCst);
            }
            backoff.pause();
        }
    }
    true
}

/// Lets threads start again, when there is next work for them.
pub fn recall() {
    DISMISSALS.0.fetch_sub(1, SeqCst);
}

#[cfg(test)]
pub(super) fn new_thread_is_refused_or_awaited() -> std::model::Model {
    use super::models::{leak, sharing};
    let flags = (Cell::new(false), Cell::new(false));
    let shared @ (seat, dismissals, (starts, is_awaited)) =
        leak((Seat::default(), Dismissals(0.into()), flags));
    let spawner = || starts.set(seat.take() && !dismissals.is_any());
    let dismisser = || {
        dismissals.begin();
        is_awaited.set(seat.is_taken());
    };
    let check = || std::model::require(!starts.get() || is_awaited.get(), "a thread stays behind");
    sharing(shared).thread(spawner).thread(dismisser).finally(check)
}
