//! Zeroing dead stack and scratch registers (TIDY).

use crate::os::cpu::Register;
use std::arch::{asm, naked_asm};
use std::sync::atomic::{AtomicBool, Ordering};

/// Covers the frames of an entry down to where it turns to the policy.
const ENTRY_FRAMES: usize = 384;
/// Covers the frames of an allocation that takes no block from the pool.
pub const SLOW_PATH_FRAMES: usize = 896;

/// Whether the processor has AVX, with which a wipe takes half as many stores.
static WIDE_STORES: AtomicBool = AtomicBool::new(false);

/// Lets wipes use the fastest instructions that the processor has.
pub fn choose_instructions() {
    WIDE_STORES.store(is_x86_feature_detected!("avx"), Ordering::Relaxed);
}

/// Zeroes `$bytes`, a multiple of 32, below the stack pointer, from the top down.
macro_rules! wipe {
    ($bytes:literal) => {
        concat!(
            ".if ",
            $bytes,
            "\n",
            "sub rsp, ",
            $bytes,
            "\n",
            ".cfi_adjust_cfa_offset ",
            $bytes,
            "\n",
            "cmp byte ptr [rip + {wide}], 0\n",
            "je 2f\n",
            // The ends are written apart, so that the stores between them are aligned.
            "vxorps xmm2, xmm2, xmm2\n",
            "vmovups [rsp + ",
            $bytes,
            " - 32], ymm2\n",
            "lea r11, [rsp + 31]\n",
            "and r11, -32\n",
            ".set .Lplace, ",
            $bytes,
            " - 32\n",
            ".rept ",
            $bytes,
            " / 32 - 1\n",
            ".set .Lplace, .Lplace - 32\n",
            "vmovaps [r11 + .Lplace], ymm2\n",
            ".endr\n",
            "vmovups [rsp], xmm2\n",
            "jmp 4f\n",
            "2: xorps xmm2, xmm2\n",
            "mov r11d, ",
            $bytes,
            "\n",
            "3: movups [rsp + r11 - 16], xmm2\n",
            "movups [rsp + r11 - 32], xmm2\n",
            "sub r11d, 32\n",
            "jnz 3b\n",
            "4: add rsp, ",
            $bytes,
            "\n",
            ".cfi_adjust_cfa_offset -",
            $bytes,
            "\n",
            ".endif",
        )
    };
}

/// Calls `call` between a wipe of [`ENTRY_FRAMES`] and one of `AFTER` bytes.
/// A function may align its frame by pushing any register, so those that carry nothing are zeroed.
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
        "push 0",
        ".cfi_adjust_cfa_offset 8",
        wipe!("{before}"),
        ".irp register, eax, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "call r8",
        wipe!("{after}"),
        ".irp register, esi, edi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        before = const ENTRY_FRAMES,
        after = const AFTER,
        wide = sym WIDE_STORES,
    )
}

/// Zeroes `bytes`, a multiple of 128, below the caller's frame, and the scratch registers.
#[unsafe(naked)]
pub extern "C" fn wipe_below(bytes: usize) {
    naked_asm!(
        ".cfi_startproc",
        "mov rdx, rsp",
        ".cfi_def_cfa_register rdx",
        "xorps xmm0, xmm0",
        "2:",
        "sub rsp, 128",
        ".irp place, 112, 96, 80, 64, 48, 32, 16, 0",
        "movups [rsp + \\place], xmm0",
        ".endr",
        "sub rdi, 128",
        "jnz 2b",
        "mov rsp, rdx",
        ".cfi_def_cfa_register rsp",
        ".irp register, eax, ecx, edx, esi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "ret",
        ".cfi_endproc",
    )
}

/// `memcpy` uses those that a program may never touch again, and a stop would find them there.
pub fn wipe_vector_registers() {
    // SAFETY: the processor has each instruction, and a call may change all of these registers.
    unsafe {
        if is_x86_feature_detected!("avx512vl") {
            asm!(
                ".irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31",
                "vpxord xmm\\n, xmm\\n, xmm\\n",
                ".endr",
                clobber_abi("C"),
            );
        }
        if is_x86_feature_detected!("avx") {
            asm!("vzeroall", clobber_abi("C"));
        } else {
            asm!(
                ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
                "xorps xmm\\n, xmm\\n",
                ".endr",
                clobber_abi("C"),
            );
        }
    }
}
