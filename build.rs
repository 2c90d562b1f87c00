//! Compiles the few lines of C that stable Rust cannot express, sets the shared library's link
//! options, and builds the two thin libraries that `pinfold run` preloads beside it, for which
//! Cargo has no further library targets.

use std::ffi::OsStr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

const SONAME: &str = concat!("libpinfold.so.", env!("CARGO_PKG_VERSION_MAJOR"));
const C_SOURCES: &[&str] = &[
    "src/os/wrappers/identity.c",
    "src/os/wrappers/real.c",
    "src/os/wrappers/signals.c",
    "src/os/wrappers/stand_ins.c",
    "src/os/wrappers/threads.c",
    "src/os/sanitizers.c",
    "src/api/boehm/printf.c",
];
const MALLOC_SOURCE: &str = "src/malloc/shim.c";
const MALLOC_LIBRARY: &str = "libpinfold_malloc.so";
const ALIAS_SOURCE: &str = "src/libgc/alias.c";
/// Without "lib" in front, ldconfig never makes it the system's libgc.so.1.
const ALIAS_LIBRARY: &str = "as-libgc.so";
/// What `-lgccpp` gives a program that is built for Boehm's interface.
const NEW_SOURCE: &str = "src/libgc/new.c";
const NEW_LIBRARY: &str = "libgccpp.a";

fn main() -> io::Result<()> {
    let own_wrappers = match env::var("CARGO_CFG_TARGET_ENV").as_deref() {
        Ok("gnu") => "src/os/clib/glibc/wrappers.c",
        Ok("musl") => "src/os/clib/musl/wrappers.c",
        _ => return Err(io::Error::other("pinfold needs Linux with glibc or musl")),
    };
    let others = [own_wrappers, MALLOC_SOURCE, ALIAS_SOURCE, "src/os/wrappers/real.h"];
    for input in C_SOURCES.iter().chain(&others) {
        println!("cargo::rerun-if-changed={input}");
    }
    cc::Build::new()
        .files(C_SOURCES)
        .file(own_wrappers)
        .flag("-fvisibility=hidden")
        .warnings_into_errors(true)
        .compile("pinfold_c");
    // Signal handlers, helper threads and thread destructors outlive any dlclose.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // Cargo hands cdylib arguments on to the packages that depend on this one, whose own shared
    // libraries must not take our name.
    println!("cargo::rustc-link-arg=-Wl,-soname,{SONAME}");

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let (malloc_library, alias_library) = (out.join(MALLOC_LIBRARY), out.join(ALIAS_LIBRARY));
    thin_library(&malloc_library, MALLOC_LIBRARY, &["-fno-builtin", MALLOC_SOURCE])?;
    // These come after the user's CFLAGS, and keep the wrapper's last call a jump.
    let alias = ["-O2", "-foptimize-sibling-calls", ALIAS_SOURCE, "-ldl"];
    thin_library(&alias_library, "libgc.so.1", &alias)?;
    println!("cargo::rerun-if-changed={NEW_SOURCE}");
    cc::Build::new()
        .file(NEW_SOURCE)
        .flag("-fexceptions")
        .cargo_metadata(false)
        .compile(NEW_LIBRARY);
    println!("cargo::rustc-check-cfg=cfg(carries_libraries)");
    // OUT_DIR is PROFILE/build/PACKAGE/out, and the library is linked in PROFILE/deps. Cargo does
    // not promise that, and where it is not so the build still succeeds, without these.
    if let Some(profile) = out.ancestors().nth(3).filter(|profile| profile.join("deps").is_dir()) {
        replace(&profile.join(SONAME), |path| symlink("libpinfold.so", path))?;
        replace(&profile.join(MALLOC_LIBRARY), |path| fs::copy(&malloc_library, path).map(drop))?;
        replace(&profile.join(ALIAS_LIBRARY), |path| fs::copy(&alias_library, path).map(drop))?;
        replace(&profile.join(NEW_LIBRARY), |path| {
            fs::copy(out.join(NEW_LIBRARY), path).map(drop)
        })?;
        println!("cargo::rustc-cfg=carries_libraries");
        name_for_assembler("BUILT_LIBRARY", &profile.join("deps/libpinfold.so"));
        name_for_assembler("BUILT_MALLOC_LIBRARY", &malloc_library);
        name_for_assembler("BUILT_ALIAS_LIBRARY", &alias_library);
    }
    Ok(())
}

/// Builds a library that depends on libpinfold.so. That does not exist yet, so an empty library
/// with its soname stands in for it.
fn thin_library(output: &Path, soname: &str, source: &[&str]) -> io::Result<()> {
    let stand_in = output.with_file_name("stand-in.so");
    shared_library(&stand_in, SONAME, &["-xc".as_ref(), "/dev/null".as_ref()])?;
    let linking = ["-Wl,-rpath,$ORIGIN,--no-as-needed".as_ref(), stand_in.as_os_str()];
    let arguments: Vec<&OsStr> = source.iter().map(OsStr::new).chain(linking).collect();
    shared_library(output, soname, &arguments)
}

fn shared_library(output: &Path, soname: &str, arguments: &[&OsStr]) -> io::Result<()> {
    let mut compiler = cc::Build::new().opt_level(2).get_compiler().to_command();
    // musl-gcc leaves out the index of the unwind tables, unless it is asked.
    compiler.arg("-Wl,--eh-frame-hdr");
    compiler.args(["-shared", &format!("-Wl,-soname,{soname}"), "-o"]).arg(output).args(arguments);
    match compiler.status()?.success() {
        true => Ok(()),
        false => Err(io::Error::other(format!("{compiler:?} failed"))),
    }
}

/// Unlinks first, because a running program may have the old file mapped.
fn replace(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let _ = fs::remove_file(path);
    create(path)
}

/// Sets `variable` to `path` as it goes between quotes in an `asm!` template.
fn name_for_assembler(variable: &str, path: &Path) {
    let bytes = path.as_os_str().as_encoded_bytes();
    let octal: String = bytes.iter().map(|byte| format!("\\{byte:03o}")).collect();
    println!("cargo::rustc-env={variable}={octal}");
}
