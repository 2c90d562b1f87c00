//! One malloc for the whole process, also for code that looks in the C library first.
//!
//! A plug-in that is opened with `RTLD_DEEPBIND` does, with all that it depends on, and so does
//! `dlsym` on a handle. Preloading means nothing to them. So the C library's own table of symbols
//! is made to lead here. That needs no wrapper around `dlopen`, whose search depends on its caller,
//! and it is in time for constructors: the loader calls `malloc` before it binds a plug-in.
//!
//! The wrappers of src/os/wrappers/ are put there too. A thread that such a plug-in starts may hold
//! blocks, so it has to be known, and must not block the stop signal.

use crate::os::Addr;
use crate::os::cpu::offer_to_c;
use crate::os::loader::{self, Module};
use crate::os::meta::List;
use crate::os::print::say;
use std::ffi::{CStr, c_char};
use std::sync::OnceLock;

type Functions = List<(&'static CStr, Addr)>;

const C_LIBRARY: &CStr = crate::os::clib::DEEPLY_BOUND;

/// The C library's functions behind the wrappers, which `dlsym` no longer finds.
static DISPLACED: OnceLock<&[(&CStr, Addr)]> = OnceLock::new();

offer_to_c! { pinfold_displaced => displaced }

/// # Safety
/// `name` is a C string.
unsafe extern "C" fn displaced(name: *const c_char) -> Addr {
    // SAFETY: the caller's promise.
    let name = unsafe { CStr::from_ptr(name) };
    let found = DISPLACED.get().and_then(|all| all.iter().find(|function| function.0 == name));
    found.map_or(Addr::NULL, |function| function.1)
}

fn with_library<T>(soname: &CStr, mut ask: impl FnMut(&Module) -> T) -> Option<T> {
    loader::find(|module| (module.soname() == Some(soname)).then(|| ask(module)))
}

/// The wrappers that lead straight to the C library. Where another module wraps the same function,
/// it may look for the C library's at any time, and ours would then call it again.
fn sole_wrappers() -> Functions {
    let (mut wrappers, here) = (Functions::default(), Addr(sole_wrappers as *const () as usize));
    let own = loader::with_module_at(here, |module| module.exports()).flatten();
    let is_interface =
        |name: &CStr| name.to_bytes().get(..3).is_some_and(|it| it.eq_ignore_ascii_case(b"gc_"));
    wrappers.extend(own.iter().flat_map(|own| own.functions()).filter(|it| !is_interface(it.0)));
    loader::find(|module| {
        let (exports, is_libc) = (module.exports()?, module.soname() == Some(C_LIBRARY));
        if !module.range().contains(&here) {
            wrappers.retain(|&(name, _)| exports.function(name).is_some() == is_libc);
        }
        None::<()>
    });
    wrappers
}

/// Calls no `malloc`.
pub fn redirect_the_c_library() {
    let shim = with_library(c"libpinfold_malloc.so", |shim| shim.exports()).flatten();
    let libc = with_library(C_LIBRARY, |libc| libc.exports()).flatten();
    let Some((shim, libc)) = shim.zip(libc) else { return };
    let mut functions = sole_wrappers();
    let originals = functions.iter().filter_map(|&(name, _)| Some((name, libc.function(name)?)));
    if DISPLACED.set(originals.collect::<Functions>().leak()).is_err() {
        return;
    }
    functions.extend(shim.functions());
    // SAFETY: each stands in for the function of its name, and the library was there at the start.
    let outcome = with_library(C_LIBRARY, |libc| unsafe { libc.redirect(&functions) });
    if let Some(Err(error)) = outcome {
        say!(
            "cannot change the C library's table of symbols ({}); \
             a plug-in that is opened with RTLD_DEEPBIND will have another malloc, and may crash",
            error.kind()
        );
    }
}
