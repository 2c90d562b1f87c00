//! Living beside ThreadSanitizer, which wraps `malloc`, `memcpy` and the mutexes.

use std::ffi::c_char;

type Annotation = unsafe extern "C" fn(*const c_char, i32);

unsafe extern "C" {
    safe static pinfold_tsan_start: Option<extern "C" fn()>;
    safe static pinfold_tsan_look_away: Option<Annotation>;
    safe static pinfold_tsan_look_back: Option<Annotation>;
}

/// If so, a new thread must not call `malloc` before its start function, which sets it up for the
/// sanitizer.
pub fn is_present() -> bool {
    pinfold_tsan_start.is_some()
}

/// While one lives the sanitizer passes over the calling thread's reads and writes. It knows
/// nothing of stops, and would report them under locks that a stopped thread may hold.
pub struct Unwatched(());

fn annotate(function: Option<Annotation>) {
    // SAFETY: the arguments only name a place in the source.
    function.filter(|_| is_present()).inspect(|function| unsafe { function(c"".as_ptr(), 0) });
}

impl Unwatched {
    pub fn begin() -> Unwatched {
        annotate(pinfold_tsan_look_away);
        Unwatched(())
    }
}

impl Drop for Unwatched {
    fn drop(&mut self) {
        annotate(pinfold_tsan_look_back);
    }
}
