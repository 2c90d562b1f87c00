#!/usr/bin/env bash
# Usage: packaging/musl.sh [OPTION OF CARGO BUILD...]
# Builds for musl on a system with glibc and musl-gcc, into target/TRIPLE/release.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh
need musl-gcc
triple=$(uname -m)-unknown-linux-musl

# Without a standard library for musl, the compiler builds one from its own release's source.
own_std=()
if [[ -e $ports/rust-src/.installed ]] || ! from_rustup "$triple"; then
    version=$(rustc --version | cut -d ' ' -f 2)
    from_conda "rust-src/$version" "rust-src=$version" ||
        skip "neither rustup nor micromamba could fetch Rust's standard library for $triple"
    touch "$ports/rust-src/.installed"
    export RUSTC_BOOTSTRAP=1
    export __CARGO_TESTS_ONLY_SRC_ROOT=$ports/rust-src/$version/lib/rustlib/src/rust/library
    own_std=("-Zbuild-std=std,panic_abort")
fi

# Such a system has no shared unwinder for musl, so the static one takes its name.
# It asks for a function of glibc's. The library has its own; the command never unwinds.
unwinder=$ports/musl-unwinder
mkdir -p "$unwinder"
musl-gcc -c -fPIC -xc - -o "$unwinder/none.o" <<<'int _dl_find_object(void) { return -1; }'
ar rcs "$unwinder/none.a" "$unwinder/none.o"
echo "INPUT($(musl-gcc -print-file-name=libgcc_eh.a) \"$unwinder/none.a\")" >"$unwinder/libgcc_s.so"
flags=(-Ctarget-feature=-crt-static -Clink-self-contained=no -Clinker=musl-gcc
    "-L$unwinder")
CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
export CARGO_ENCODED_RUSTFLAGS "CC_${triple//-/_}=musl-gcc"
exec cargo build --release --target "$triple" "${own_std[@]}" "$@"
