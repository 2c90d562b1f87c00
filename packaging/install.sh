#!/usr/bin/env bash
# Usage: [PREFIX=…] [LIBDIR=…] [DESTDIR=…] [BUILT=…] packaging/install.sh install|uninstall
# Both walk one list of files, so uninstalling cannot miss what installing put down.
set -euo pipefail
umask 022
cd "$(dirname "$0")/.."
# shellcheck source=packaging/release.sh
source packaging/release.sh

fail() { echo "pinfold: $*" >&2; exit 1; }

action=${1:-}
[[ $action == install || $action == uninstall ]] || fail "usage: $0 install|uninstall"
PREFIX=${PREFIX:-/usr/local}
LIBDIR=${LIBDIR:-$PREFIX/lib}
for directory in "$PREFIX" "$LIBDIR"; do
    [[ $directory == /* ]] || fail "PREFIX and LIBDIR must be absolute paths, not '$directory'"
done
built=${BUILT:-${CARGO_TARGET_DIR:-target}/release}
root=${DESTDIR:-}
if [[ $action == install && ! -x $built/pinfold ]]; then
    fail "nothing is built in $built; run 'make' first"
fi

# place DESTINATION COMMAND...: runs the command with the destination as its last argument.
# The old file is unlinked first, because a running program may have it mapped.
place() {
    local destination=$root$1
    rm -f "$destination"
    if [[ $action == install ]]; then
        mkdir -p "$(dirname "$destination")"
        "${@:2}" "$destination"
    fi
}

# shellcheck disable=SC2034 # `fill` reads these by name
generate() {
    # pkg-config splits at spaces that are not escaped.
    local PC_PREFIX=${PREFIX// /\\ } PC_LIBDIR=${LIBDIR/#"$PREFIX"\//\$\{prefix\}/} TO_INCLUDE
    PC_LIBDIR=${PC_LIBDIR// /\\ }
    TO_INCLUDE=$(realpath -ms --relative-to="$LIBDIR" "$PREFIX/include")
    fill "$1" PC_PREFIX PC_LIBDIR TO_INCLUDE BOEHM_VERSION >"$2"
}

# rustc leaves bitcode in the archive, which the linker of `clang -flto` would try to read, and
# cannot if its LLVM is older than Rust's.
install_archive() {
    "${OBJCOPY:-objcopy}" -R .llvmbc -R .llvmcmd "$built/libpinfold.a" "$1"
    chmod 644 "$1"
}

place "$PREFIX/bin/pinfold" install -m 755 "$built/pinfold"
place "$LIBDIR/libpinfold.so.$VERSION" install -m 755 "$built/libpinfold.so"
place "$LIBDIR/$SONAME" ln -s "libpinfold.so.$VERSION"
place "$LIBDIR/libpinfold.so" ln -s "$SONAME"
place "$LIBDIR/libpinfold.a" install_archive
place "$LIBDIR/libpinfold_malloc.so" install -m 755 "$built/libpinfold_malloc.so"
# In a directory of their own: only a program that asks for them loses Boehm's library.
place "$LIBDIR/pinfold/as-libgc.so" install -m 755 "$built/as-libgc.so"
place "$LIBDIR/pinfold/libgc.so.1" ln -s "../$SONAME"
# musl's loader does not know a preloaded library by its soname, and looks beside as-libgc.so.
place "$LIBDIR/pinfold/$SONAME" ln -s "../$SONAME"
place "$LIBDIR/pinfold/libgc.so" ln -s "../$SONAME"
place "$LIBDIR/pinfold/libgc.a" ln -s ../libpinfold.a
place "$LIBDIR/pinfold/libgccpp.a" install -m 644 "$built/libgccpp.a"
place "$LIBDIR/pinfold/pkgconfig/bdw-gc.pc" generate packaging/bdw-gc.pc.in
for header in include/*.h* include/pinfold/{,gc/}*.h; do
    place "$PREFIX/$header" install -m 644 "$header"
done
place "$LIBDIR/pkgconfig/pinfold.pc" generate packaging/pinfold.pc.in
for file in pinfoldConfig.cmake pinfoldConfigVersion.cmake; do
    place "$LIBDIR/cmake/pinfold/$file" generate "packaging/cmake/$file.in"
done
place "$LIBDIR/cmake/pinfold/pinfoldImport.cmake" install -m 644 packaging/cmake/pinfoldImport.cmake
place "$PREFIX/share/man/man1/pinfold.1" generate packaging/pinfold.1.in
for file in share/*; do
    place "$PREFIX/share/pinfold/${file#share/}" install -m 644 "$file"
done
for licence in LICENSE-MIT LICENSE-APACHE; do
    place "$PREFIX/share/doc/pinfold/$licence" install -m 644 "$licence"
done

if [[ $action == uninstall ]]; then
    for directory in "$LIBDIR"/{pinfold/pkgconfig,pinfold,cmake/pinfold} \
        "$PREFIX"/{include/pinfold/gc,include/pinfold,share/pinfold,share/doc/pinfold}; do
        [[ ! -d $root$directory ]] || rmdir --ignore-fail-on-non-empty "$root$directory"
    done
fi
# The loader finds /usr/local/lib only through its cache.
if [[ -z $root && $EUID == 0 && $LIBDIR == /usr/* ]]; then
    ldconfig
fi
