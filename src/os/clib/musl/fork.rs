//! Doing without the locks that musl's `fork` takes.
//!
//! It takes the loader's, and the one for starting threads, and then waits for others, whose holder
//! may need a collection. So from before the first until after the last, the library starts no
//! thread, and reads the list of modules as a debugger would.

use crate::os::loader;
use crate::os::print::fatal;
use crate::os::sync::{Backoff, Counter, Relaxed};
use crate::os::{Addr, memory};
use libc::{Elf64_Ehdr, Elf64_Phdr, dl_phdr_info};
use std::ffi::{c_char, c_void};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

/// The threads that are in [`unless_forking`], and this flag. musl runs one `fork` at a time.
static USERS: AtomicU32 = AtomicU32::new(0);
const FORKING: u32 = 1 << 31;
/// The loader's [`Debug`]; zero in a static program, whose list has no lock.
static DEBUG: AtomicUsize = AtomicUsize::new(0);

/// `struct link_map` of `<link.h>`.
#[repr(C)]
pub(super) struct Link {
    base: usize,
    name: *const c_char,
    dynamic: usize,
    pub next: *const Link,
}

/// `struct r_debug` of `<link.h>`.
#[repr(C)]
struct Debug {
    version: i32,
    first: *const Link,
    breakpoint: usize,
    /// Not zero while a `dlopen` is adding to the list.
    state: i32,
}

/// Runs `work` unless a `fork` is under way. It may take those locks, and needs no collection.
pub fn unless_forking<T>(work: impl FnOnce() -> T) -> Option<T> {
    let join = |users| (users & FORKING == 0).then_some(users + 1);
    USERS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, join).ok()?;
    let result = work();
    USERS.sub(1);
    Some(result)
}

pub fn before_fork() {
    if DEBUG.get() == 0 {
        // SAFETY: the variable points at the structure from the start.
        let debug = loader::symbol(c"_dl_debug_addr").map(|it| unsafe { *it.ptr::<usize>() });
        DEBUG.set(debug.unwrap_or(0));
    }
    let mut backoff = Backoff::default();
    USERS.fetch_or(FORKING, Ordering::Relaxed);
    while USERS.get() != FORKING {
        backoff.pause();
    }
}

pub fn after_fork_in_parent() {
    USERS.swap(0, Ordering::Relaxed);
}

pub use after_fork_in_parent as after_fork_in_child;

pub fn each_module(mut visit: impl FnMut(&dl_phdr_info) -> bool) {
    if unless_forking(|| loader::ask_for_modules(&mut visit)).is_none() {
        match DEBUG.get() {
            0 => loader::ask_for_modules(visit),
            // SAFETY: it came from the loader.
            debug => unsafe { walk(Addr(debug).ptr(), visit) },
        }
    }
}

/// Gives what `dl_iterate_phdr` would, which takes no lock for the executable.
///
/// # Safety
/// `debug` is the loader's.
unsafe fn walk(debug: *const Debug, mut visit: impl FnMut(&dl_phdr_info) -> bool) {
    unsafe extern "C" {
        fn __tls_get_addr(module_and_offset: &[usize; 2]) -> *mut c_void;
    }
    let mut executable = None;
    loader::ask_for_modules(|first| executable.replace(*first).is_some());
    let mut info = executable.expect("every process has an executable");
    // SAFETY: the caller's promise. A module that has been loaded stays, with its link.
    unsafe {
        let (mut link, mut with_locals) = ((*debug).first, info.dlpi_tls_modid);
        while visit(&info) {
            link = settled_next(debug, link);
            let Some(module) = link.as_ref() else { return };
            let headers = headers_of(module);
            (info.dlpi_addr, info.dlpi_name) = (module.base as u64, module.name);
            (info.dlpi_phdr, info.dlpi_phnum) = (headers.as_ptr(), headers.len() as u16);
            (info.dlpi_tls_modid, info.dlpi_tls_data) = (0, std::ptr::null_mut());
            // They are numbered in the order of the list.
            if headers.iter().any(|it| it.p_type == libc::PT_TLS && it.p_memsz != 0) {
                with_locals += 1;
                info.dlpi_tls_modid = with_locals;
                info.dlpi_tls_data = __tls_get_addr(&[with_locals, 0]);
            }
        }
    }
}

/// A `dlopen` that fails takes back the links that it has added, so one is waited out.
///
/// # Safety
/// Both are the loader's, and the link's module has been loaded.
unsafe fn settled_next(debug: *const Debug, link: *const Link) -> *const Link {
    let mut backoff = Backoff::default();
    // SAFETY: the caller's promise.
    unsafe {
        let next = || (&raw const (*link).next).read_volatile();
        loop {
            let seen = next();
            if seen.is_null() || (&raw const (*debug).state).read_volatile() == 0 && next() == seen
            {
                return seen;
            }
            backoff.pause();
        }
    }
}

/// The file's first page lies at the module's base, unless it was linked for another address.
fn headers_of(module: &Link) -> &'static [Elf64_Phdr] {
    let page = memory::page_size();
    let mut pages = (module.base..module.dynamic).step_by(page).map(Addr);
    let is_its_own = |it: &Elf64_Phdr| {
        it.p_type == libc::PT_DYNAMIC && module.base + it.p_vaddr as usize == module.dynamic
    };
    let found = pages.find_map(|start| {
        // SAFETY: each part is first found to be readable, and no module is unmapped.
        unsafe {
            let file =
                memory::can_read(start, start + page).then(|| &*start.ptr::<Elf64_Ehdr>())?;
            let first =
                file.e_ident.starts_with(b"\x7fELF").then(|| start + file.e_phoff as usize)?;
            let count = usize::from(file.e_phnum);
            let all = memory::can_read(first, first + count * size_of::<Elf64_Phdr>())
                .then(|| std::slice::from_raw_parts(first.ptr::<Elf64_Phdr>(), count))?;
            all.iter().any(is_its_own).then_some(all)
        }
    });
    found.unwrap_or_else(|| {
        fatal!("the headers of the library at {:#x} are not mapped", module.base)
    })
}
