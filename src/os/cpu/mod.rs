//! The processor. Each one has a folder, and this file names all that a folder must provide.
//!
//! | file | what it has |
//! |---|---|
//! | `mod.rs` | thread-locals, registers, floating-point state, and single instructions |
//! | `frame.rs` | what the kernel saves of a thread that takes a signal |
//! | `vector.rs` | ruling out many words or bytes at once |
//! | `wipe.rs` | zeroing dead stack and scratch registers (TIDY) |
//! | `inline.h` | its part of `pinfold.h` |

#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod arch;

pub(super) use arch::{
    ADDRESS_BITS, ask_valgrind, claim, dwarf,
    frame::{Context, RED_ZONE},
    own_word,
    vector::Bytes,
    wipe::{SLOW_PATH_FRAMES, wipe_and_call, wipe_below, wipe_vector_registers},
};
pub(crate) use arch::{ask_offset_of, jump_to, load_address_of, load_offset_of};
pub use arch::{
    is_below, prefetch, prefetch_far, prefetch_to_write, thread_pointer, wipe::choose_instructions,
};

use super::{Addr, Slot, WORD, Words};
use std::arch::asm;

/// What fits in one register, initialised or not.
pub(super) type Register = std::mem::MaybeUninit<usize>;
/// The bytes that [`each_in_range`] rules out together.
const GROUP: usize = 16 * WORD;

/// Makes the compiler hold `addr` itself in a register here, and not the parts that it is made of.
/// No memory access moves across.
#[inline(always)]
pub fn materialize(addr: Addr) -> Addr {
    let mut word = addr.0;
    // SAFETY: no instruction is emitted.
    unsafe { asm!("/* {} */", inout(reg) word, options(nostack, preserves_flags)) };
    Addr(word)
}

/// The same address, of which the compiler does not know that it is.
#[inline(always)]
pub fn opaque(addr: Addr) -> Addr {
    let mut word = addr.0;
    // SAFETY: no instruction is emitted.
    unsafe { asm!("/* {} */", inout(reg) word, options(pure, nomem, nostack, preserves_flags)) };
    Addr(word)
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
    unsafe { arch::spill((&raw mut state).cast(), call::<F, T>) };
    state.1.expect("the call has returned")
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
            std::arch::naked_asm!($crate::os::cpu::jump_to!(), sym $target)
        }
    )*};
}

/// Lets the library's C call the Rust function `$target` as `$name`, without exporting it.
macro_rules! offer_to_c {
    ($($name:ident => $target:path),* $(,)?) => {$(
        std::arch::global_asm!(
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            ".p2align 2",
            concat!(stringify!($name), ":"),
            $crate::os::cpu::jump_to!(),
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
    let (vectors, mut from) = (arch::vector::can_skip(), words.start());
    let on_valgrind = super::valgrind::is_running();
    while from < words.end() {
        if vectors {
            // SAFETY: the processor has the instructions.
            from = unsafe { arch::vector::skip(from, words.end(), mask, start, size) };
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

/// The room that [`sift`] needs beyond the words that it is given.
pub const SIFT_SLACK: usize = 4;

/// Puts into `out` the offset from `start` of each word of `pieces` for which that, under `mask`,
/// is less than `size`, and returns how many there are. No branch depends on a word.
#[inline]
pub fn sift(pieces: &[Words], mask: usize, start: Addr, size: usize, out: &mut [usize]) -> usize {
    let words = pieces.iter().map(|piece| piece.bytes() / WORD).sum::<usize>();
    assert!(words + SIFT_SLACK <= out.len());
    // SAFETY: there is room for every word and the slack.
    let quickly = unsafe { arch::vector::sift(pieces, mask, start, size, out.as_mut_ptr()) };
    quickly.unwrap_or_else(|| {
        pieces.iter().flat_map(|piece| piece.slots()).fold(0, |count, slot| {
            out[count] = Addr(slot.load() & mask) - start;
            count + usize::from(out[count] < size)
        })
    })
}

/// While it lives, arithmetic on floats rounds as usual and never traps, whatever the program has
/// asked for. The program's own settings and flags are back afterwards (GUEST).
pub struct OwnFloats(arch::Floats);

impl OwnFloats {
    /// The work is a call of its own, so that the compiler moves none of it out.
    pub fn during<T>(work: impl FnOnce() -> T) -> T {
        let _before = OwnFloats(arch::Floats::make_usual());
        super::stale::in_own_frame(work)
    }
}

impl Drop for OwnFloats {
    fn drop(&mut self) {
        // SAFETY: it is the state that the caller came with, and no float is used until it is back.
        unsafe { self.0.restore() };
    }
}

#[cfg(test)]
mod sifting {
    use super::*;
    use crate::os::meta::mix;

    #[test]
    fn finds_what_a_plain_loop_does() {
        let (start, size, mask) = (Addr(1 << 40), 1 << 20, usize::MAX >> 16);
        let near = [start.0 - 1, start.0, start.0 + size - 1, start.0 + size, 0, start.0 | !mask];
        for seed in 0..500 {
            let random = |index: usize| mix((seed << 8 | index) as u64) as usize;
            let words: Vec<_> = (0..random(0) % 70).map(|at| near[random(at + 1) % 6]).collect();
            // SAFETY: the words outlive the pieces.
            let all = unsafe { Words::new(Addr::of(words.as_ptr()), size_of_val(&words[..])) };
            let pieces: Vec<_> = all.pieces((1 + random(99) % 9) * WORD).collect();
            let mut out = vec![0; words.len() + SIFT_SLACK];
            let count = sift(&pieces, mask, start, size, &mut out);
            let offsets = words.iter().map(|word| Addr(word & mask) - start);
            assert!(offsets.filter(|&offset| offset < size).eq(out[..count].iter().copied()));
        }
    }
}
