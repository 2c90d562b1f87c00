//! Collections. Each is a condemned set and a way to find the pointers into it; one tracer serves
//! all.
//!
//! A pause ([`cycle`]) goes through these phases:
//! 1. **Roots.** With the world stopped, gather the threads' logs and every ambiguous root word.
//! 2. **Pin.** Flag the condemned blocks, and pin all that an ambiguous word may point at.
//! 3. **Trace.** Copy or mark all that can be reached, on as many cores as there is work for.
//! 4. **Weak.** Resolve ephemerons, clear weak references, and queue finalizers.
//! 5. **Sweep.** Free the emptied blocks, and rebuild those with pinned survivors.
//!
//! Invariant PIN-FIRST: nothing moves until every ambiguous word that could point at it has been
//! seen. A word in memory that is not yet known to be live forbids a move but keeps nothing alive.

pub mod ambiguous;
pub mod check;
pub mod concurrent;
mod condemn;
mod copiers;
pub mod cycle;
mod evacuate;
mod fibers;
pub mod finalizers;
pub mod gang;
pub mod gate;
mod held;
pub mod hooks;
pub mod image;
pub mod inspect;
pub mod item;
mod link_table;
pub mod links;
mod mark;
#[cfg(test)]
pub mod models;
pub mod order;
mod parallel;
pub mod phase;
pub mod plan;
pub mod private;
pub mod record;
mod regions;
mod rescan;
pub mod roots;
pub mod scan;
pub mod settle;
mod special;
mod stacks;
mod stretches;
pub mod tracer;
pub mod type_graph;
pub mod weak;
mod weigh;
mod words;
pub mod work;

use crate::heap::Heap;
use crate::mutator::World;
use crate::os::Addr;
use crate::os::meta::List;
use crate::os::sync::Mutex;

/// What [`work`] is built on. tests/stealing.rs compiles that file with others.
mod primitives {
    pub use crate::os::sync::{AtomicUsize, Backoff, Mutex, Ordering};
}

/// A world, and all that collecting it takes.
pub struct Runtime {
    pub world: &'static World,
    pub finalizers: Mutex<finalizers::Finalizers>,
    pub doomed: Mutex<finalizers::doomed::Doomed>,
    pub links: Mutex<links::Links>,
    pub identities: inspect::identities::Identities,
    pub image_names: image::names::Names,
    pub hooks: hooks::HookList,
    pub gang: gang::Gang,
    pub marking: concurrent::Marking,
    pub checker: Option<check::Checker>,
    /// An empty list for the next snapshot, which is long if the stacks are deep.
    spare_words: Mutex<List<Addr>>,
}

impl Runtime {
    pub fn new(world: &'static World) -> Runtime {
        Runtime {
            world,
            finalizers: Mutex::default(),
            doomed: Mutex::default(),
            links: Mutex::default(),
            identities: Default::default(),
            image_names: Default::default(),
            hooks: Default::default(),
            gang: Default::default(),
            marking: Default::default(),
            spare_words: Mutex::default(),
            checker: world.checking.then(|| check::Checker::new(&world.heap)),
        }
    }

    #[inline(always)]
    pub fn heap(&self) -> &'static Heap {
        &self.world.heap
    }
}
