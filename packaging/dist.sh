#!/usr/bin/env bash
# Usage: packaging/dist.sh DIRECTORY
# Packs what is built as a .deb, and as a tarball that works wherever it is unpacked.
set -euo pipefail
umask 022
output=$(realpath -m "${1:?usage: $0 DIRECTORY}")
cd "$(dirname "$0")/.."
# shellcheck source=packaging/release.sh
source packaging/release.sh

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$output"

# stage DESTDIR PREFIX LIBDIR
stage() {
    DESTDIR=$1 PREFIX=$2 LIBDIR=$3 packaging/install.sh install
    # Names stay, for backtraces.
    strip --strip-debug "$1$2/bin/pinfold" "$1$3"/libpinfold{".so.$VERSION",_malloc.so,.a} \
        "$1$3/pinfold/as-libgc.so"
}

tarball() {
    local name=pinfold-$VERSION-x86_64-linux
    stage "$work" "/$name" "/$name/lib"
    # shellcheck disable=SC2016 # pkg-config expands it
    sed -i 's|^prefix=.*|prefix=${pcfiledir}/../..|' "$work/$name/lib/pkgconfig/pinfold.pc"
    # shellcheck disable=SC2016 # as above
    sed -i 's|^prefix=.*|prefix=${pcfiledir}/../../..|' "$work/$name/lib/pinfold/pkgconfig/bdw-gc.pc"
    tar -C "$work" --owner=0 --group=0 --numeric-owner --sort=name \
        -czf "$output/$name.tar.gz" "$name"
    echo "$output/$name.tar.gz"
}

# shellcheck disable=SC2034 # `fill` reads these by name
deb() {
    local root=$work/debian/pinfold libdir=/usr/lib/x86_64-linux-gnu DEPENDS SIZE
    stage "$root" /usr "$libdir"
    gzip -9n "$root/usr/share/man/man1/pinfold.1"
    install -m 644 packaging/debian/copyright "$root/usr/share/doc/pinfold/"
    SIZE=$(du -sk "$root" | cut -f 1)
    mkdir "$root/DEBIAN"
    echo "activate-noawait ldconfig" >"$root/DEBIAN/triggers"
    echo "libpinfold ${SONAME##*.} pinfold (>= $VERSION)" >"$root/DEBIAN/shlibs"
    (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
    # dpkg-shlibdeps runs only in what looks like a source package.
    echo "Source: pinfold" >"$work/debian/control"
    DEPENDS=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/pinfold" "$root$libdir/$SONAME")
    DEPENDS=${DEPENDS#shlibs:Depends=}
    fill packaging/debian/control.in DEPENDS SIZE >"$root/DEBIAN/control"
    local package=$output/pinfold_${VERSION}_amd64.deb
    dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
    echo "$package"
}

tarball
command -v dpkg-shlibdeps >/dev/null || { echo "pinfold: the .deb needs dpkg-dev" >&2; exit 1; }
deb
