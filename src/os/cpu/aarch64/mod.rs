//! aarch64.
//!
//! `hint #34` is `bti c` and `hint #7` is `xpaclri`. Older processors ignore both, and older
//! assemblers know them only by number.

pub mod frame;
pub mod vector;
pub mod wipe;

use crate::os::Addr;
use std::arch::{asm, naked_asm};
use std::sync::atomic::{AtomicUsize, Ordering};

/// No address has more, unless the program has asked the kernel for it.
pub const ADDRESS_BITS: u32 = 48;

/// Assembly for a whole function that goes on to its one operand.
macro_rules! jump_to {
    () => {
        "hint #34\n b {}"
    };
}

/// Assembly that gives operand 0 the address of a symbol, from the loader's table.
macro_rules! load_address_of {
    ($name:literal) => {
        concat!("adrp {0}, :got:", $name, "\n ldr {0}, [{0}, :got_lo12:", $name, "]")
    };
}

/// Assembly that gives operand 0 the distance from the thread pointer to a thread-local.
macro_rules! load_offset_of {
    ($name:literal) => {
        concat!("adrp {0}, :gottprel:", $name, "\n ldr {0}, [{0}, :gottprel_lo12:", $name, "]")
    };
}

/// The same distance for the calling thread, from the loader's descriptor.
macro_rules! ask_offset_of {
    ($name:literal, $offset:ident) => {
        std::arch::asm!(
            concat!("adrp x0, :tlsdesc:", $name),
            concat!("ldr x1, [x0, :tlsdesc_lo12:", $name, "]"),
            concat!("add x0, x0, :tlsdesc_lo12:", $name),
            concat!(".tlsdesccall ", $name),
            "blr x1",
            out("x0") $offset, out("x1") _, out("x30") _, options(readonly),
        )
    };
}

pub(crate) use {ask_offset_of, jump_to, load_address_of, load_offset_of};

/// What `tpidr_el0` holds. Thread-locals lie above it, and the C library's record below.
#[inline(always)]
pub fn thread_pointer() -> Addr {
    let pointer: usize;
    // SAFETY: it only reads a register.
    unsafe {
        asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, readonly, preserves_flags))
    };
    Addr(pointer)
}

#[inline(always)]
pub fn prefetch(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) addr.0, options(nostack, readonly, preserves_flags))
    }
}

/// For a line that another core may hold, and that this one is about to write.
#[inline(always)]
pub fn prefetch_to_write(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe {
        asm!("prfm pstl1keep, [{}]", in(reg) addr.0, options(nostack, readonly, preserves_flags))
    }
}

/// For a line that is not needed yet, and so should not displace any in the nearest cache.
#[inline(always)]
pub fn prefetch_far(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe {
        asm!("prfm pstl2keep, [{}]", in(reg) addr.0, options(nostack, readonly, preserves_flags))
    }
}

/// Whether `value` is below what `bound` holds now. The load of `bound` is made to depend on
/// `value`, so that it cannot come before the load that gave that (DEPENDENT).
#[inline(always)]
pub fn is_below(value: usize, bound: &AtomicUsize) -> bool {
    let now: usize;
    // SAFETY: it only reads the word, which an aligned access does at once.
    unsafe {
        asm!(
            "eor {now}, {value}, {value}", "ldr {now}, [{bound}, {now}]",
            now = out(reg) now, value = in(reg) value, bound = in(reg) bound,
            options(nostack, readonly, preserves_flags),
        )
    };
    value < now
}

/// The word that lies `base + FIELD` bytes from the thread pointer.
///
/// # Safety
/// A thread-local is there.
#[inline(always)]
pub unsafe fn own_word<const FIELD: usize>(base: isize) -> usize {
    // SAFETY: the caller's promise.
    let word = unsafe { AtomicUsize::from_ptr((thread_pointer() + base as usize + FIELD).ptr()) };
    word.load(Ordering::Relaxed)
}

/// Stores `header` at `start` and then `end` in `cursor`, and returns the address after the header.
/// A register points into the object throughout. Only the thread itself and one that has stopped it
/// read the cursor, so the two stores need no fence.
///
/// # Safety
/// The word at `start` is the calling thread's own.
#[inline(always)]
pub unsafe fn claim(start: usize, header: u64, cursor: &AtomicUsize, end: usize) -> Addr {
    let object: usize;
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "str {header}, [{start}]", "str {end}, [{cursor}]", "add {start}, {start}, #8",
            start = inout(reg) start => object, header = in(reg) header,
            cursor = in(reg) cursor.as_ptr(), end = in(reg) end,
            options(nostack, preserves_flags),
        )
    };
    Addr(object)
}

/// A callee also saves the low halves of eight vector registers, and compilers keep pointers there.
///
/// # Safety
/// `call` may be called with `state`.
#[unsafe(naked)]
pub unsafe extern "C" fn spill(state: *mut u8, call: extern "C" fn(*mut u8, Addr)) {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "stp x29, x30, [sp, #-160]!",
        ".cfi_def_cfa_offset 160",
        ".cfi_offset x29, -160",
        ".cfi_offset x30, -152",
        "mov x29, sp",
        "stp x19, x20, [sp, #16]",
        "stp x21, x22, [sp, #32]",
        "stp x23, x24, [sp, #48]",
        "stp x25, x26, [sp, #64]",
        "stp x27, x28, [sp, #80]",
        "stp d8, d9, [sp, #96]",
        "stp d10, d11, [sp, #112]",
        "stp d12, d13, [sp, #128]",
        "stp d14, d15, [sp, #144]",
        "mov x2, x1",
        "mov x1, sp",
        "blr x2",
        "ldp x29, x30, [sp], #160",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}

/// How floats round and trap, and the flags that they have raised.
pub struct Floats {
    control: u64,
    status: u64,
}

impl Floats {
    /// Returns the state that there was. Writing the control register is slow, and seldom needed.
    #[inline(always)]
    pub fn make_usual() -> Floats {
        let (control, status);
        // SAFETY: it sets the state that Rust's code assumes.
        unsafe {
            asm!(
                "mrs {0}, fpcr", "mrs {1}, fpsr", "cbz {0}, 2f", "msr fpcr, xzr", "2:",
                out(reg) control, out(reg) status, options(nostack),
            )
        };
        Floats { control, status }
    }

    /// # Safety
    /// Rust's code uses no float afterwards.
    #[inline(always)]
    pub unsafe fn restore(&self) {
        // SAFETY: the caller's promise.
        unsafe {
            asm!(
                "msr fpsr, {1}", "cbz {0}, 2f", "msr fpcr, {0}", "2:",
                in(reg) self.control, in(reg) self.status, options(nostack),
            )
        };
    }
}

/// Valgrind recognises these instructions. On a real processor they do nothing and give 0.
#[inline(always)]
pub fn ask_valgrind(words: [usize; 6]) -> usize {
    let mut result = 0;
    // SAFETY: the rotations add up to two whole turns, and Valgrind only reads the words.
    unsafe {
        asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") words.as_ptr(), inout("x3") result, options(nostack),
        )
    };
    result
}

/// What the unwinder needs to know.
pub mod dwarf {
    use super::{Addr, asm};
    use gimli::{AArch64, Register, Vendor};

    pub const VENDOR: Vendor = Vendor::AArch64;
    pub const STACK_POINTER: Register = AArch64::SP;
    pub const FRAME_POINTER: Register = AArch64::X29;
    pub const RETURN_ADDRESS: Register = AArch64::X30;
    /// The most registers that a frame's rules speak of.
    pub const SAVED: usize = 22;
    /// Each instruction's address is a multiple of this.
    pub const CODE_ALIGNMENT: usize = 4;
    /// Bits for where a frame has the return address: near one of its ends.
    pub const LINK_BITS: u32 = 8;
    /// Bits for how far below that it has the caller's frame pointer.
    pub const GAP_BITS: u32 = 3;

    /// An address in the calling function, with its stack pointer and frame pointer.
    #[inline(always)]
    pub fn here() -> [Addr; 3] {
        let (address, sp, fp);
        // SAFETY: it only reads registers.
        unsafe {
            asm!(
                "adr {}, 2f", "2: mov {}, sp", "mov {}, x29",
                out(reg) address, out(reg) sp, out(reg) fp, options(nomem, nostack),
            )
        };
        [address, sp, fp].map(Addr)
    }

    /// The address that a saved return address stands for: it may have been signed.
    #[inline(always)]
    pub fn code_at(mut saved: Addr) -> Addr {
        // SAFETY: it only clears the signature in the one register.
        unsafe {
            asm!("hint #7", inout("x30") saved.0, options(pure, nomem, nostack, preserves_flags))
        };
        saved
    }
}
