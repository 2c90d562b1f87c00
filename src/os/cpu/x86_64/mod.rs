//! x86-64.

pub mod frame;
pub mod vector;
pub mod wipe;

use crate::os::Addr;
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
use std::arch::{asm, naked_asm};
use std::sync::atomic::AtomicUsize;

/// No address has more, unless the program has asked the kernel for it.
pub const ADDRESS_BITS: u32 = 47;

/// Assembly for a whole function that goes on to its one operand.
macro_rules! jump_to {
    () => {
        "jmp {}"
    };
}

/// Assembly that gives operand 0 the address of a symbol, from the loader's table.
macro_rules! load_address_of {
    ($name:literal) => {
        concat!("mov {0}, qword ptr [rip + ", $name, "@GOTPCREL]")
    };
}

/// Assembly that gives operand 0 the distance from the thread pointer to a thread-local.
macro_rules! load_offset_of {
    ($name:literal) => {
        concat!("mov {0}, qword ptr [rip + ", $name, "@GOTTPOFF]")
    };
}

/// The same distance for the calling thread, from the loader's descriptor.
macro_rules! ask_offset_of {
    ($name:literal, $offset:ident) => {
        std::arch::asm!(
            concat!("leaq ", $name, "@tlsdesc(%rip), %rax"),
            concat!("call *", $name, "@tlscall(%rax)"),
            out("rax") $offset, options(att_syntax, readonly),
        )
    };
}

pub(crate) use {ask_offset_of, jump_to, load_address_of, load_offset_of};

/// The address of the calling thread's control block, which `%fs` points at.
#[inline(always)]
pub fn thread_pointer() -> Addr {
    let pointer: usize;
    // SAFETY: the ABI keeps the block's own address in its first word.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags)) };
    Addr(pointer)
}

#[inline(always)]
pub fn prefetch(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(addr.ptr()) }
}

/// For a line that another core may hold, and that this one is about to write.
#[inline(always)]
pub fn prefetch_to_write(addr: Addr) {
    // SAFETY: a prefetch never faults, and a processor that lacks this one ignores it.
    unsafe { asm!("prefetchw [{}]", in(reg) addr.0, options(nostack, readonly, preserves_flags)) }
}

/// For a line that is not needed yet, and so should not displace any in the nearest cache.
#[inline(always)]
pub fn prefetch_far(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(addr.ptr()) }
}

/// Whether `value` is below what `bound` holds now. Rust would spend an instruction on the load.
#[inline(always)]
pub fn is_below(value: usize, bound: &AtomicUsize) -> bool {
    // SAFETY: it only reads the word, which an aligned access does at once.
    unsafe {
        asm!(
            "cmp {}, [{}]", "jae {}", in(reg) value, in(reg) bound, label { return false },
            options(nostack, readonly),
        )
    };
    true
}

/// The word that lies `base + FIELD` bytes from the thread pointer.
///
/// # Safety
/// A thread-local is there.
#[inline(always)]
pub unsafe fn own_word<const FIELD: usize>(base: isize) -> usize {
    let word: usize;
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "mov {}, fs:[{} + {}]", lateout(reg) word, in(reg) base, const FIELD,
            options(readonly, nostack, preserves_flags),
        )
    };
    word
}

/// Stores `header` at `start` and then `end` in `cursor`, and returns the address after the header.
/// A register points into the object throughout.
///
/// # Safety
/// The word at `start` is the calling thread's own.
#[inline(always)]
pub unsafe fn claim(start: usize, header: u64, cursor: &AtomicUsize, end: usize) -> Addr {
    let object: usize;
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "mov [{start}], {header}", "mov [{cursor}], {end}", "add {start}, 8",
            start = inout(reg) start => object, header = in(reg) header,
            cursor = in(reg) cursor.as_ptr(), end = in(reg) end,
            options(nostack),
        )
    };
    Addr(object)
}

/// # Safety
/// `call` may be called with `state`.
#[unsafe(naked)]
pub unsafe extern "C" fn spill(state: *mut u8, call: extern "C" fn(*mut u8, Addr)) {
    naked_asm!(
        ".cfi_startproc",
        ".irp register, rbp, rbx, r12, r13, r14, r15",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "push 0",
        ".cfi_adjust_cfa_offset 8",
        "mov rax, rsi",
        "mov rsi, rsp",
        "call rax",
        "add rsp, 56",
        ".cfi_adjust_cfa_offset -56",
        "ret",
        ".cfi_endproc",
    )
}

/// How floats round and trap, and the flags that they have raised.
pub struct Floats(u32);

impl Floats {
    const USUAL: u32 = 0x1f80;

    /// Returns the state that there was.
    #[inline(always)]
    pub fn make_usual() -> Floats {
        let mut before = Floats(0);
        // SAFETY: it writes the one word, and sets the state that Rust's code assumes.
        unsafe {
            asm!(
                "stmxcsr [{}]", "ldmxcsr [{}]", in(reg) &raw mut before.0, in(reg) &Floats::USUAL,
                options(nostack),
            );
        }
        before
    }

    /// # Safety
    /// Rust's code uses no float afterwards.
    #[inline(always)]
    pub unsafe fn restore(&self) {
        // SAFETY: the caller's promise.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &self.0, options(nostack)) };
    }
}

/// Valgrind recognises these instructions. On a real processor they do nothing and give 0.
#[inline(always)]
pub fn ask_valgrind(words: [usize; 6]) -> usize {
    let mut result = 0;
    // SAFETY: the rotations add up to two whole turns, and Valgrind only reads the words.
    unsafe {
        asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") words.as_ptr(), inout("rdx") result, options(nostack),
        )
    };
    result
}

/// What the unwinder needs to know.
pub mod dwarf {
    use super::{Addr, asm};
    use gimli::{Register, Vendor, X86_64};

    pub const VENDOR: Vendor = Vendor::Default;
    pub const STACK_POINTER: Register = X86_64::RSP;
    pub const FRAME_POINTER: Register = X86_64::RBP;
    pub const RETURN_ADDRESS: Register = X86_64::RA;
    /// The most registers that a frame's rules speak of.
    pub const SAVED: usize = 10;
    /// Each instruction's address is a multiple of this.
    pub const CODE_ALIGNMENT: usize = 1;
    /// Bits for where a frame has the return address: always at its top.
    pub const LINK_BITS: u32 = 0;
    /// Bits for how far below that it has the caller's frame pointer.
    pub const GAP_BITS: u32 = 8;

    /// An address in the calling function, with its stack pointer and frame pointer.
    #[inline(always)]
    pub fn here() -> [Addr; 3] {
        let (address, sp, bp);
        // SAFETY: it only reads registers. The outputs are named so that none of them is `rbp`.
        unsafe {
            asm!(
                "lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp",
                out("rax") address, out("rcx") sp, out("rdx") bp, options(nomem, nostack),
            )
        };
        [address, sp, bp].map(Addr)
    }

    /// The address that a saved return address stands for.
    #[inline(always)]
    pub fn code_at(saved: Addr) -> Addr {
        saved
    }
}
