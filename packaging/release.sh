#!/usr/bin/env bash
# Facts about this release, for the scripts beside this file. Sourced from the top of the tree.

manifest_field() { sed -n "s/^$1 = \"\(.*\)\"$/\1/p" Cargo.toml | head -n 1; }

VERSION=$(manifest_field version)
DESCRIPTION=$(manifest_field description)
SONAME=libpinfold.so.${VERSION%%.*}
BOEHM_VERSION=$(sed -n 's/^#define GC_TMP_VERSION_[A-Z]* //p' include/pinfold/gc/gc_version.h | paste -sd .)

# fill TEMPLATE NAME...: prints the template with each @NAME@ replaced by that variable.
fill() {
    local text name
    text=$(<"$1")
    for name in VERSION DESCRIPTION SONAME "${@:2}"; do
        text=${text//"@$name@"/"${!name}"}
    done
    printf '%s\n' "$text"
}
export VERSION DESCRIPTION SONAME BOEHM_VERSION
