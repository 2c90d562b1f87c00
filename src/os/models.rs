//! Models of the hand-overs that the other layers build on; docs/memory-order.md has the argument.

use super::crew::new_thread_is_refused_or_awaited;
use super::meta::Stable;
use super::signal::sharing::handler_sees_what_the_sender_did;
use super::suspend::held_thread_is_seen_and_sees;
use super::sync::{AtomicUsize, Mutex, Relaxed};
use std::model::{Model, range_of, require, snapshot};

/// Names each model after the function that makes it.
macro_rules! named {
    ($($make:ident $arguments:tt),* $(,)?) => { vec![$((stringify!($make), $make $arguments)),*] };
}
pub(crate) use named;

pub type Models = Vec<(&'static str, Model)>;

pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// A model in which only `value` is shared. It holds no list.
pub fn sharing<T>(value: &'static T) -> Model {
    // SAFETY: it is leaked, and the caller's alone.
    Model::new(unsafe { snapshot([range_of(value)]) })
}

pub fn wait_until(mut is_so: impl FnMut() -> bool) {
    while !is_so() {
        std::thread::yield_now();
    }
}

pub fn all() -> Models {
    named![
        lock_that_is_free(),
        lock_that_was_slept_on(),
        set_up_table(),
        held_thread_is_seen_and_sees(),
        handler_sees_what_the_sender_did(),
        new_thread_is_refused_or_awaited()
    ]
}

fn lock_that_is_free() -> Model {
    let count = leak(Mutex::new(AtomicUsize::new(0)));
    let add = || {
        let count = count.lock();
        count.set(count.get() + 1);
    };
    let check = || require(count.lock().get() == 2, "an addition is lost");
    sharing(count).thread(add).thread(add).finally(check)
}

fn lock_that_was_slept_on() -> Model {
    let shared @ (value, turns) = leak((Mutex::new(AtomicUsize::new(0)), AtomicUsize::new(0)));
    std::mem::forget(value.lock());
    let holder = || {
        // SAFETY: each execution begins with the lock taken and no guard.
        let value = unsafe { value.assume_locked() };
        // More turns than the other spins for.
        wait_until(|| {
            turns.set(turns.get() + 1);
            turns.get() > 110
        });
        value.set(1);
    };
    let waiter = || require(value.lock().get() == 1, "the last holder's store is unseen");
    sharing(shared).thread(holder).thread(waiter).preemptions(0)
}

fn set_up_table() -> Model {
    let table = leak(Stable::<AtomicUsize>::default());
    let first = range_of(table.push(|_| Some(0.into())).unwrap());
    // SAFETY: the table is leaked, and its first chunk has a second entry.
    let start = unsafe { snapshot([range_of(table), first.end..first.end + first.len()]) };
    let is_whole = |entry: &AtomicUsize| entry.get() == 7;
    Model::new(start)
        .thread(|| _ = table.push(|_| Some(7.into())))
        .thread(move || require(table.get(1).is_none_or(is_whole), "an entry is seen unwritten"))
}
