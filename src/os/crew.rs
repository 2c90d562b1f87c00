//! The collector's own threads. They start when there is work for them, and all leave when the
//! program is about to do something that needs it to be alone.
//!
//! After `pthread_exit` in `main`, the process ends with its last thread, and must not stay for
//! these, deaf to every signal. So they are taken out of the C library's count of threads, where
//! that is known. Elsewhere they leave with the last of their *users*, the known threads.

use super::sync::{Backoff, Bell, Relaxed};
use super::{Addr, locals, signal, thread};
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::mem::zeroed;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU32};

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

struct Seat {
    /// The kernel's id for the thread, or one of the two values above.
    tid: AtomicU32,
    task: AtomicPtr<()>,
    bell: AtomicPtr<Bell>,
}

static CREW: [Seat; SEATS] = [const {
    let (task, bell) = (AtomicPtr::new(std::ptr::null_mut()), AtomicPtr::new(std::ptr::null_mut()));
    Seat { tid: AtomicU32::new(EMPTY), task, bell }
}; SEATS];
/// The process that the seats speak of. A child has none of the threads.
static PROCESS: AtomicU32 = AtomicU32::new(0);
/// Calls of [`dismiss`] that no [`recall`] has answered.
static DISMISSALS: AtomicU32 = AtomicU32::new(0);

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
    DISMISSALS.load(SeqCst) != 0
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
pub fn spawn<T: Task>(task: &'static T) -> bool {
    if PROCESS.get() != std::process::id() {
        forget();
    }
    let take = |seat: &&Seat| seat.tid.compare_exchange(EMPTY, ON_ITS_WAY, SeqCst, SeqCst).is_ok();
    let Some(seat) = CREW.iter().find(take) else { return false };
    seat.task.store(Addr::of(task).ptr(), SeqCst);
    seat.bell.store(Addr::of(task.bell()).ptr(), SeqCst);
    let is_wanted = !locals::is_public() || USERS.load(SeqCst) != 0;
    let started = is_wanted && !is_dismissed() && super::keeping_errno(|| start::<T>(seat));
    if !started {
        seat.tid.store(EMPTY, SeqCst);
    }
    started
}

fn forget() {
    CREW.iter().filter(|seat| seat.tid.get() != EMPTY).for_each(|seat| seat.tid.set(EMPTY));
    DISMISSALS.set(0);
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
    DISMISSALS.fetch_add(1, SeqCst);
    let taken = || CREW.iter().filter(|seat| seat.tid.load(SeqCst) != EMPTY);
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
    DISMISSALS.fetch_sub(1, SeqCst);
}
