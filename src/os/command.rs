//! What the `pinfold` command, which compiles this file, needs of the processor and the assembler.

/// How an executable's header names this processor, and the complaint about one that does not.
#[cfg(target_arch = "x86_64")]
pub const MACHINE: (u16, &str) =
    (libc::EM_X86_64, "is not an x86-64 program, so pinfold cannot be preloaded into it");
#[cfg(target_arch = "aarch64")]
pub const MACHINE: (u16, &str) =
    (libc::EM_AARCH64, "is not an aarch64 program, so pinfold cannot be preloaded into it");

/// Where Debian keeps this processor's libraries, below a prefix.
#[cfg(target_arch = "x86_64")]
pub const MULTIARCH: &str = "lib/x86_64-linux-gnu";
#[cfg(target_arch = "aarch64")]
pub const MULTIARCH: &str = "lib/aarch64-linux-gnu";

/// The bytes of the file that build.rs names in `$variable`. Cargo links the library before it
/// compiles the command; the assembler reads the file, so `cargo check` does not need it.
#[cfg(all(carries_libraries, not(test)))]
macro_rules! carry {
    ($variable:ident) => {{
        mod file {
            std::arch::global_asm!(
                ".pushsection .rodata.carried, \"a\"",
                ".p2align 3",
                concat!(".globl ", stringify!($variable)),
                concat!(stringify!($variable), ": .quad 3f - 2f"),
                concat!("2: .incbin \"", env!(stringify!($variable)), "\""),
                "3: .popsection",
            );
        }
        unsafe extern "C" {
            static $variable: usize;
        }
        // SAFETY: the assembler has laid down the length, and that many read-only bytes after it.
        unsafe { std::slice::from_raw_parts((&raw const $variable).add(1).cast(), $variable) }
    }};
}

/// The library, the malloc library and the stand-in for Boehm's, if the command carries them.
pub fn carried() -> Option<[&'static [u8]; 3]> {
    #[cfg(all(carries_libraries, not(test)))]
    return Some([
        carry!(BUILT_LIBRARY),
        carry!(BUILT_MALLOC_LIBRARY),
        carry!(BUILT_ALIAS_LIBRARY),
    ]);
    #[cfg(not(all(carries_libraries, not(test))))]
    None
}
