//! Starting the layer. Until a program first calls it, no Boehm setting touches the collector.

use crate::os::sync::Announced;
use std::ffi::{c_int, c_uint};
use std::sync::Once;
use std::sync::atomic::AtomicBool;

use super::{bridge, environment, kinds, roots, settings, threads};
use crate::os::print::say;

static BEGUN: AtomicBool = AtomicBool::new(false);

pub fn has_begun() -> bool {
    BEGUN.announced()
}

#[unsafe(no_mangle)]
extern "C" fn GC_init() {
    ensure();
}

#[inline]
pub fn ensure() {
    if !has_begun() {
        begin();
    }
}

#[cold]
fn begin() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        environment::read();
        if settings::is_on(&settings::GC_find_leak) {
            say!(
                "GC_find_leak is ignored: lost objects are collected and not reported; \
                 for a program that uses malloc, see pinfold run --leaks"
            );
        }
        bridge::connect();
        roots::publish_heap_bounds();
        threads::begin();
        kinds::define_built_in();
        bridge::configure();
        BEGUN.announce(true);
    });
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_init_called() -> c_int {
    has_begun().into()
}

/// The heap lasts as long as the process.
#[unsafe(no_mangle)]
extern "C" fn GC_deinit() {}

/// The release whose interface this is: 8.2.12. Programs compare it with the least that they need.
#[unsafe(no_mangle)]
extern "C" fn GC_get_version() -> c_uint {
    0x08_02_0c
}
