//! Registers and the few instructions that Rust does not choose by itself.

use super::{Addr, Slot, WORD, Words};
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
use std::arch::{asm, naked_asm};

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

/// For a line that is not needed yet, and so should not displace any in the nearest cache.
#[inline(always)]
pub fn prefetch_far(addr: Addr) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(addr.ptr()) }
}

/// Makes the compiler hold `addr` itself in a register here, and not the parts that it is made of.
/// No memory access moves across.
#[inline(always)]
pub fn materialize(addr: Addr) -> Addr {
    let mut word = addr.0;
    // SAFETY: no instruction is emitted.
    unsafe { asm!("/* {} */", inout(reg) word, options(nostack, preserves_flags)) };
    Addr(word)
}

/// Whether `value` is below what `bound` holds now. Rust would spend an instruction on the load.
#[inline(always)]
pub fn is_below(value: usize, bound: &std::sync::atomic::AtomicUsize) -> bool {
    // SAFETY: it only reads the word, which an aligned access does at once.
    unsafe {
        asm!(
            "cmp {}, [{}]", "jae {}", in(reg) value, in(reg) bound, label { return false },
            options(nostack, readonly),
        )
    };
    true
}

/// Copies an object, which has at least two words, without a call if it is small.
#[inline(always)]
pub fn copy_object(from: Words, to: Words) {
    /// Copies `N` bytes from each end, which covers any size from `N` to `2 * N`.
    ///
    /// # Safety
    /// Both addresses have `size >= N` bytes, which do not overlap.
    #[inline(always)]
    unsafe fn ends<const N: usize>(from: *const u8, to: *mut u8, size: usize) {
        // SAFETY: the caller gives `size >= N` bytes at both addresses.
        unsafe {
            to.copy_from_nonoverlapping(from, N);
            to.add(size - N).copy_from_nonoverlapping(from.add(size - N), N);
        }
    }
    let size = from.bytes();
    debug_assert!(size >= 16 && to.bytes() >= size);
    let (from, to) = (from.start().ptr::<u8>(), to.start().ptr::<u8>());
    // SAFETY: both ranges are mapped, distinct, and of at least `size` bytes.
    unsafe {
        match size {
            ..=32 => ends::<16>(from, to, size),
            33..=64 => ends::<32>(from, to, size),
            65..=128 => ends::<64>(from, to, size),
            _ => to.copy_from_nonoverlapping(from, size),
        }
    }
}

/// Zeroes one or more whole 16 bytes, without a call if they are few.
#[inline(always)]
pub fn zero_granules(words: Words) {
    let (start, end) = (words.start(), words.end());
    // SAFETY: each piece lies inside the range.
    let ends = |bytes| unsafe { [start, end - bytes].map(|at| Words::new(at, bytes).fill(0)) };
    match words.bytes() {
        ..=32 => _ = ends(16),
        33..=64 => _ = ends(32),
        65..=128 => _ = ends(64),
        _ => words.fill(0),
    }
}

/// Pushes the callee-saved registers, and calls `work` with the stack pointer below them. All that
/// the callers hold then lies above that address, and none of `work`'s own frames do.
/// (`setjmp` would not serve: it scrambles some of the registers.)
#[inline(always)]
pub fn with_registers_spilled<F: FnOnce(Addr) -> T, T>(work: F) -> T {
    extern "C" fn call<F: FnOnce(Addr) -> T, T>(state: *mut u8, sp: Addr) {
        // SAFETY: `state` is the pair below, which outlives the call.
        let (work, result) = unsafe { &mut *state.cast::<(Option<F>, Option<T>)>() };
        *result = work.take().map(|work| work(sp));
    }
    let mut state = (Some(work), None);
    // SAFETY: `call` gets the pair that it expects.
    unsafe { spill((&raw mut state).cast(), call::<F, T>) };
    state.1.expect("the call has returned")
}

/// # Safety
/// `call` may be called with `state`.
#[unsafe(naked)]
unsafe extern "C" fn spill(state: *mut u8, call: extern "C" fn(*mut u8, Addr)) {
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

/// Exports `$name` as a jump to the C function `$target`. A Rust library exports only what Rust
/// defines, and a jump leaves the arguments, variadic or not, and the unwinding to the C.
macro_rules! export_c {
    ($($name:ident => $target:ident),* $(,)?) => {$(
        /// # Safety
        /// As for the C function that it jumps to.
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name() {
            #[allow(clashing_extern_declarations, reason = "a jump needs no signature")]
            unsafe extern "C" { fn $target(); }
            std::arch::naked_asm!("jmp {}", sym $target)
        }
    )*};
}

/// Lets the library's C call the Rust function `$target` as `$name`, without exporting it.
macro_rules! offer_to_c {
    ($($name:ident => $target:path),* $(,)?) => {$(
        std::arch::global_asm!(
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": jmp {}"),
            sym $target,
        );
    )*};
}

pub(crate) use {export_c, offer_to_c};

/// Calls `visit` for each word that, under `mask`, lies less than `size` bytes after `start`.
/// Few root words do, so where the processor can, sixteen at a time are ruled out together.
#[inline]
pub fn each_in_range(
    words: Words,
    mask: usize,
    start: Addr,
    size: usize,
    mut visit: impl FnMut(Slot, Addr),
) {
    const GROUP: usize = 16 * WORD;
    /// Skips whole groups from `from` up to `end` that have no such word.
    #[target_feature(enable = "avx2")]
    fn skip(mut from: Addr, end: Addr, mask: usize, start: Addr, size: usize) -> Addr {
        use std::arch::x86_64::*;
        // There is only a signed comparison, so both sides are offset by half the range.
        let [mask, start, size] =
            [mask, start.0 ^ 1 << 63, size ^ 1 << 63].map(|word| _mm256_set1_epi64x(word as i64));
        while end - from >= GROUP {
            let mut any = _mm256_setzero_si256();
            for quarter in 0..4 {
                // SAFETY: the group lies within the caller's words.
                let four = unsafe { _mm256_loadu_si256(from.ptr::<__m256i>().add(quarter)) };
                let offsets = _mm256_sub_epi64(_mm256_and_si256(four, mask), start);
                any = _mm256_or_si256(any, _mm256_cmpgt_epi64(size, offsets));
            }
            if _mm256_testz_si256(any, any) == 0 {
                break;
            }
            from = from + GROUP;
        }
        from
    }
    let (vectors, mut from) = (is_x86_feature_detected!("avx2"), words.start());
    let on_valgrind = super::valgrind::is_running();
    while from < words.end() {
        if vectors {
            // SAFETY: the processor has the instructions.
            from = unsafe { skip(from, words.end(), mask, start, size) };
        }
        for slot in words.clip(from, from + GROUP).slots() {
            let addr = Addr(slot.load() & mask);
            if addr - start < size {
                visit(slot, if on_valgrind { super::valgrind::defined(addr) } else { addr });
            }
        }
        from = from + GROUP;
    }
}

/// While it lives, arithmetic on floats rounds as usual and never traps, whatever the program has
/// asked for. The program's own settings and flags are back afterwards (GUEST).
pub struct OwnFloats(u32);

impl OwnFloats {
    const USUAL: u32 = 0x1f80;

    /// The work is a call of its own, so that the compiler moves none of it out.
    pub fn during<T>(work: impl FnOnce() -> T) -> T {
        let mut before = OwnFloats(0);
        // SAFETY: it writes the one word, and sets the state that Rust's code assumes.
        unsafe {
            std::arch::asm!(
                "stmxcsr [{}]",
                "ldmxcsr [{}]",
                in(reg) &raw mut before.0,
                in(reg) &OwnFloats::USUAL,
                options(nostack),
            );
        }
        super::stale::in_own_frame(work)
    }
}

impl Drop for OwnFloats {
    fn drop(&mut self) {
        // SAFETY: it is the state that the caller came with, and no float is used until it is back.
        unsafe { std::arch::asm!("ldmxcsr [{}]", in(reg) &self.0, options(nostack)) };
    }
}
