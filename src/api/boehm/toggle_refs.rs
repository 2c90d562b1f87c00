//! Toggle references: a callback says before each collection whether one is strong or weak.
//!
//! Each is a long link in memory of its own, and is marked while it is strong.

use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bridge;
use super::callback::callback;
use super::links::{GC_register_long_link, GC_unregister_long_link};
use super::{NO_MEMORY, SUCCESS};
use crate::heap::kinds::Marker;
use crate::os::sync::Mutex;

const DROP: c_int = 0;
const STRONG: c_int = 1;
const WEAK: c_int = 2;

callback! { DECIDE: extern "C" fn(usize) -> c_int = None,
GC_get_toggleref_func, GC_set_toggleref_func }

struct Toggle {
    link: Box<AtomicUsize>,
    status: c_int,
}

impl Toggle {
    fn object(&self) -> Option<usize> {
        Some(self.link.load(Relaxed)).filter(|&object| object != 0 && self.status != DROP)
    }
}

impl Drop for Toggle {
    fn drop(&mut self) {
        GC_unregister_long_link(self.link.as_ptr() as usize);
    }
}

static TOGGLES: Mutex<Vec<Toggle>> = Mutex::new(Vec::new());

/// Callers hold the collector's lock, so this one is never held by a stopped thread.
fn with_toggles<T>(action: impl FnOnce(&mut Vec<Toggle>) -> T) -> T {
    action(&mut TOGGLES.lock())
}

pub fn decide_all() {
    let Some(decide) = DECIDE.get() else { return };
    with_toggles(|toggles| {
        for toggle in toggles {
            toggle.status = toggle.object().map_or(DROP, |object| decide(object));
        }
    });
}

pub fn mark_strong(marker: &mut dyn Marker) {
    with_toggles(|toggles| {
        let strong = toggles.iter().filter(|toggle| toggle.status == STRONG);
        strong.filter_map(Toggle::object).for_each(|object| marker.mark(object));
    });
}

#[unsafe(no_mangle)]
extern "C" fn GC_toggleref_add(object: usize, is_strong: c_int) -> c_int {
    if DECIDE.get().is_none() {
        return SUCCESS;
    }
    let status = if is_strong != 0 { STRONG } else { WEAK };
    let toggle = Toggle { link: Box::new(AtomicUsize::new(object)), status };
    // SAFETY: the link is unregistered before its box is dropped.
    if unsafe { GC_register_long_link(toggle.link.as_ptr() as usize, object) } != SUCCESS {
        return NO_MEMORY;
    }
    // Dropping a toggle takes the lock, so the ended ones leave the closure first.
    let _ended: Vec<Toggle> = bridge::with_lock(|| {
        with_toggles(|toggles| {
            let mut ended = Vec::new();
            if toggles.len() == toggles.capacity() {
                ended.extend(toggles.extract_if(.., |toggle| toggle.object().is_none()));
                toggles.reserve(toggles.len());
            }
            toggles.push(toggle);
            ended
        })
    });
    std::hint::black_box(object);
    SUCCESS
}
