//! musl. It describes none of its structures, so it always gets the public way.

mod fork;

pub use fork::{
    after_fork_in_child, after_fork_in_parent, before_fork, each_module, unless_forking,
};

use super::Private;
use crate::os::loader::{self, Module, iterate};
use crate::os::meta::List;
use crate::os::{Addr, WORD, locals};
use fork::Link;
use std::ffi::{CStr, c_char, c_void};

pub const ATTRIBUTES_NEED_MALLOC: bool = false;
pub const KEYS: usize = 128;
/// It refuses to load a module later that wants a fixed place for its thread-locals.
pub const SPARE_ROOM: usize = 0;
pub const FREES_TABLES: bool = false;
pub const CANCEL_SIGNAL: i32 = 33;
pub const FORK_BLOCKS_SIGNALS: bool = true;
/// A timer has one thread for all its calls.
pub const RECYCLES_THREADS: bool = true;
pub const DEEPLY_BOUND: &CStr = c"";

/// In a thread that starts after a `dlopen`, that module's thread-locals look as if they were fixed.
/// So the layout is learnt as early as can be.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static LEARN_FIRST: extern "C" fn() = {
    extern "C" fn learn() {
        locals::learn();
    }
    learn
};

pub fn check_link() {}

pub fn private() -> Option<Private> {
    None
}

/// The kernel puts these random bytes above the arrays of arguments and of the environment.
pub fn initial_stack_top() -> Addr {
    // SAFETY: no preconditions.
    Addr(unsafe { libc::getauxval(libc::AT_RANDOM) } as usize).align_down(WORD)
}

/// `environ` is set before any other code runs, so it is null only once it has been cleared.
pub fn initial_environment() -> *const *const c_char {
    std::ptr::null()
}

pub fn is_listed(_: &Module) -> bool {
    true
}

/// A copy of the list. `dl_iterate_phdr` waits for any `dlopen` between two modules, and holds no
/// lock that would keep one from beginning. But no module is ever unloaded.
pub struct Listing(List<libc::dl_phdr_info>);

impl Listing {
    pub fn during<T>(work: impl FnOnce(Listing) -> T) -> T {
        let mut listing = Listing(List::new());
        listing.renew();
        work(listing)
    }

    pub fn modules(&self, mut visit: impl FnMut(Module) -> bool) {
        let mut all = self.0.iter().enumerate();
        all.all(|(index, info)| visit(Module { info, is_executable: index == 0 }));
    }

    /// Whether it has every module whose code may have run. Takes no lock.
    pub fn is_complete(&self) -> bool {
        // The count also rises when a module is opened again.
        loader::loads() == self.0[0].dlpi_adds || self.has_the_last()
    }

    fn has_the_last(&self) -> bool {
        const RTLD_DI_LINKMAP: i32 = 2;
        unsafe extern "C" {
            fn dlinfo(module: *mut c_void, request: i32, link: &mut *const Link) -> i32;
        }
        let mut link: *const Link = std::ptr::null();
        // SAFETY: neither call takes a lock for the executable. Only the links of listed modules
        // are followed, and those are never freed.
        unsafe {
            let executable = libc::dlopen(std::ptr::null(), libc::RTLD_LAZY);
            dlinfo(executable, RTLD_DI_LINKMAP, &mut link);
            self.0.iter().fold(link, |link, _| (*link).next).is_null()
        }
    }

    pub fn renew(&mut self) {
        self.0.clear();
        iterate(|module| {
            self.0.push(*module.info);
            true
        });
    }
}
