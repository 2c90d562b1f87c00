//! The GNU C library.

mod fork;
mod private;

pub(in crate::os) use crate::os::loader::ask_for_modules as each_module;
pub use fork::{after_fork_in_child, after_fork_in_parent, before_fork, is_listed, unless_forking};
pub use private::private;

use crate::os::cpu::export_c;
use crate::os::loader::{self, Module, iterate};
use crate::os::print::fatal;
use crate::os::{Addr, thread};
use std::ffi::{CStr, c_char};
use std::ptr::null;

pub const ATTRIBUTES_NEED_MALLOC: bool = true;
pub const KEYS: usize = 1024;
/// 1,664 bytes, unless a tunable asks for more.
pub const SPARE_ROOM: usize = 4096;
pub const FREES_TABLES: bool = true;
pub const CANCEL_SIGNAL: i32 = 32;
pub const FORK_BLOCKS_SIGNALS: bool = false;
pub const RECYCLES_THREADS: bool = false;
pub const DEEPLY_BOUND: &CStr = c"libc.so.6";

/// Exports the C side's `__register_atfork`, which is weak as no item of Rust's can be. The linker
/// takes the names that Rust exports as patterns.
#[unsafe(export_name = "__register_atfor[k]")]
static EXPORT: u8 = 0;

export_c! {
    __ppoll_chk => pinfold_ppoll_chk,
    epoll_pwait2 => pinfold_epoll_pwait2,
    pthread_clockjoin_np => pinfold_pthread_clockjoin_np,
}

/// Before 2.34 `pthread_create` is in a library of its own, which a link may name first.
pub fn check_link() {
    let first = loader::find(|module| {
        let defines = module.exports()?.function(c"pthread_create");
        defines.map(|_| module.soname() == Some(c"libpthread.so.0"))
    });
    if first == Some(true) && thread::wrappers_are_in_the_way() {
        fatal!("new threads would not be scanned: link with -lpinfold before -lpthread")
    }
}

pub fn initial_stack_top() -> Addr {
    unsafe extern "C" {
        static __libc_stack_end: usize;
    }
    // SAFETY: it is set before any other code runs.
    Addr(unsafe { __libc_stack_end })
}

/// For when `environ` is null, as it is if `malloc` is called before the C library's constructor.
pub fn initial_environment() -> *const *const c_char {
    let (count, has_loader) = (initial_stack_top().ptr::<usize>(), inside_loader().is_some());
    // SAFETY: the loader's stack ends at the count of arguments. Then come the arguments, a null,
    // and the environment. With no loader the C library is ready from the start.
    if has_loader { unsafe { count.add(*count + 2).cast() } } else { null() }
}

/// An address in the loader, unless the program is static.
fn inside_loader() -> Option<Addr> {
    loader::function(c"__tls_get_addr")
}

/// `dl_iterate_phdr` holds the lock under which modules come and go, and may take it again.
pub struct Listing(());

impl Listing {
    /// Runs `work` under that lock, which so cannot be in the hands of a thread that it stops.
    pub fn during<T>(work: impl FnOnce(Listing) -> T) -> T {
        let (mut work, mut result) = (Some(work), None);
        iterate(|_| {
            result = work.take().map(|work| work(Listing(())));
            false
        });
        result.expect("every process has an executable")
    }

    pub fn modules(&self, visit: impl FnMut(Module) -> bool) {
        iterate(visit);
    }

    pub fn is_complete(&self) -> bool {
        true
    }

    pub fn renew(&mut self) {}
}
