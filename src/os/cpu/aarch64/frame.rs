//! What the kernel saves of a thread that takes a signal.
//!
//! After the general registers comes a list of records, each with a tag and a size: the vector
//! registers, and those of SVE and SME if they are in use. A list that is too long for its room
//! simply runs on, so the whole frame is one piece of stack.

use crate::os::{Addr, WORD, Words};
use std::mem::offset_of;

/// Nothing is kept below the stack pointer.
pub const RED_ZONE: usize = 0;
/// The kernel writes one word of the mask, and none of the padding before the registers.
const MASK_END: usize = offset_of!(libc::ucontext_t, uc_sigmask) + WORD;
const REGISTERS: usize = offset_of!(libc::ucontext_t, uc_mcontext);
const REGISTERS_END: usize = REGISTERS + offset_of!(libc::mcontext_t, pstate) + WORD;
const RECORDS: usize = REGISTERS_END.next_multiple_of(16);
const RECORDS_END: usize = size_of::<libc::ucontext_t>();
/// The tags of the first record, of SVE's, and of the one that says that the list runs on.
const VECTORS: u32 = 0x4650_8001;
const SVE: u32 = 0x5356_4501;
const EXTRA: u32 = 0x4558_5401;

const _: () = assert!(RECORDS_END - RECORDS == 4096);

#[derive(Clone, Copy)]
pub struct Context(*mut libc::ucontext_t);

impl Context {
    /// The instruction that makes a system call.
    pub const CALL: &[u8] = &0xd400_0001_u32.to_le_bytes();

    /// # Safety
    /// It is the kernel's, and the result is not kept beyond the handler's return.
    pub unsafe fn new(context: *mut libc::ucontext_t) -> Context {
        Context(context)
    }

    fn registers(&self) -> &libc::mcontext_t {
        // SAFETY: the constructor's promise.
        unsafe { &(*self.0).uc_mcontext }
    }

    pub fn sp(self) -> Addr {
        Addr(self.registers().sp as usize)
    }

    pub fn frame_pointer(self) -> Addr {
        Addr(self.registers().regs[29] as usize)
    }

    pub fn pc(self) -> Addr {
        Addr(self.registers().pc as usize)
    }

    /// The registers that take a system call's number and its result.
    pub fn system_call(self) -> (i64, i64) {
        (self.registers().regs[8] as i64, self.registers().regs[0] as i64)
    }

    /// Zeroes the gaps, if the frame is laid out as Linux does it. A sanitizer's is left as it is.
    pub fn wipe_gaps(self, info: Addr) {
        let context = Addr::of(self.0);
        // SAFETY: each offset below lies in the context.
        let record = |offset: usize| unsafe { *(context + offset).ptr::<[u32; 2]>() };
        if context != info + size_of::<libc::siginfo_t>() || record(RECORDS)[0] != VECTORS {
            return;
        }
        // SAFETY: each range below lies in the context, and the kernel reads none of them back.
        let wipe = |from, to| unsafe { Words::between(context + from, context + to).fill(0) };
        wipe(MASK_END, REGISTERS);
        wipe(REGISTERS_END, RECORDS);
        let mut at = RECORDS;
        while at < RECORDS_END {
            match record(at) {
                [0, 0] => return wipe(at + WORD, RECORDS_END),
                [tag, size] if tag == EXTRA || size == 0 || size % 16 != 0 => return,
                [SVE, size] => {
                    // After its head come 32 vectors and 17 predicates, if they are in use.
                    let (length, end) = (record(at + WORD)[0] as u16 as usize, at + size as usize);
                    let written = at + (16 + 32 * length + 17 * length / 8).next_multiple_of(WORD);
                    wipe(written.min(end), end);
                    at = end;
                }
                [_, size] => at += size as usize,
            }
        }
    }
}
