#!/usr/bin/env bash
# aarch64 under qemu-user.
# shellcheck source=c-tests/ports/common.sh
. c-tests/ports/common.sh
# shellcheck source=c-tests/ports/aarch64.sh
. c-tests/ports/aarch64.sh

# Debian 12's own fails when a program with threads forks. Debian 13's is a static executable.
c-tests/systems/debian.sh unpack trixie "$ports/qemu" qemu-user
qemu=$ports/qemu/usr/bin/qemu-aarch64

# Usage: emulate OPTIONS FILTER...
emulate() {
    echo "qemu-aarch64 $1"
    nice "${run[@]}" --trait qemu-user --emulator "$qemu -L $sysroot $1" "${@:2}"
}
plain="-cpu neoverse-n1"
# It has SVE, signs return addresses, and checks the targets of branches.
newest="-cpu max,pauth-impdef=on"

c-tests/boehm/symbols.sh "$sysroot/boehm/libgc.so" "$library/libpinfold.so"
emulate "$newest" faults/registers --exclude stress
if [[ $1 == quick ]]; then
    emulate "$plain" native/header 'guest/floats:no_flag_is_raised [plain]' \
        native/control:the_fast_paths native/fibers:a_fiber_frees \
        'faults/stepping:storing_into_a_young_object [stress args=direct]' \
        'random/programs [args="1 8"]'
else
    emulate "$plain"
    # As on a kernel with 39 bits of address.
    emulate "$plain -R 0x8000000000" native/untyped native/values native/weak boehm/allocation random/
fi
