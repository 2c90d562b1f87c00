//! A mutex and waits, straight on futexes.
//!
//! parking_lot is not safe here: it allocates when a thread first parks, and its table of waiters
//! has locks that a stopped thread, or one lost in a `fork`, may hold (NO-MALLOC).

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicPtr};
pub use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

/// Sleeps while `word` holds `expected`, for at most `timeout`. May return early.
pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    #[cfg(test)]
    if std::model::gives_way() {
        return;
    }
    let timeout = timeout.map(|time| libc::timespec {
        tv_sec: time.as_secs() as _,
        tv_nsec: time.subsec_nanos().into(),
    });
    let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads `word` and `timeout`.
    super::keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_futex, word, operation, expected, timeout)
    });
}

/// Wakes up to `count` threads that wait on `word`.
pub fn wake(word: &AtomicU32, count: usize) {
    let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel uses only the address.
    unsafe { libc::syscall(libc::SYS_futex, word, operation, count.min(i32::MAX as usize)) };
}

/// May return early.
pub fn sleep(time: Duration) {
    wait(&AtomicU32::new(0), 0, Some(time));
}

/// Has the kernel compare the word at `addr`, which need not be readable. The error is `EAGAIN` if
/// the word differs, and `EFAULT` if it cannot be read.
pub(super) fn compare(addr: super::Addr, expected: u32) -> Result<(), i32> {
    let (operation, none) = (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG, 0usize);
    // SAFETY: with no waiter to wake or to move, the kernel only compares.
    super::keeping_errno(|| unsafe {
        let result =
            libc::syscall(libc::SYS_futex, addr.0, operation, none, none, addr.0, expected);
        if result == 0 { Ok(()) } else { Err(super::errno()) }
    })
}

/// Whether `addr`, which need not be readable, holds `expected`.
pub fn holds(addr: super::Addr, expected: u32) -> bool {
    compare(addr, expected).is_ok()
}

/// Whether it certainly does not.
pub fn differs(addr: super::Addr, expected: u32) -> bool {
    matches!(compare(addr, expected), Err(libc::EAGAIN | libc::EFAULT))
}

/// Tells sleeping threads that there may be new work (BELL).
#[derive(Default)]
pub struct Bell(AtomicU32);

impl Bell {
    pub const fn new() -> Bell {
        Bell(AtomicU32::new(0))
    }

    pub fn ring(&self) {
        self.ring_for(usize::MAX);
    }

    /// Wakes at most so many `sleepers`.
    pub fn ring_for(&self, sleepers: usize) {
        self.0.fetch_add(1, Ordering::Release);
        wake(&self.0, sleepers);
    }

    /// How often it has rung. Read it before looking for work.
    pub fn rings(&self) -> u32 {
        self.0.load(Ordering::Acquire)
    }

    /// Sleeps unless it has rung since `rings` was read. May return early.
    pub fn wait(&self, rings: u32) {
        wait(&self.0, rings, None);
    }

    /// The same for at most `timeout`.
    pub fn wait_within(&self, rings: u32, timeout: Duration) {
        wait(&self.0, rings, Some(timeout));
    }
}

/// Waiting for another thread: first by spinning, then by giving the processor away.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    pub fn pause(&mut self) {
        self.0 = self.0.saturating_add(1);
        match self.0 {
            ..64 => (0..8).for_each(|_| std::hint::spin_loop()),
            64..512 => std::thread::yield_now(),
            _ => sleep(Duration::from_micros(50)),
        }
    }
}

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

/// The hand-over LOCK.
#[derive(Default)]
pub struct Mutex<T> {
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives one thread at a time access to the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Mutex { state: AtomicU32::new(FREE), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        let taken = self.state.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed);
        taken.is_ok().then(|| Guard(self))
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        loop {
            if let Some(guard) = self.try_lock().or_else(|| self.contend(None)) {
                return guard;
            }
        }
    }

    /// Gives up after about `timeout`.
    pub fn lock_within(&self, timeout: Duration) -> Option<Guard<'_, T>> {
        self.try_lock().or_else(|| self.contend(Some(timeout)))
    }

    #[cold]
    fn contend(&self, timeout: Option<Duration>) -> Option<Guard<'_, T>> {
        for _ in 0..100 {
            std::hint::spin_loop();
            if self.state.load(Ordering::Relaxed) == FREE
                && let Some(guard) = self.try_lock()
            {
                return Some(guard);
            }
        }
        let deadline = timeout.map(|time| super::now() + time.as_nanos() as u64);
        while self.state.swap(CONTENDED, Ordering::Acquire) != FREE {
            if deadline.is_some_and(|deadline| super::now() >= deadline) {
                return None;
            }
            wait(&self.state, CONTENDED, timeout);
        }
        Some(Guard(self))
    }

    /// Takes up again a lock whose guard was forgotten, as across `fork`.
    ///
    /// # Safety
    /// The caller holds the lock, and no guard for it exists.
    pub unsafe fn assume_locked(&self) -> Guard<'_, T> {
        Guard(self)
    }
}

pub struct Guard<'a, T>(&'a Mutex<T>);

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: a guard exists only while the lock is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: a guard exists only while the lock is held.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.state.swap(FREE, Ordering::Release) == CONTENDED {
            wake(&self.0.state, 1);
        }
    }
}

/// Plain reads and writes of an atomic whose ordering comes from elsewhere: a lock, a stop of the
/// world, or not mattering.
pub trait Relaxed {
    type Value;
    fn get(&self) -> Self::Value;
    fn set(&self, value: Self::Value);
}

/// A [`Relaxed`] number that several threads add to.
pub trait Counter: Relaxed {
    fn add(&self, amount: Self::Value);
    fn sub(&self, amount: Self::Value);
}

/// SET-UP: a word that says that something is ready. Whoever reads it sees all of that.
pub trait Announced: Ordered {
    #[inline(always)]
    fn announce(&self, value: Self::Value) {
        self.store_with(value, Ordering::Release);
    }

    #[inline(always)]
    fn announced(&self) -> Self::Value {
        self.load_with(Ordering::Acquire)
    }
}

/// The atomics that can be [`Announced`].
pub trait Ordered {
    type Value;
    #[cfg_attr(test, track_caller)]
    fn store_with(&self, value: Self::Value, order: Ordering);
    #[cfg_attr(test, track_caller)]
    fn load_with(&self, order: Ordering) -> Self::Value;
}

impl<A: Ordered> Announced for A {}

macro_rules! ordered {
    ($([$($t:ident)?] $atomic:ty, $value:ty);*) => {$(
        impl<$($t)?> Ordered for $atomic {
            type Value = $value;
            #[inline(always)]
            fn store_with(&self, value: $value, order: Ordering) { self.store(value, order) }
            #[inline(always)]
            fn load_with(&self, order: Ordering) -> $value { self.load(order) }
        }
    )*};
}

ordered!([] AtomicBool, bool; [] AtomicU32, u32; [] AtomicUsize, usize; [T] AtomicPtr<T>, *mut T);

macro_rules! relaxed {
    ($($atomic:ident $value:ty),*) => {$(
        impl Relaxed for std::sync::atomic::$atomic {
            type Value = $value;
            #[inline(always)]
            fn get(&self) -> $value { self.load(Ordering::Relaxed) }
            #[inline(always)]
            fn set(&self, value: $value) { self.store(value, Ordering::Relaxed) }
        }
    )*};
}

macro_rules! counter {
    ($($atomic:ident $value:ty),*) => {$(
        relaxed!($atomic $value);
        impl Counter for std::sync::atomic::$atomic {
            #[inline(always)]
            fn add(&self, amount: $value) { self.fetch_add(amount, Ordering::Relaxed); }
            #[inline(always)]
            fn sub(&self, amount: $value) { self.fetch_sub(amount, Ordering::Relaxed); }
        }
    )*};
}

relaxed!(AtomicBool bool, AtomicU8 u8, AtomicU16 u16);
counter!(AtomicU32 u32, AtomicU64 u64, AtomicUsize usize, AtomicIsize isize);
