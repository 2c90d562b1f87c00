//! The loader's modules, their globals and symbols, and the lock under which they come and go.

mod exports;
mod linkage;
mod names;

pub use exports::{find, function, with_module_at};
pub use linkage::is_linked;

use super::clib::{self, Listing};
use super::{Addr, Words};
use std::ffi::{CStr, c_void};

/// One loaded executable or library.
pub struct Module<'a> {
    pub(super) info: &'a libc::dl_phdr_info,
    pub(super) is_executable: bool,
}

/// What a module has of thread-locals.
pub struct ModuleLocals {
    /// Its index in each thread's table of blocks.
    pub index: usize,
    pub size: usize,
    pub alignment: usize,
    /// The calling thread's block, or null if the loader knows of none.
    pub own_block: Addr,
}

impl Module<'_> {
    /// Its path; empty for the executable.
    pub fn name(&self) -> &CStr {
        let name = Some(self.info.dlpi_name).filter(|name| !name.is_null() && !self.is_executable);
        // SAFETY: the loader's name is a C string.
        name.map_or(c"", |name| unsafe { CStr::from_ptr(name) })
    }

    fn headers(&self, kind: u32) -> impl Iterator<Item = &libc::Elf64_Phdr> {
        // SAFETY: the loader gives this many headers.
        let all =
            unsafe { std::slice::from_raw_parts(self.info.dlpi_phdr, self.info.dlpi_phnum.into()) };
        all.iter().filter(move |header| header.p_type == kind)
    }

    fn extent(&self, header: &libc::Elf64_Phdr) -> (Addr, Addr) {
        let start = Addr(self.info.dlpi_addr as usize) + header.p_vaddr as usize;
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

    /// Those of its globals that have a value in its file.
    #[allow(dead_code, reason = "not every C library needs it")]
    pub(super) fn initialised_globals(&self) -> impl Iterator<Item = Words> {
        self.globals().filter_map(|words| {
            let load = self.segment_at(words.start())?;
            Some(words.clip(words.start(), self.extent(load).0 + load.p_filesz as usize))
        })
    }

    pub fn locals(&self) -> Option<ModuleLocals> {
        let header = self.headers(libc::PT_TLS).next()?;
        (self.info.dlpi_tls_modid != 0).then_some(ModuleLocals {
            index: self.info.dlpi_tls_modid,
            size: header.p_memsz as usize,
            alignment: header.p_align as usize,
            own_block: Addr::of(self.info.dlpi_tls_data),
        })
    }
}

/// `dl_iterate_phdr`, for as long as `visit` says true.
pub(super) fn ask_for_modules<F: FnMut(&libc::dl_phdr_info) -> bool>(mut visit: F) {
    /// # Safety
    /// `info` is the loader's, and `visit` points at an `F`.
    unsafe extern "C" fn each<F: FnMut(&libc::dl_phdr_info) -> bool>(
        info: *mut libc::dl_phdr_info,
        _size: usize,
        visit: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader passes a valid `info`, and the closure that it was given.
        i32::from(!unsafe { (*visit.cast::<F>())(&*info) })
    }
    // SAFETY: `each` matches the closure, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(each::<F>), (&raw mut visit).cast()) };
}

/// Visits the modules for as long as `visit` says true. Takes a lock that a stopped thread may hold.
pub(super) fn iterate(mut visit: impl FnMut(Module) -> bool) {
    let mut is_first = true;
    clib::each_module(|info| {
        let module = Module { info, is_executable: std::mem::take(&mut is_first) };
        !clib::is_listed(&module) || visit(module)
    });
}

/// A count that rises before the code of a new module runs.
pub(super) fn loads() -> u64 {
    find(|first| Some(first.info.dlpi_adds)).unwrap_or(0)
}

/// The modules, in a form that can be read while other threads are stopped. None of them goes away.
pub struct Loader(Listing);

impl Loader {
    /// Comes before the world is stopped. The caller holds the collector's lock.
    pub fn lock<T>(work: impl FnOnce(&mut Loader) -> T) -> T {
        Listing::during(|listing| work(&mut Loader(listing)))
    }

    /// Calls `stop` until no module has been loaded between the listing and the stop. Dropping its
    /// result lets the world run.
    pub fn around<T>(&mut self, mut stop: impl FnMut() -> T) -> T {
        loop {
            let stopped = stop();
            if self.0.is_complete() {
                return stopped;
            }
            drop(stopped);
            self.0.renew();
        }
    }

    pub fn modules(&self, mut visit: impl FnMut(Module)) {
        self.0.modules(|module| {
            visit(module);
            true
        });
    }

    /// What [`loads`] gave before they were listed.
    pub(super) fn loads(&self) -> u64 {
        let mut loads = 0;
        self.0.modules(|first| {
            loads = first.info.dlpi_adds;
            false
        });
        loads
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
