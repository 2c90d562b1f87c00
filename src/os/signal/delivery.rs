//! What the kernel tells the handler of the stop signal: who sent it, and what it interrupted.

use super::{MARK, Sent, UNMARKED};
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words, memory};

/// A function may use this much below its stack pointer.
pub(super) const RED_ZONE: usize = 128;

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

    fn register(self, name: i32) -> usize {
        // SAFETY: the constructor's promise.
        unsafe { (*self.context).uc_mcontext.gregs[name as usize] as usize }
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

    /// The stack pointer of the interrupted code.
    pub fn sp(self) -> Addr {
        Addr(self.register(libc::REG_RSP))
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
        const SYSCALL: [u8; 2] = [0x0f, 0x05];
        let next = Addr(self.register(libc::REG_RIP));
        // The kernel has either wound back to restart the call, or ended it.
        let call = match self.register(libc::REG_RAX) as i64 {
            libc::SYS_futex => next,
            result if result == -i64::from(libc::EINTR) => next - SYSCALL.len(),
            _ => return false,
        };
        // SAFETY: found to be readable first.
        memory::can_read(call, call + SYSCALL.len()) && unsafe { *call.ptr::<[u8; 2]>() } == SYSCALL
    }
}
