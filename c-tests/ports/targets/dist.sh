#!/usr/bin/env bash
# The packages of each target: lintian's verdict, and programs that are built from the tarball.
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh
need lintian pkg-config musl-gcc aarch64-linux-gnu-gcc qemu-aarch64

out=$ports/dist
rm -rf "$out"

# Usage: check TRIPLE COMPILER [EMULATOR...]
check() {
    local flags here=$out/$1
    packaging/dist.sh "$here" "$1"
    tar -xf "$here"/*.tar.gz -C "$here" --strip-components=1
    "${@:3}" "$here/bin/pinfold" --version
    read -ra flags < <(PKG_CONFIG_LIBDIR=$here/lib/pinfold/pkgconfig \
        pkg-config --static --cflags --libs bdw-gc)
    "$2" -static tests/python/programs/boehm.c "${flags[@]}" -o "$here/program"
    PINFOLD_LOG=1 "${@:3}" "$here/program" </dev/null >/dev/null 2>"$here/log"
    grep -q major "$here/log"
}

check x86_64-unknown-linux-gnu gcc
check aarch64-unknown-linux-gnu aarch64-linux-gnu-gcc qemu-aarch64 -L /usr/aarch64-linux-gnu
(
    # With its settings, the build for musl's own tests serves.
    # shellcheck source=c-tests/ports/c_libraries.sh
    source c-tests/ports/c_libraries.sh
    check x86_64-unknown-linux-musl musl-gcc
    here=$out/x86_64-unknown-linux-musl
    musl-gcc "-I$here/include/pinfold" tests/python/programs/boehm.c "-L$here/lib/pinfold" -lgc \
        "-Wl,-rpath,$here/lib" -o "$here/shared"
    "$here/bin/pinfold" run --log "$here/shared" </dev/null >/dev/null 2>"$here/log"
    grep -q major "$here/log"
)

packages=("$out"/*/pinfold_*_{amd64,arm64}.deb)
lintian --allow-root --display-info --fail-on error,warning "${packages[@]}" | tee "$out/lintian"
if grep -E 'unused-override|mismatched-override' "$out/lintian"; then exit 1; fi
