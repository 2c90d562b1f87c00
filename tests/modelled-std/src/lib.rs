//! What pinfold's unit tests have in place of `std`, so that loom can run the collector unchanged.
//!
//! It is the standard library but for the atomics and the two ways to spin. Those are the real ones
//! too, except on the threads of a running [`model::Model`].

pub use std::*;

mod atomics;
mod memory;
pub mod model;

pub mod sync {
    pub use std::sync::*;

    pub mod atomic {
        pub use crate::atomics::*;
        pub use std::sync::atomic::{Ordering, compiler_fence};
    }
}

pub mod hint {
    pub use std::hint::*;

    pub fn spin_loop() {
        if !crate::model::gives_way() {
            std::hint::spin_loop();
        }
    }
}

pub mod thread {
    pub use std::thread::*;

    pub fn yield_now() {
        if !crate::model::gives_way() {
            std::thread::yield_now();
        }
    }
}
