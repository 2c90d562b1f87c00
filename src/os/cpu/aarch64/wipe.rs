//! Zeroing dead stack and scratch registers (TIDY).

use crate::os::cpu::Register;
use std::arch::{asm, naked_asm};

/// Covers the frames of an entry down to where it turns to the policy.
const ENTRY_FRAMES: usize = 512;
/// Covers the frames of an allocation that takes no block from the pool.
pub const SLOW_PATH_FRAMES: usize = 1152;

/// There is nothing to choose.
pub fn choose_instructions() {}

/// Zeroes x9 bytes, a multiple of 128 but not zero, below the stack pointer, from the top down.
/// The frame's top is known from x10 meanwhile, which ends up as the stack pointer.
macro_rules! wipe {
    () => {
        "mov x10, sp
        .cfi_def_cfa_register x10
        movi v31.2d, #0
        2: sub sp, sp, #128
        .irp place, 96, 64, 32, 0
        stp q31, q31, [sp, #\\place]
        .endr
        subs x9, x9, #128
        b.ne 2b
        mov sp, x10
        .cfi_def_cfa_register sp"
    };
}

/// Zeroes the scratch registers that carry no argument here.
macro_rules! clear_scratch {
    () => {
        ".irp n, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
        mov x\\n, #0
        .endr"
    };
}

/// Calls `call` between a wipe of [`ENTRY_FRAMES`] and one of `AFTER` bytes.
#[unsafe(naked)]
pub extern "C" fn wipe_and_call<const AFTER: usize, T>(
    a: Register,
    b: Register,
    c: Register,
    d: Register,
    call: extern "C" fn(Register, Register, Register, Register) -> T,
) -> T {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        "mov x9, #{before}",
        wipe!(),
        clear_scratch!(),
        "blr x4",
        ".if {after}",
        "mov x9, #{after}",
        wipe!(),
        ".endif",
        ".irp n, 2, 3, 4",
        "mov x\\n, #0",
        ".endr",
        clear_scratch!(),
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
        before = const ENTRY_FRAMES,
        after = const AFTER,
    )
}

/// Zeroes `bytes`, a multiple of 128, below the caller's frame, and the scratch registers.
#[unsafe(naked)]
pub extern "C" fn wipe_below(bytes: usize) {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "mov x9, x0",
        wipe!(),
        ".irp n, 1, 2, 3, 4",
        "mov x\\n, #0",
        ".endr",
        clear_scratch!(),
        "ret",
        ".cfi_endproc",
    )
}

/// `memcpy` uses those that a program may never touch again, and a stop would find them there.
/// Writing a register also zeroes the rest of the SVE register that it is a part of.
pub fn wipe_vector_registers() {
    // SAFETY: a call may change all of these registers, and the low halves of the others stay.
    unsafe {
        asm!(
            ".irp n, 0,1,2,3,4,5,6,7,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            "movi v\\n\\().2d, #0",
            ".endr",
            ".irp n, 8, 9, 10, 11, 12, 13, 14, 15",
            "fmov d\\n, d\\n",
            ".endr",
            clobber_abi("C"),
        );
    }
}
