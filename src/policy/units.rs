//! The quantities of the policy. One turns into another only through a [`Rate`], or by a function
//! that names the exchange. No sum overflows, and no difference falls below zero.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident($number:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub $number);

        impl $name {
            pub const ZERO: $name = $name(0);

            /// What part of `whole` it is; all of nothing.
            pub fn share_of(self, whole: $name) -> Share {
                Share(if whole.0 == 0 { 1.0 } else { self.0 as f64 / whole.0 as f64 })
            }
        }

        impl Add for $name {
            type Output = $name;
            fn add(self, other: $name) -> $name {
                $name(self.0.saturating_add(other.0))
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: $name) {
                *self = *self + other;
            }
        }

        impl Sub for $name {
            type Output = $name;
            fn sub(self, other: $name) -> $name {
                $name(self.0.saturating_sub(other.0))
            }
        }

        impl Mul<usize> for $name {
            type Output = $name;
            fn mul(self, times: usize) -> $name {
                $name(self.0.saturating_mul(times as $number))
            }
        }

        impl Mul<Share> for $name {
            type Output = $name;
            fn mul(self, share: Share) -> $name {
                $name((self.0 as f64 * share.0) as $number)
            }
        }

        impl Div<usize> for $name {
            type Output = $name;
            fn div(self, parts: usize) -> $name {
                $name(self.0 / parts as $number)
            }
        }

        impl std::iter::Sum for $name {
            fn sum<I: Iterator<Item = $name>>(items: I) -> $name {
                items.fold($name::ZERO, Add::add)
            }
        }
    };
}

quantity! {
    /// Memory.
    Bytes(usize)
}
quantity! {
    /// Time, in nanoseconds.
    Nanos(u64)
}
quantity! {
    /// Effort that is counted and not timed, and so is the same in every run. Its unit is what it
    /// takes to trace one byte of objects.
    Work(usize)
}

pub const fn kib(count: usize) -> Bytes {
    Bytes(count << 10)
}

pub const fn mib(count: usize) -> Bytes {
    Bytes(count << 20)
}

pub const fn micros(count: u64) -> Nanos {
    Nanos(count * 1000)
}

impl Bytes {
    pub const UNLIMITED: Bytes = Bytes(usize::MAX);

    pub const fn to_trace(self) -> Work {
        Work(self.0)
    }
}

impl Work {
    pub const fn in_bytes_traced(self) -> Bytes {
        Bytes(self.0)
    }
}

/// A ratio of like quantities.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(pub f64);

impl Share {
    pub const ALL: Share = Share(1.0);

    pub fn rest(self) -> Share {
        Share((1.0 - self.0).max(0.0))
    }
}

/// Bytes a nanosecond.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Rate(pub f64);

impl Rate {
    pub fn of(bytes: Bytes, time: Nanos) -> Rate {
        Rate(bytes.0.max(1) as f64 / time.0.max(1) as f64)
    }

    pub fn bytes_in(self, time: Nanos) -> Bytes {
        Bytes((self.0 * time.0 as f64) as usize)
    }

    pub fn time_for(self, bytes: Bytes) -> Nanos {
        Nanos((bytes.0 as f64 / self.0) as u64)
    }

    /// Moves `weight` of the way to `sample`.
    pub fn blend(&mut self, sample: Rate, weight: Share) {
        self.0 += (sample.0 - self.0) * weight.0;
    }
}
