#!/usr/bin/env bash
# Usage: packaging/dist.sh DIRECTORY [TRIPLE]
# Builds for the target, by default this machine, and packs that as a tarball that works wherever it
# is unpacked. For glibc it makes a .deb too.
set -euo pipefail
umask 022
output=$(realpath -m "${1:?usage: $0 DIRECTORY [TRIPLE]}")
cd "$(dirname "$0")/.."
# shellcheck source=packaging/release.sh
source packaging/release.sh

fail() { echo "pinfold: $*" >&2; exit 1; }

host=$(rustc --print host-tuple)
TARGET=${2:-$host}
cpu=${TARGET%%-*}
case $TARGET in
    x86_64-unknown-linux-gnu) ARCHITECTURE=amd64 platform=$cpu-linux ;;
    aarch64-unknown-linux-gnu) ARCHITECTURE=arm64 platform=$cpu-linux ;;
    x86_64-unknown-linux-musl) ARCHITECTURE='' platform=$cpu-linux-musl ;;
    *) fail "TARGET must be x86_64-unknown-linux-gnu, aarch64-unknown-linux-gnu or" \
        "x86_64-unknown-linux-musl, not '$TARGET'" ;;
esac
[[ -z $ARCHITECTURE ]] || command -v dpkg-deb >/dev/null || fail "the .deb needs dpkg-deb"

# The prefix of the compiler and the binary tools for another processor.
tools=
[[ $cpu == "${host%%-*}" ]] || tools=$cpu-linux-gnu-
# Other targets are built as they are for their tests, and in the same places.
if [[ $TARGET == "$host" ]]; then
    "${CARGO:-cargo}" build --release
    BUILT=${CARGO_TARGET_DIR:-target}/release
elif [[ $TARGET == *-musl ]]; then
    [[ -z $tools ]] || fail "$TARGET can be built only on that processor"
    packaging/musl.sh --target-dir target/ports/musl
    BUILT=target/ports/musl/$TARGET/release
else
    # shellcheck source=c-tests/ports/common.sh
    source c-tests/ports/common.sh
    need "${tools}gcc"
    rust_for "$TARGET"
    linker=CARGO_TARGET_${TARGET//-/_}_LINKER
    env "${linker^^}=${tools}gcc" cargo build --release --target "$TARGET" --target-dir "$ports/build"
    BUILT=$ports/build/$TARGET/release
fi
export BUILT OBJCOPY=${OBJCOPY:-${tools}objcopy}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$output"
# The time of every file in the packages.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

# stage DESTDIR PREFIX LIBDIR STRIP-OPTION...    and lists the executable code in `binaries`
stage() {
    DESTDIR=$1 PREFIX=$2 LIBDIR=$3 packaging/install.sh install
    binaries=("$1$2/bin/pinfold" "$1$3"/{libpinfold{".so.$VERSION",_malloc.so},pinfold/as-libgc.so})
    "${tools}strip" "${@:4}" "${binaries[@]}"
    "${tools}strip" -D --strip-debug -R .comment "$1$3"/{libpinfold.a,pinfold/libgccpp.a}
}

# shellcheck disable=SC2016 # pkg-config expands the variable
tarball() {
    local name=pinfold-$VERSION-$platform
    # Names stay, for backtraces.
    stage "$work" "/$name" "/$name/lib" --strip-debug
    packaging/credits.py text "$TARGET" >"$work/$name/share/doc/pinfold/CREDITS"
    sed -i 's|^prefix=.*|prefix=${pcfiledir}/../..|' "$work/$name/lib/pkgconfig/pinfold.pc"
    sed -i 's|^prefix=.*|prefix=${pcfiledir}/../../..|' "$work/$name/lib/pinfold/pkgconfig/bdw-gc.pc"
    tar -C "$work" --owner=0 --group=0 --numeric-owner --sort=name --mtime="@$SOURCE_DATE_EPOCH" \
        -czf "$output/$name.tar.gz" "$name"
    echo "$output/$name.tar.gz"
}

# The packages that the binaries need, each in the newest version that a symbol of theirs names.
# dpkg-shlibdeps could say so only for this machine's own architecture.
dependencies() {
    local facts other
    facts=$(readelf --wide --dynamic --version-info "${binaries[@]}")
    other=$(sed -n 's/.*NEEDED.*\[\(.*\)\]/\1/p' <<<"$facts" |
        grep -vE '^(lib(c|m|dl|rt|pthread|util|gcc_s|pinfold)\.so|ld-linux)' || true)
    [[ -z $other ]] || fail "no package is known for $other"
    newest() { grep -oP "Name: $1_\\K[0-9.]+" <<<"$facts" | sort -V | tail -n 1 | sed 's/\.0$//'; }
    echo "libc6 (>= $(newest GLIBC)), libgcc-s1 (>= $(newest GCC))"
}

# shellcheck disable=SC2034 # `fill` reads these by name
deb() {
    local root=$work/debian libdir=/usr/lib/$cpu-linux-gnu MAJOR=${SONAME##*.} DEPENDS SIZE DATE
    local docs=$root/usr/share/doc/pinfold package=$output/pinfold_${VERSION}_$ARCHITECTURE.deb
    local MAINTAINER="The pinfold contributors <maintainers@pinfold.invalid>"
    stage "$root" /usr "$libdir" --strip-unneeded -R .comment -R .note
    chmod 644 "${binaries[@]:1}"
    # The copyright file has both licences, in the way that Debian asks.
    rm "$docs"/LICENSE-*
    packaging/credits.py debian "$TARGET" >"$docs/copyright"
    DATE=$(date -uR -d "@$SOURCE_DATE_EPOCH")
    fill packaging/debian/changelog.in MAINTAINER DATE >"$docs/changelog"
    gzip -9n "$docs/changelog" "$root/usr/share/man/man1/pinfold.1"
    install -D -m 644 packaging/debian/lintian-overrides "$root/usr/share/lintian/overrides/pinfold"

    SIZE=$(du -sk "$root" | cut -f 1)
    DEPENDS=$(dependencies)
    mkdir "$root/DEBIAN"
    echo "activate-noawait ldconfig" >"$root/DEBIAN/triggers"
    echo "libpinfold $MAJOR pinfold (>= $VERSION)" >"$root/DEBIAN/shlibs"
    (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
    fill packaging/debian/control.in ARCHITECTURE MAINTAINER DEPENDS SIZE MAJOR >"$root/DEBIAN/control"
    dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
    echo "$package"
}

tarball
[[ -z $ARCHITECTURE ]] || deb
