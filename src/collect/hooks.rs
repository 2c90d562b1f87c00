//! Where the other interfaces, and observers, take part in collections.

use super::record::Record;
use crate::heap::kinds::Marker;
use crate::os::{Addr, Words};
use std::ffi::CStr;
use std::sync::OnceLock;

/// The moments of a pause, in order. The collector's lock is held throughout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Start,
    Stopping,
    Stopped,
    Traced,
    Resuming,
    Resumed,
    End,
}

pub trait Hooks: Sync {
    /// Whether a collection that nobody asked for may begin.
    fn may_collect(&self) -> bool {
        true
    }

    /// Whether not even one that the program asks for may.
    fn forbids_collection(&self) -> bool {
        false
    }

    fn event(&self, _event: Event) {}

    /// Called once in each pause, on the collecting thread, before the stacks are read.
    fn push_roots(&self, _marker: &mut dyn Marker) {}

    /// Another address from which the stack of a stopped thread is to be scanned, as well as from
    /// `sp`. The thread is named by its thread pointer.
    fn stack_start(&self, _thread: Addr, _sp: Addr) -> Option<Addr> {
        None
    }

    /// Whether these globals of a loaded module are roots.
    fn scans_globals(&self, _module: &CStr, _globals: Words) -> bool {
        true
    }

    /// A pause has ended. The collector's lock is still held.
    fn collected(&self, _record: &Record) {}

    /// The thread that collected has let go of the lock, and may run anything.
    fn released(&self) {}
}

#[derive(Default)]
pub struct HookList([OnceLock<&'static dyn Hooks>; 12]);

impl HookList {
    pub fn add(&self, hooks: &'static dyn Hooks) {
        assert!(self.0.iter().any(|entry| entry.set(hooks).is_ok()), "too many hooks");
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static dyn Hooks> {
        self.0.iter().map_while(|entry| entry.get().copied())
    }

    pub fn announce(&self, event: Event) {
        self.iter().for_each(|hooks| hooks.event(event));
    }
}
