//! The loader's modules, their globals and symbols, and the lock under which they come and go.

mod exports;
mod fork;
mod linkage;
mod locals;

pub use exports::{find, function, with_module_at};
pub use fork::{after_fork_in_child, before_fork};
pub use linkage::is_linked;
pub use locals::{
    Locals, adjust_thread_count, forget_doubts, id_word, learn_thread_layout, own_static_locals,
};

use super::sync::Relaxed;
use super::{Addr, Words, dtv};
use std::ffi::{CStr, c_void};

/// One loaded executable or library.
pub struct Module<'a>(&'a libc::dl_phdr_info);

impl Module<'_> {
    /// Its path; empty for the executable.
    pub fn name(&self) -> &CStr {
        // SAFETY: the loader's name is null or a C string.
        unsafe { self.0.dlpi_name.as_ref().map_or(c"", |name| CStr::from_ptr(name)) }
    }

    fn headers(&self, kind: u32) -> impl Iterator<Item = &libc::Elf64_Phdr> {
        // SAFETY: the loader gives this many headers.
        let all = unsafe { std::slice::from_raw_parts(self.0.dlpi_phdr, self.0.dlpi_phnum.into()) };
        all.iter().filter(move |header| header.p_type == kind)
    }

    fn extent(&self, header: &libc::Elf64_Phdr) -> (Addr, Addr) {
        let start = Addr(self.0.dlpi_addr as usize) + header.p_vaddr as usize;
        (start, start + header.p_memsz as usize)
    }

    /// Its writable data, less what is read-only after relocation.
    pub fn globals(&self) -> impl Iterator<Item = Words> {
        let fixed = self.headers(libc::PT_GNU_RELRO).next().map(|header| self.extent(header));
        let (fixed_start, fixed_end) = fixed.unwrap_or_default();
        let writable = self.headers(libc::PT_LOAD).filter(|load| load.p_flags & libc::PF_W != 0);
        writable
            .map(|header| self.extent(header))
            // SAFETY: a module is unmapped only under the lock that the caller's visit holds.
            .map(|(start, end)| unsafe { Words::between(start, end) })
            .flat_map(move |words| words.around(fixed_start, fixed_end))
            .filter(|words| !words.is_empty())
    }

    /// Its index in each thread's table of thread-local blocks, and the size of its block.
    pub fn locals(&self) -> Option<(usize, usize)> {
        let size = self.headers(libc::PT_TLS).next()?.p_memsz as usize;
        (self.0.dlpi_tls_modid != 0).then_some((self.0.dlpi_tls_modid, size))
    }
}

fn iterate<F: FnMut(Module) -> bool>(mut visit: F) {
    /// # Safety
    /// `info` is the loader's, and `visit` points at an `F`.
    unsafe extern "C" fn each<F: FnMut(Module) -> bool>(
        info: *mut libc::dl_phdr_info,
        _size: usize,
        visit: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader passes a valid `info`, and `iterate` passes its closure.
        let (info, visit) = unsafe { (&*info, &mut *visit.cast::<F>()) };
        let is_gone = !info.dlpi_name.is_null() && info.dlpi_name.addr() == fork::HALF_CLOSED.get();
        i32::from(!is_gone && !visit(Module(info)))
    }
    // SAFETY: `each` matches the closure, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(each::<F>), (&raw mut visit).cast()) };
}

/// Proof that the calling thread holds the lock under which modules come and go. Taken before the
/// world is stopped, it cannot be in the hands of a stopped thread.
pub struct Loader(());

impl Loader {
    /// Runs `work` under the lock, which `dl_iterate_phdr` holds and may take again.
    pub fn lock<T>(work: impl FnOnce(&Loader) -> T) -> T {
        let (mut work, mut result) = (Some(work), None);
        iterate(|first| {
            dtv::MODULES_EVER.set(first.0.dlpi_adds as usize);
            result = work.take().map(|work| work(&Loader(())));
            false
        });
        result.expect("every process has an executable")
    }

    pub fn modules(&self, mut visit: impl FnMut(Module)) {
        iterate(|module| {
            visit(module);
            true
        });
    }
}

/// The address of a global symbol, if the process has it. May call `malloc`.
pub fn symbol(name: &CStr) -> Option<Addr> {
    // SAFETY: `name` is a C string. A failure's message is not left for the program to find.
    unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        if found.is_null() {
            libc::dlerror();
        }
        (!found.is_null()).then(|| Addr::of(found))
    }
}
