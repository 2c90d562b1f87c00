//! The `malloc` of AddressSanitizer, ThreadSanitizer and their kin.
//!
//! A sanitizer also replaces `new`, `strdup` and more, and its blocks come to `free`. And it calls
//! `malloc` while it starts, when none of the functions that it wraps works yet. So a process that
//! has one keeps its allocator, even where the malloc library comes first in the search order.

use super::Addr;

/// The function `$name`, if some module of the process had it at the start. It needs no call.
macro_rules! weak {
    ($name:literal as $type:ty) => {{
        let address: usize;
        // SAFETY: reads a word that the loader has filled in, with zero or a function of this type.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                $crate::os::cpu::load_address_of!($name),
                out(reg) address, options(pure, nomem, nostack, preserves_flags),
            );
            std::mem::transmute::<usize, Option<$type>>(address)
        }
    }};
}

#[derive(Clone, Copy)]
pub struct Allocator {
    pub malloc: extern "C" fn(usize) -> Addr,
    pub calloc: extern "C" fn(usize, usize) -> Addr,
    pub memalign: extern "C" fn(usize, usize) -> Addr,
    pub realloc: extern "C" fn(Addr, usize) -> Addr,
    pub free: extern "C" fn(Addr),
    pub usable_size: extern "C" fn(Addr) -> usize,
}

#[inline(always)]
pub fn allocator() -> Option<Allocator> {
    Some(Allocator {
        malloc: weak!("__interceptor_malloc" as extern "C" fn(usize) -> Addr)?,
        calloc: weak!("__interceptor_calloc" as extern "C" fn(usize, usize) -> Addr)?,
        memalign: weak!("__interceptor_memalign" as extern "C" fn(usize, usize) -> Addr)?,
        realloc: weak!("__interceptor_realloc" as extern "C" fn(Addr, usize) -> Addr)?,
        free: weak!("__interceptor_free" as extern "C" fn(Addr))?,
        usable_size: weak!("__interceptor_malloc_usable_size" as extern "C" fn(Addr) -> usize)?,
    })
}
