//! pinfold is a parallel, generational, mostly-copying garbage collector for C, C++ and any FFI.
//!
//! It scans stacks conservatively, pins what they point at, and copies all other tagged objects
//! precisely. docs/architecture.md is the map of the code. Imports point down this list, never up:
//! `api`, `policy`, `collect`, `mutator`, `heap`, `os`.

// In unit tests loom can take over the atomics: see docs/memory-order.md.
#[cfg(test)]
extern crate modelled_std as std;

mod api;
mod collect;
mod heap;
mod mutator;
mod os;
mod policy;
mod settings;

pub use api::rust::{
    Error, Field, Gc, Layout, Root, Trace, Weak, collect, set_heap_limit, set_pause_goal,
};

/// The functions and types of `pinfold.h`, for what the safe interface does not cover.
pub mod ffi {
    pub use crate::api::image::calls::*;
    pub use crate::api::inspect::{
        gc_census, gc_census_fn, gc_census_text, gc_region_census, gc_why_alive,
    };
    pub use crate::api::native::{
        control::*, events::*, fibers::*, fields::*, regions::*, roots::*, stores::*, tagged::*,
        threads::*, types::*, untyped::*, walk::*, weak::*,
    };
    pub use crate::api::profile::calls::*;
    pub use crate::api::snapshot::call::gc_snapshot;
}
