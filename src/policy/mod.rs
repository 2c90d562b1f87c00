//! When to collect, and what to condemn.
//!
//! The policy is pure. It is told [`facts`] and the outcome of each collection, and answers with an
//! action, a plan for each pause, and the limits at which it wants to be asked again. It has no
//! heap and no clock, so its tests drive it with simulated programs.
//!
//! | module | job |
//! |---|---|
//! | [`units`], [`facts`] | the plain data that goes in and out |
//! | [`rates`] | what has been measured |
//! | [`model`] | the policy |
//! | [`stress`] | a second, small one, which overrules it under `PINFOLD_STRESS` |
//! | [`driver`] | takes the lock, gathers the facts and runs the plans; it alone touches the collector |
//!
//! Invariant BOUNDED: how far the heap may grow follows from counts of bytes alone. Measured times
//! say when to work within that bound, so a slow or loaded machine gets no larger heap.

mod driver;
mod facts;
mod model;
mod rates;
#[cfg(test)]
mod simulation;
mod stress;
mod units;

pub use driver::{Collector, Turn};
