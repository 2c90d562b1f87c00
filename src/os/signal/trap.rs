//! Faults in pages that the collector has shut, and sharing `SIGSEGV` with the program.
//!
//! The handler is installed once, with the mask and the flags of the program's own, and passes on
//! every fault that is not the collector's. `sigaction` goes on setting and reporting the program's
//! action. A handler that gets in by another way stays, and [`arm`] says so.

use super::Handler;
use super::sharing::pinfold_true_sigaction;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, keeping_errno};
use libc::{SA_ONSTACK, SA_RESETHAND, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGSEGV};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize};

pub struct Fault<'a> {
    pub addr: Addr,
    /// The interrupted registers, in no order and among other words.
    pub registers: &'a [usize],
    /// The program has no handler, so the process is about to end in any case.
    pub is_fatal: bool,
}

pub enum Verdict {
    /// It goes to the program, as if the collector had no handler.
    NotOurs,
    /// The page is open again.
    Retry,
    /// The process ends at the instruction, whatever handler the program has.
    Stop,
}

static JUDGE: OnceLock<fn(&Fault) -> Verdict> = OnceLock::new();
/// The process that was last seen to have the handler. The child of a `vfork` shares this memory,
/// but has actions of its own.
static ARMED_IN: AtomicU32 = AtomicU32::new(0);
static PROGRAMS_HANDLER: AtomicUsize = AtomicUsize::new(SIG_DFL);
static PROGRAMS_FLAGS: AtomicU32 = AtomicU32::new(0);

pub fn set_judge(judge: fn(&Fault) -> Verdict) {
    JUDGE.get_or_init(|| judge);
}

fn installed() -> libc::sigaction {
    // SAFETY: plain data, filled in by the C library.
    unsafe {
        let mut action = zeroed();
        pinfold_true_sigaction(SIGSEGV, null(), &mut action);
        action
    }
}

fn is_ours(action: &libc::sigaction) -> bool {
    action.sa_sigaction == on_fault as Handler as usize
}

fn stand_in_for(mut action: libc::sigaction) {
    PROGRAMS_HANDLER.set(action.sa_sigaction);
    PROGRAMS_FLAGS.set(action.sa_flags as u32);
    // Go's threads need the alternate stack even of a handler that it did not install.
    let stack = if [SIG_DFL, SIG_IGN].contains(&action.sa_sigaction) { SA_ONSTACK } else { 0 };
    action.sa_flags = action.sa_flags & !SA_RESETHAND | SA_SIGINFO | stack;
    action.sa_sigaction = on_fault as Handler as usize;
    // SAFETY: the handler has the form that SA_SIGINFO asks for.
    unsafe { pinfold_true_sigaction(SIGSEGV, &action, null_mut()) };
}

/// Says whether a fault would come to the judge. The world is stopped.
pub fn arm() -> bool {
    let action = installed();
    let is_first = ARMED_IN.get() == 0 && JUDGE.get().is_some();
    if is_first {
        stand_in_for(action);
    }
    let is_armed = is_first || is_ours(&action);
    if is_armed {
        ARMED_IN.set(std::process::id());
    }
    is_armed
}

/// Stands in for `sigaction` of `SIGSEGV`, and says so, while the handler is installed.
///
/// # Safety
/// The pointers are null or valid.
pub(super) unsafe fn exchange(new: *const libc::sigaction, old: *mut libc::sigaction) -> bool {
    if ARMED_IN.get() == 0 {
        return false;
    }
    let mut before = installed();
    if !is_ours(&before) {
        return false;
    }
    (before.sa_sigaction, before.sa_flags) = (PROGRAMS_HANDLER.get(), PROGRAMS_FLAGS.get() as i32);
    // SAFETY: the caller's promise. The two may be one struct.
    unsafe {
        match new.as_ref().filter(|new| !is_ours(new)) {
            Some(&new) if ARMED_IN.get() == std::process::id() => stand_in_for(new),
            Some(new) => _ = pinfold_true_sigaction(SIGSEGV, new, null_mut()),
            None => {}
        }
        old.as_mut().into_iter().for_each(|old| *old = before);
    }
    true
}

/// When the handler returns the instruction runs again, so a debugger or a core shows that one.
fn restore_default() {
    // SAFETY: all zeroes are the default action.
    unsafe { pinfold_true_sigaction(SIGSEGV, &zeroed(), null_mut()) };
}

extern "C" fn on_fault(signal: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    let programs = PROGRAMS_HANDLER.get();
    // SAFETY: the arguments are the kernel's, or those that a later handler was given by it.
    let (code, addr, registers) = unsafe {
        let registers = context.cast::<libc::ucontext_t>().as_ref().map(|context| {
            let words = size_of_val(&context.uc_mcontext) / WORD;
            std::slice::from_raw_parts((&raw const context.uc_mcontext).cast(), words)
        });
        let (code, addr) = info.as_ref().map_or((1, null_mut()), |it| (it.si_code, it.si_addr()));
        (code, Addr::of(addr), registers.unwrap_or_default())
    };
    let (was_sent, is_fatal) = (code <= 0, [SIG_DFL, SIG_IGN].contains(&programs));
    let judge = JUDGE.get().filter(|_| !was_sent);
    match judge.map(|judge| keeping_errno(|| judge(&Fault { addr, registers, is_fatal }))) {
        Some(Verdict::Retry) => {}
        Some(Verdict::Stop) => restore_default(),
        _ if was_sent && programs == SIG_IGN => {}
        _ if is_fatal => {
            restore_default();
            if was_sent {
                // SAFETY: no preconditions.
                unsafe { libc::raise(signal) };
            }
        }
        _ => {
            if PROGRAMS_FLAGS.get() as i32 & SA_RESETHAND != 0 {
                PROGRAMS_HANDLER.set(SIG_DFL);
            }
            // SAFETY: it is the program's handler, and one of one argument ignores the other two.
            unsafe { std::mem::transmute::<usize, Handler>(programs)(signal, info, context) }
        }
    }
}
