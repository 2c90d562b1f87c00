//! Atomics with the layout of the real ones, so that they can lie in mapped tables.

use crate::memory::{self, Change, Place};
use std::sync::atomic::{self as real, Ordering};

#[track_caller]
pub fn fence(order: Ordering) {
    if !memory::fence(order) {
        real::fence(order);
    }
}

macro_rules! atomic {
    ($name:ident $(<$t:ident>)?, $value:ty, $to_bits:expr, $from_bits:expr) => {
        #[repr(transparent)]
        pub struct $name$(<$t>)?(real::$name$(<$t>)?);

        impl$(<$t>)? $name$(<$t>)? {
            pub const fn new(value: $value) -> Self {
                Self(real::$name::new(value))
            }

            /// # Safety
            /// As for the real one.
            pub const unsafe fn from_ptr<'a>(pointer: *mut $value) -> &'a Self {
                // SAFETY: the caller's promise, and the layouts are the same.
                unsafe { &*pointer.cast() }
            }

            pub fn get_mut(&mut self) -> &mut $value {
                self.0.get_mut()
            }

            pub fn into_inner(self) -> $value {
                self.0.into_inner()
            }

            pub const fn as_ptr(&self) -> *mut $value {
                self.0.as_ptr()
            }

            fn place(&self) -> Place {
                Place { addr: self.as_ptr() as usize, size: size_of::<Self>() }
            }

            #[track_caller]
            fn change(&self, change: Change, value: $value, order: Ordering) -> Option<$value> {
                memory::change(self.place(), change, $to_bits(value), order).map($from_bits)
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                memory::load(self.place(), order).map_or_else(|| self.0.load(order), $from_bits)
            }

            #[track_caller]
            pub fn store(&self, value: $value, order: Ordering) {
                if self.change(Change::Store, value, order).is_none() {
                    self.0.store(value, order);
                }
            }

            #[track_caller]
            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                self.change(Change::Swap, value, order).unwrap_or_else(|| self.0.swap(value, order))
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                order: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                match self.change(Change::Replace($to_bits(old), failure), new, order) {
                    Some(seen) if seen == old => Ok(seen),
                    Some(seen) => Err(seen),
                    None => self.0.compare_exchange(old, new, order, failure),
                }
            }

            #[track_caller]
            pub fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                order: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(old, new, order, failure)
            }

            #[track_caller]
            pub fn fetch_update(
                &self,
                order: Ordering,
                failure: Ordering,
                mut update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(failure);
                while let Some(new) = update(seen) {
                    match self.compare_exchange(seen, new, order, failure) {
                        Ok(old) => return Ok(old),
                        Err(now) => seen = now,
                    }
                }
                Err(seen)
            }
        }

        impl$(<$t>)? Default for $name$(<$t>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl$(<$t>)? From<$value> for $name$(<$t>)? {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }

        impl$(<$t>)? std::fmt::Debug for $name$(<$t>)? {
            fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

macro_rules! changes {
    ($value:ty, $($method:ident $change:ident),*) => {$(
        #[track_caller]
        pub fn $method(&self, value: $value, order: Ordering) -> $value {
            self.change(Change::$change, value, order).unwrap_or_else(|| self.0.$method(value, order))
        }
    )*};
}

macro_rules! integers {
    ($($name:ident $value:ty),*) => {$(
        atomic!($name, $value, |value| value as u64, |bits| bits as $value);

        impl $name {
            changes!($value, fetch_add Add, fetch_sub Sub, fetch_or Or, fetch_and And, fetch_xor Xor);

            #[track_caller]
            pub fn fetch_max(&self, value: $value, order: Ordering) -> $value {
                let result = self.fetch_update(order, Ordering::Relaxed, |it| Some(it.max(value)));
                result.unwrap_or_else(|seen| seen)
            }

            #[track_caller]
            pub fn fetch_min(&self, value: $value, order: Ordering) -> $value {
                let result = self.fetch_update(order, Ordering::Relaxed, |it| Some(it.min(value)));
                result.unwrap_or_else(|seen| seen)
            }
        }
    )*};
}

integers!(AtomicU8 u8, AtomicU16 u16, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize);
integers!(AtomicI8 i8, AtomicI16 i16, AtomicI32 i32, AtomicI64 i64, AtomicIsize isize);
atomic!(AtomicPtr<T>, *mut T, |value| value as u64, |bits| bits as *mut T);
atomic!(AtomicBool, bool, u64::from, |bits| bits != 0);

impl AtomicBool {
    changes!(bool, fetch_or Or, fetch_and And, fetch_xor Xor);
}
