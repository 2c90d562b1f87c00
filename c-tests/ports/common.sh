# shellcheck shell=bash
# What the scripts in targets/ share. Each is called with `quick` or `whole`, from the top folder.
set -euo pipefail
ports=$PWD/target/ports
mkdir -p "$ports"

# Ends the script, for want of what the message names.
skip() { echo "$*"; exit 77; }

# Ends a script that takes too long for the quick part, which it is given.
whole_only() { [[ $1 == whole ]] || exit 78; }

need() {
    for program; do
        command -v "$program" >/dev/null || skip "$program is not installed"
    done
}

# Usage: from_conda FOLDER PACKAGE...    installs them in $ports/FOLDER, once
from_conda() {
    local prefix=$ports/$1
    [[ ! -e $prefix/.installed ]] || return 0
    command -v micromamba >/dev/null || return 1
    micromamba create -y -q -p "$prefix" --no-deps -c conda-forge "${@:2}" || return 1
    touch "$prefix/.installed"
}

# True if the compiler in use has the standard library for the triple, or rustup can add it.
from_rustup() {
    [[ -d $(rustc --print target-libdir --target "$1") ]] ||
        timeout 120 rustup target add "$1" >/dev/null 2>&1
}

# Makes cargo use a compiler that has the standard library for the triple.
rust_for() {
    local version=1.94.0 host
    host=$(rustc --print host-tuple)
    [[ -e $ports/rust-$1/.installed ]] || ! from_rustup "$1" || return 0
    from_conda "rust-$1" "rust=$version" "rust-std-$host=$version" "rust-std-$1=$version" ||
        skip "neither rustup nor micromamba could fetch Rust's standard library for $1"
    export RUSTC=$ports/rust-$1/bin/rustc
}
