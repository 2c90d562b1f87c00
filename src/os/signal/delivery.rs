//! What the kernel tells the handler of the stop signal: who sent it, and what it interrupted.

use super::{MARK, Sent, UNMARKED};
use crate::os::cpu::{Context, RED_ZONE};
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words, memory};

/// The arguments of a handler that is running.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub(super) info: *mut libc::siginfo_t,
    pub(super) context: *mut libc::ucontext_t,
}

impl Delivery {
    /// # Safety
    /// The arguments are the kernel's, and the result is not kept beyond the handler's return.
    pub unsafe fn new(info: *mut libc::siginfo_t, context: *mut libc::c_void) -> Delivery {
        Delivery { info, context: context.cast() }
    }

    fn sent(&self) -> &Sent {
        // SAFETY: every `siginfo_t` is this long, and any bytes will do.
        unsafe { &*self.info.cast() }
    }

    fn saved(self) -> Context {
        // SAFETY: the constructor's promise.
        unsafe { Context::new(self.context) }
    }

    /// Whether the collector sent it. When too many signals are queued the kernel drops all that
    /// would tell, and then it did if it is `expected`.
    pub fn is_ours(self, expected: bool) -> bool {
        match *self.sent() {
            Sent { code: libc::SI_QUEUE, value, .. } => value == MARK,
            Sent { code: libc::SI_TKILL, .. } => UNMARKED.get(),
            Sent { code: libc::SI_USER, process: 0, .. } => expected,
            _ => false,
        }
    }

    /// Where the registers of the interrupted code lie.
    pub fn context(self) -> Addr {
        Addr::of(self.context)
    }

    /// The stack pointer of the interrupted code.
    pub fn sp(self) -> Addr {
        self.saved().sp()
    }

    /// The top of the alternate stack, if `sp` lies on it.
    pub fn alternate_top_over(self, sp: Addr) -> Option<Addr> {
        // SAFETY: the constructor's promise.
        let stack = unsafe { (*self.context).uc_stack };
        let (low, size) = (Addr::of(stack.ss_sp), stack.ss_size);
        (stack.ss_flags & libc::SS_DISABLE == 0 && sp > low && sp - low <= size).then(|| low + size)
    }

    /// What the interrupted code may keep below its stack pointer. The stack may end there.
    pub fn red_zone(self) -> Words {
        let (sp, page) = (self.sp(), self.sp().align_down(memory::page_size()));
        let whole = sp - RED_ZONE >= page || memory::can_read(page - WORD, page);
        // SAFETY: it is on the stack pointer's page, or was just found to be readable.
        unsafe { Words::between(if whole { sp - RED_ZONE } else { page }, sp) }
    }

    /// Whether the thread was asleep, as on a lock.
    pub fn interrupted_a_wait(self) -> bool {
        let (number, result) = self.saved().system_call();
        // The kernel has either wound back to restart the call, or ended it.
        let call = match () {
            _ if result == -i64::from(libc::EINTR) => self.saved().pc() - Context::CALL.len(),
            _ if number == libc::SYS_futex => self.saved().pc(),
            _ => return false,
        };
        // SAFETY: found to be readable first.
        memory::can_read(call, call + Context::CALL.len())
            && unsafe { std::slice::from_raw_parts(call.ptr::<u8>(), Context::CALL.len()) }
                == Context::CALL
    }

    /// Zeroes the parts of the signal's frame that the kernel does not write (TIDY). The frame lies
    /// on a stack, and is scanned for the registers in it. Its gaps still hold what was there before.
    pub fn wipe_gaps(self) {
        self.saved().wipe_gaps(Addr::of(self.info));
    }
}
