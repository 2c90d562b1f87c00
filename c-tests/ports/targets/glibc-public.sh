#!/usr/bin/env bash
# This machine's glibc, disguised as one that the library does not know.
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh

cargo build --release --lib
tests=(faults/hiding_places faults/thread_locals faults/growing_dtv faults/dlopened guest/forks)
[[ $1 == quick ]] || tests=(native/ faults/ guest/ regressions/ boehm/ malloc/ random/)
c-tests/run.py --output-dir "$ports/glibc-public-tests" \
    --link-flags "$PWD/c-tests/support/unknown_glibc.c -Wl,--export-dynamic-symbol=_thread_db_*" \
    --exclude faults/other_glibc --exclude libc=public --exclude link=boehm "${tests[@]}"
