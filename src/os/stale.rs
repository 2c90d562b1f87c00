//! Wiping what the library leaves on a thread's stack and in its registers.
//!
//! Invariant TIDY: no word that the library has finished with keeps an object alive. A frame has
//! slots that its function never writes, and they show what an earlier call left there. One such
//! word that points at an old node of a queue keeps every later node, for as long as it stays. So an
//! entry that may collect runs [`tidily`], and work that goes deeper wipes after itself.
//!
//! The library's frames are still scanned like any others, so a wipe that is missing or too short
//! can keep an object, but never free one. On a stack that may be small, none goes deeper than a
//! collection does.

use std::arch::{asm, naked_asm};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::atomic::{AtomicBool, Ordering};

/// Covers the frames of an entry down to where it turns to the policy.
const ENTRY_FRAMES: usize = 384;
/// Covers the frames of an allocation that takes no block from the pool.
const SLOW_PATH_FRAMES: usize = 896;
/// Covers the frames of any allocation, and those down to where a thread waits for a collection.
const WAITING_FRAMES: usize = 3 << 10;
/// Every collection goes this deep.
const COLLECTION_FRAMES: usize = 12 << 10;
/// Covers the frames of any collection.
pub const DEEPEST_FRAMES: usize = 24 << 10;

/// What fits in one register, initialised or not.
type Register = MaybeUninit<usize>;

/// A closure as the registers that carry it.
#[repr(C)]
union Packed<F> {
    work: ManuallyDrop<F>,
    registers: [Register; 4],
}

/// Runs `work` on a wiped piece of stack, and wipes the stack and the scratch registers after it.
///
/// It captures at most four words, by `move`, and returns at most two. They travel in registers, so
/// as a function's last step this is a jump, and the function has no frame to be stale.
#[inline(always)]
pub fn tidily<F: FnOnce() -> T, T>(work: F) -> T {
    between_wipes::<SLOW_PATH_FRAMES, F, T>(work)
}

/// The same for work that handles no object, but may be stopped: it needs no wipe afterwards.
#[inline(always)]
pub fn on_wiped_stack<F: FnOnce() -> T, T>(work: F) -> T {
    between_wipes::<0, F, T>(work)
}

#[inline(always)]
fn between_wipes<const AFTER: usize, F: FnOnce() -> T, T>(work: F) -> T {
    extern "C" fn call<F: FnOnce() -> T, T>(
        a: Register,
        b: Register,
        c: Register,
        d: Register,
    ) -> T {
        // SAFETY: these are the registers that are packed below, and this is called once.
        ManuallyDrop::into_inner(unsafe { Packed::<F> { registers: [a, b, c, d] }.work })()
    }
    const { assert!(size_of::<F>() <= size_of::<[Register; 4]>()) };
    const { assert!(size_of::<T>() <= size_of::<[Register; 2]>()) };
    let mut packed = Packed { registers: [Register::new(0); 4] };
    packed.work = ManuallyDrop::new(work);
    // SAFETY: any bytes will do for a `Register`.
    let [a, b, c, d] = unsafe { packed.registers };
    wipe_and_call::<AFTER, T>(a, b, c, d, call::<F, T>)
}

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

/// A function may align its frame by pushing any register, so those that carry nothing are zeroed.
#[unsafe(naked)]
extern "C" fn wipe_and_call<const AFTER: usize, T>(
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
extern "C" fn wipe_below(bytes: usize) {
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

/// Keeps what `work` handles out of the caller's frame and saved registers.
#[inline(never)]
pub fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Comes between other calls and one that may collect, or wait for a collection.
#[inline(always)]
pub fn wipe_shallow() {
    wipe_below(WAITING_FRAMES);
}

/// Follows a collection, or other work that has had objects in deep frames and vector registers.
#[inline(always)]
pub fn wipe_deep(has_room_for_deepest: bool) {
    wipe_vector_registers();
    wipe_below(if has_room_for_deepest { DEEPEST_FRAMES } else { COLLECTION_FRAMES });
}

/// `memcpy` uses those that a program may never touch again, and a stop would find them there.
fn wipe_vector_registers() {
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
