//! Compiles the few lines of C that stable Rust cannot express, and sets the shared library's
//! link options.

fn main() {
    println!("cargo::rerun-if-changed=src/os/interpose.c");
    cc::Build::new()
        .file("src/os/interpose.c")
        .flag("-fvisibility=hidden")
        .warnings_into_errors(true)
        .compile("pinfold_interpose");
    // Signal handlers, helper threads and thread destructors outlive any dlclose.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
