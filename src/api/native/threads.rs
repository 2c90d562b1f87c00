//! Sparing threads the signal that stops them for a collection.

use crate::api::{enter, fail};
use crate::os::local::{Launches, Local};
use crate::os::{Addr, cpu, stale};
use std::ffi::{c_int, c_void};

/// While this is on, the threads that the calling thread starts, itself or through a library, are
/// neither stopped nor scanned, and nor are those that they start. Each is like any other from its
/// first call of a function here. Returns whether it was on before.
#[unsafe(no_mangle)]
pub extern "C" fn gc_leave_new_threads_alone(enable: c_int) -> c_int {
    let launches = if enable != 0 { Launches::LeftAlone } else { Launches::Usual };
    (Local::current().set_launches(launches) == Launches::LeftAlone).into()
}

/// Returns `work(argument)`, which no collection interrupts or waits for. What the callers hold,
/// and `argument`, stay alive and in place; `work` may use their bytes, but must neither load nor
/// store pointers to collected objects. From its first call of a function here, the thread is
/// interrupted and scanned as usual.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_blocking(
    work: Option<unsafe extern "C" fn(argument: *mut c_void) -> *mut c_void>,
    argument: *mut c_void,
) -> *mut c_void {
    stale::on_wiped_stack(move || {
        let Some(work) = work else { fail!("gc_blocking: the function is null") };
        // SAFETY: the program's promise.
        let result = enter().1.dormant(|| unsafe { work(argument) });
        // The frames of `work` are not scanned, so this one holds its argument.
        cpu::materialize(Addr::of(argument));
        result
    })
}
