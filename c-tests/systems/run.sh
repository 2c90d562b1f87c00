#!/usr/bin/env bash
# Usage: run.sh debian | boehm
# Tests the library that was built here against newer systems, which it keeps in target/systems.
set -euo pipefail
cd "$(dirname "$0")/../.."
systems=$PWD/target/systems

need() {
    command -v "$1" >/dev/null && return
    echo "skipped: $1 is not installed" >&2
    [[ ${CI:-} != true ]]
    exit
}

# Debian 13 has glibc 2.41, gcc 14's unwinder and Boehm 8.2.8. The tests are compiled there too.
debian() {
    need apt-get
    local root=$systems/trixie
    c-tests/systems/debian.sh unpack trixie "$root" \
        bash coreutils dash g++ libc-bin libgc-dev python3
    c-tests/boehm/symbols.sh "$root/usr/lib/x86_64-linux-gnu/libgc.so.1"
    c-tests/systems/debian.sh enter "$root" python3 -c \
        'import os; name = os.confstr("CS_GNU_LIBC_VERSION"); assert name == "glibc 2.41", name'
    c-tests/systems/debian.sh enter "$root" c-tests/run.py --output-dir "$root-tests" \
        guest/ malloc/ boehm/ --exclude link=boehm
}

# conda-forge has the Boehm whose version pinfold gives, and libcord, which Debian leaves out.
boehm() {
    need micromamba
    local version=8.2.12
    local prefix=$systems/boehm-$version
    [[ -e $prefix/lib/libgc.so.1 ]] ||
        micromamba create -y -q -p "$prefix" --no-deps -c conda-forge "bdw-gc=$version"
    c-tests/boehm/symbols.sh "$prefix/lib/libgc.so.1"
    c++ -O2 -Wall -Wextra -Werror -DWITH_ROPES -isystem "$prefix/include" -L"$prefix/lib" \
        -Wl,-rpath,"$prefix/lib" tests/python/programs/companions.cpp -lcord -lgccpp -lgc \
        -o "$prefix/companions"
    target/release/pinfold run --stress --stats "$prefix/companions" 2>"$prefix/stats"
    grep 'collections  [1-9]' "$prefix/stats"
}

case ${1:-} in
    debian | boehm) "$1" ;;
    *) echo "usage: $0 debian | boehm" >&2 && exit 2 ;;
esac
