#!/usr/bin/env bash
# Programs for Boehm's interface that are built from pinfold's own gc.h and libgc, as
# docs/boehm.md describes: the C tests, and Crystal and Nim programs, shared and static.
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh
need pkg-config readelf crystal nim

out=$ports/own-libgc
make -s install PREFIX="$out/prefix"
export PKG_CONFIG_PATH=$out/prefix/lib/pinfold/pkgconfig
flags="$(pkg-config --cflags --libs-only-L bdw-gc) -Wl,-rpath,$out/prefix/lib"

fail() { echo "$*"; exit 1; }

# Usage: check PROGRAM shared|static EXPECTED-OUTPUT
check() {
    local needed settings
    needed=$(readelf -d "$1" | sed -n 's/.*NEEDED.*\[\(.*\)\]/\1/p')
    case $2 in
        shared) [[ $needed == *libpinfold.so* && $needed != *libgc.so* ]] ;;
        static) [[ -z $needed ]] ;;
    esac || fail "$1 needs: $needed"
    for settings in PINFOLD_STRESS=0 PINFOLD_STRESS=1 PINFOLD_CHECK=1; do
        env "$settings" PINFOLD_LOG=1 "$1" >"$out/output" 2>"$out/log" || fail "$(tail "$out/log")"
        diff "$3" "$out/output" || fail "$1 prints something else with $settings"
        grep -q '^pinfold: .*\(major\|minor\)' "$out/log" || fail "$1 never collected with $settings"
    done
    echo "${1##*/} is right"
}

# Usage: with_crystal NAME OPTION...
with_crystal() {
    crystal build --no-debug "${@:2}" bench/clients/programs/documents.cr -o "$out/$1"
}
# What a program prints on Boehm is what it must print.
export CRYSTAL_CACHE_DIR=$out/crystal-cache CLIENT_SCALE=5
with_crystal on-boehm
"$out/on-boehm" >"$out/documents.txt"
with_crystal crystal --link-flags "$flags"
check "$out/crystal" shared "$out/documents.txt"
with_crystal crystal-static --static --link-flags "$flags"
check "$out/crystal-static" static "$out/documents.txt"

# Usage: with_nim NAME OPTION...
with_nim() {
    nim c --hints:off --mm:boehm --threads:on -d:release --nimcache:"$out/nim-cache" "${@:2}" \
        -o:"$out/$1" tests/python/languages/ledger.nim
}
with_nim on-boehm
# Boehm can crash if it collects while one of Nim's threads ends. With this heap it never needs to.
GC_INITIAL_HEAP_SIZE=512M "$out/on-boehm" >"$out/ledger.txt"
with_nim nim --dynlibOverride:gc --passL:"$flags $(pkg-config --libs bdw-gc)"
check "$out/nim" shared "$out/ledger.txt"
with_nim nim-static --dynlibOverride:gc --passL:"-static $(pkg-config --static --libs bdw-gc)"
check "$out/nim-static" static "$out/ledger.txt"

tests=(boehm/ --exclude stress)
[[ $1 == quick ]] || tests=(boehm/ api=boehm)
c-tests/run.py --output-dir "$out/tests" --cc "gcc $flags" --cxx "g++ $flags" \
    --exclude link=boehm "${tests[@]}"
