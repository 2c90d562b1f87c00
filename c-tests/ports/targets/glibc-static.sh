#!/usr/bin/env bash
# This machine's glibc in static programs, with the usual libpinfold.a.
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh
cargo build --release --lib
# shellcheck source=c-tests/ports/c_libraries.sh
source c-tests/ports/c_libraries.sh

run_tests glibc-static "$1" --trait static --link-flags=-static
run_tests glibc-static-pie quick --trait static --link-flags=-static-pie
