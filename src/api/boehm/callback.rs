//! A C function pointer that any thread, or the program itself, may replace.

use crate::os::sync::Announced;
use std::cell::UnsafeCell;
use std::mem::transmute_copy;
use std::sync::atomic::AtomicPtr;

/// Laid out as the pointer alone, so it can be an exported variable. `F` is an `extern "C" fn`.
#[repr(transparent)]
pub struct Callback<F>(UnsafeCell<Option<F>>);

// SAFETY: every access is atomic.
unsafe impl<F: Sync> Sync for Callback<F> {}

impl<F: Copy> Callback<F> {
    pub const fn new(function: Option<F>) -> Self {
        assert!(size_of::<Option<F>>() == size_of::<*mut ()>());
        Self(UnsafeCell::new(function))
    }

    fn cell(&self) -> &AtomicPtr<()> {
        // SAFETY: `new` checked that the cell is one pointer, and nothing reads it otherwise.
        unsafe { AtomicPtr::from_ptr(self.0.get().cast()) }
    }

    pub fn get(&self) -> Option<F> {
        // SAFETY: the cell holds null or an `F`.
        unsafe { transmute_copy(&self.cell().announced()) }
    }

    pub fn set(&self, function: Option<F>) {
        // SAFETY: `new` checked that the sizes agree.
        self.cell().announce(unsafe { transmute_copy(&function) });
    }
}

/// Defines a callback with its exported getter and setter.
macro_rules! callback {
    ($(#[$meta:meta])* $name:ident: $type:ty = $initial:expr, $get:ident, $set:ident) => {
        $(#[$meta])*
        pub static $name: $crate::api::boehm::callback::Callback<$type> =
            $crate::api::boehm::callback::Callback::new($initial);

        #[unsafe(no_mangle)]
        extern "C" fn $get() -> Option<$type> {
            $name.get()
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(function: Option<$type>) {
            $name.set(function);
        }
    };
}
pub(super) use callback;
