//! What the kernel saves of a thread that takes a signal.

use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words};
use std::arch::x86_64::__cpuid_count;
use std::mem::offset_of;
use std::sync::atomic::AtomicU64;

/// A function may use this much below its stack pointer.
pub const RED_ZONE: usize = 128;
/// Where the kernel puts the signal's information: after a context with a mask of one word.
const INFO: usize = offset_of!(libc::ucontext_t, uc_sigmask) + WORD;
/// The context's last words before the mask are reserved.
const RESERVED: usize = 8 * WORD;
/// The vector registers are saved by `xsave`, in an area that is aligned to this.
const ALIGNMENT: usize = 64;
/// Offsets in the area: the end of the SSE registers, the kernel's [`Note`], the mask of the
/// components that are in use, and the first of the components that `cpuid` places.
const SSE_END: usize = 416;
const NOTE: usize = 464;
const IN_USE: usize = 512;
const COMPONENTS: usize = 576;
/// The component for protection keys, which the kernel may write though it is not in use.
const KEYS: u64 = 1 << 9;

/// The kernel's `_fpx_sw_bytes`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Note {
    magic: [u8; 4],
    /// With the word that marks the end.
    whole_size: u32,
    components: u64,
    size: u32,
}

/// The offsets of a component's start and end. A virtual machine takes long over `cpuid`.
fn place_of(component: usize) -> (usize, usize) {
    static PLACES: [AtomicU64; 64] = [const { AtomicU64::new(0) }; 64];
    if PLACES[component].get() == 0 {
        #[allow(unused_unsafe, reason = "newer compilers call it safe")]
        // SAFETY: a kernel that uses `xsave` has found this leaf.
        let leaf = unsafe { __cpuid_count(0xd, component as u32) };
        PLACES[component].set(u64::from(leaf.ebx) << 32 | u64::from(leaf.ebx + leaf.eax));
    }
    let place = PLACES[component].get();
    ((place >> 32) as usize, place as u32 as usize)
}

fn places(components: u64) -> impl Iterator<Item = (usize, usize)> {
    (2..u64::BITS - components.leading_zeros())
        .filter(move |component| components >> component & 1 != 0)
        .map(|component| place_of(component as usize))
}

#[derive(Clone, Copy)]
pub struct Context(*mut libc::ucontext_t);

impl Context {
    /// The instruction that makes a system call.
    pub const CALL: &[u8] = &[0x0f, 0x05];

    /// # Safety
    /// It is the kernel's, and the result is not kept beyond the handler's return.
    pub unsafe fn new(context: *mut libc::ucontext_t) -> Context {
        Context(context)
    }

    fn register(self, name: i32) -> usize {
        // SAFETY: the constructor's promise.
        unsafe { (*self.0).uc_mcontext.gregs[name as usize] as usize }
    }

    pub fn sp(self) -> Addr {
        Addr(self.register(libc::REG_RSP))
    }

    pub fn frame_pointer(self) -> Addr {
        Addr(self.register(libc::REG_RBP))
    }

    pub fn pc(self) -> Addr {
        Addr(self.register(libc::REG_RIP))
    }

    /// The registers that take a system call's number and its result.
    pub fn system_call(self) -> (i64, i64) {
        let both = self.register(libc::REG_RAX) as i64;
        (both, both)
    }

    /// Zeroes the gaps, if the frame is laid out as Linux does it. An emulator's or a sanitizer's
    /// is left as it is.
    pub fn wipe_gaps(self, info: Addr) {
        // SAFETY: the constructor's promise. The area's address follows the general registers.
        let area = unsafe { *(&raw const (*self.0).uc_mcontext.gregs).add(1).cast::<Addr>() };
        let context = Addr::of(self.0);
        let info_end = info + size_of::<libc::siginfo_t>();
        if info != context + INFO
            || area - info_end >= ALIGNMENT
            || !area.0.is_multiple_of(ALIGNMENT)
        {
            return;
        }
        // SAFETY: every such area has its first 512 bytes.
        let note = unsafe { *(area + NOTE).ptr::<Note>() };
        let last_end = || places(note.components).fold(COMPONENTS, |most, (_, end)| most.max(end));
        if note.magic != *b"SXPF" || last_end() != note.size as usize {
            return;
        }
        // SAFETY: each range below lies in the frame, and the kernel reads none of them back.
        let wipe = |start: Addr, end: Addr| unsafe {
            Words::between(start.align_up(WORD), end.max(start.align_up(WORD))).fill(0)
        };
        wipe(info - WORD - RESERVED, info - WORD);
        wipe(info_end, area);
        wipe(area + SSE_END, area + NOTE);
        // SAFETY: the note says that the area is an extended one.
        let written = note.components & (unsafe { *(area + IN_USE).ptr::<u64>() } | KEYS);
        // The components do not lie in the order of their numbers.
        let mut from = COMPONENTS;
        while let Some((start, end)) = places(written).filter(|&(start, _)| start >= from).min() {
            wipe(area + from, area + start);
            from = end;
        }
        wipe(area + from, area + note.size as usize);
        let (end, red_zone) = (area + note.whole_size as usize, self.sp() - RED_ZONE);
        if red_zone - end < ALIGNMENT {
            wipe(end, red_zone);
        }
    }
}
