//! Warnings, fatal errors, and the three streams that Boehm prints to.

use std::ffi::{CStr, c_char, c_int};
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::callback::callback;
use super::environment::PRINT_STATS;
use crate::os::cpu::{export_c, offer_to_c};
use crate::os::print::Text;

#[derive(Clone, Copy)]
#[repr(C)]
pub enum Stream {
    Output,
    Error,
    Log,
}

static DESCRIPTORS: [AtomicI32; 3] = [AtomicI32::new(1), AtomicI32::new(2), AtomicI32::new(2)];

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let descriptor = DESCRIPTORS[*self as usize].load(Relaxed);
        // SAFETY: the file is only written, and never closed; a stale descriptor gives an error.
        ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) }).write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Sends the log, or all three streams, to a file.
pub fn redirect(descriptor: c_int, only_log: bool) {
    let first = if only_log { Stream::Log } else { Stream::Output };
    for stream in &DESCRIPTORS[first as usize..] {
        stream.store(descriptor, Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_log_fd(descriptor: c_int) {
    if descriptor >= 0 {
        redirect(descriptor, true);
    }
}

export_c! {
    GC_printf => pinfold_printf,
    GC_err_printf => pinfold_err_printf,
    GC_log_printf => pinfold_log_printf,
}
offer_to_c!(pinfold_boehm_write => write_formatted);

/// # Safety
/// `text` is a C string.
unsafe extern "C" fn write_formatted(mut stream: Stream, text: *const c_char) {
    // SAFETY: vsnprintf ends the text.
    let _ = stream.write_all(unsafe { CStr::from_ptr(text) }.to_bytes());
}

unsafe extern "C" {
    #[allow(clashing_extern_declarations, reason = "its jump has no signature")]
    fn pinfold_err_printf(format: *const c_char, ...);
}

/// Takes a printf format with one conversion, and its argument.
type Warn = unsafe extern "C" fn(*const c_char, usize);
/// Takes the reason, or null before an orderly exit.
type Abort = unsafe extern "C" fn(*const c_char);

callback!(WARN: Warn = Some(print_warning), GC_get_warn_proc, GC_set_warn_proc);
callback! { #[unsafe(no_mangle)]
GC_on_abort: Abort = Some(print_reason), GC_get_abort_func, GC_set_abort_func }

/// # Safety
/// `format` is a printf format that takes `argument` and nothing more.
unsafe extern "C" fn print_warning(format: *const c_char, argument: usize) {
    // SAFETY: a warning's format takes one word.
    unsafe { pinfold_err_printf(format, argument) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_ignore_warn_proc(format: *const c_char, argument: usize) {
    if PRINT_STATS.load(Relaxed) {
        // SAFETY: the arguments are passed on as they came.
        unsafe { print_warning(format, argument) }
    }
}

/// # Safety
/// `reason` is null or a C string.
unsafe extern "C" fn print_reason(reason: *const c_char) {
    if !reason.is_null() {
        // SAFETY: a reason is a C string.
        unsafe { pinfold_err_printf(c"pinfold: %s\n".as_ptr(), reason) }
    }
}

pub enum Warning {
    OutOfMemory { bytes: usize },
    FinalizationCycle { object: usize },
}

pub fn warn(warning: Warning) {
    let (format, argument) = match warning {
        Warning::OutOfMemory { bytes } => {
            (c"pinfold: out of memory for an object of %lu bytes\n", bytes)
        }
        Warning::FinalizationCycle { object } => {
            (c"pinfold: ordered finalizers form a cycle through %p and will not run\n", object)
        }
    };
    if let Some(handler) = WARN.get() {
        // SAFETY: each format above takes one word.
        unsafe { handler(format.as_ptr(), argument) }
    }
}

/// Ends a program that broke a rule of the interface.
#[cold]
pub fn fail(reason: std::fmt::Arguments) -> ! {
    let text = Text::<256>::new(reason);
    if let Some(handler) = GC_on_abort.get() {
        // SAFETY: a `Text` is a C string.
        unsafe { handler(text.as_ptr()) }
    }
    std::process::abort()
}

#[unsafe(no_mangle)]
extern "C" fn GC_abort_on_oom() {
    let _ = Stream::Error.write_all(b"pinfold: out of memory\n");
    if let Some(handler) = GC_on_abort.get() {
        // SAFETY: null is the documented argument before an exit.
        unsafe { handler(std::ptr::null()) }
    }
    std::process::exit(1)
}
