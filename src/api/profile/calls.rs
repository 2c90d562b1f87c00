//! The profile's part of the C interface.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

use crate::api::{enter, fail};
use crate::mutator::samples::ScriptFrame;
use crate::mutator::thread::Me;
use crate::os::print::Escaped;
use crate::os::sync::{Mutex, Relaxed};
use crate::os::whole_file;
use std::ffi::{CStr, c_char, c_int, c_void};

pub(super) const MOST_SCRIPT_FRAMES: usize = 32;
/// A longer name is cut.
const LONGEST_SCRIPT_NAME: usize = 256;

/// One call in a runtime's own language. `file` may be null, and `line` zero.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct gc_profile_frame {
    /// The name that the profile shows.
    pub function: *const c_char,
    /// The source that the function is in.
    pub file: *const c_char,
    /// The line that is running.
    pub line: u32,
}

/// Fills in up to `most` frames of the calling thread, innermost first, and returns how many. It
/// runs inside an allocation that is sampled, and the strings must last until that returns. It
/// must not allocate collected objects, or take a lock that is held while the program allocates.
pub type gc_profile_frames_fn = Option<
    unsafe extern "C" fn(data: *mut c_void, frames: *mut gc_profile_frame, most: usize) -> usize,
>;

/// The lock is taken only in critical sections.
static CALLBACK: Mutex<(gc_profile_frames_fn, usize)> = Mutex::new((None, 0));

impl gc_profile_frame {
    pub(super) const BLANK: gc_profile_frame =
        gc_profile_frame { function: std::ptr::null(), file: std::ptr::null(), line: 0 };

    /// # Safety
    /// Its strings are null or end with a NUL, and last for `'a`.
    pub(super) unsafe fn read<'a>(self) -> ScriptFrame<'a> {
        let text = |start: *const c_char| match start.is_null() {
            true => &[][..],
            // SAFETY: the caller's promise.
            false => unsafe {
                std::slice::from_raw_parts(start.cast(), libc::strnlen(start, LONGEST_SCRIPT_NAME))
            },
        };
        ScriptFrame { function: text(self.function), file: text(self.file), line: self.line }
    }
}

/// The runtime's callback, unless the thread is in it already, as it is if that calls `malloc`.
pub(super) fn frames_callback(me: Me) -> Option<impl FnOnce(&mut [gc_profile_frame]) -> usize> {
    let (callback, data) = {
        let _critical = me.enter();
        *CALLBACK.lock()
    };
    let callback = callback.filter(|_| !me.naming_frames.get())?;
    Some(move |frames: &mut [gc_profile_frame]| {
        me.naming_frames.set(true);
        // SAFETY: the program has given the two for this.
        let count = unsafe { callback(data as *mut c_void, frames.as_mut_ptr(), frames.len()) };
        me.naming_frames.set(false);
        count.min(frames.len())
    })
}

/// Has the allocation profile show a runtime's own frames, ahead of the native ones. Null removes
/// the callback. Returns 1 if a profile is being taken, and 0 if not: the callback is then never
/// called, and the runtime need keep no record of its calls.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_profile_frames(
    callback: gc_profile_frames_fn,
    data: *mut c_void,
) -> c_int {
    let critical = enter().1.enter();
    *CALLBACK.lock() = (callback, data as usize);
    (critical.heap().sample_every != 0).into()
}

/// Writes the allocation profile so far to `path`, in pprof's format, and returns 0. What is in use
/// is as of the last collection. It fails unless `PINFOLD_PROFILE` or `PINFOLD_PROFILE_EVERY` was
/// set when the collector started. On failure a file that was at `path` is unchanged.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_profile_write(path: *const c_char) -> c_int {
    let (collector, me) = enter();
    if path.is_null() {
        fail!("gc_profile_write: the path is null");
    }
    if collector.heap().sample_every == 0 {
        fail!("gc_profile_write: nothing is sampled; start with PINFOLD_PROFILE_EVERY=128K");
    }
    // SAFETY: the caller passes a C string.
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    match collector.take_turn(me, None, |_| super::file::write(collector, path)) {
        Some(Ok(())) => 0,
        Some(Err(error)) => {
            let reason = whole_file::reason(&error);
            fail!("gc_profile_write: {}: cannot write {}", reason.as_str(), Escaped(path))
        }
        None => fail!("gc_profile_write: called from a collection's callback"),
    }
}
