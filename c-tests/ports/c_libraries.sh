# shellcheck shell=bash
# What the targets for other C libraries, and for static programs, share.
# shellcheck source=c-tests/ports/common.sh
source c-tests/ports/common.sh

# The tests of stale words need the true release build. The quick part has none of them.
if [[ ${1:-} == quick ]]; then
    export CARGO_PROFILE_RELEASE_DEBUG=false CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16
fi

# Usage: run_tests NAME quick|whole OPTION...
run_tests() {
    local options=(--output-dir "$ports/$1-tests" --trait "$(uname -m)" "${@:3}")
    if [[ $2 == quick ]]; then
        c-tests/run.py "${options[@]}" faults/hiding_places faults/thread_locals guest/wrapped \
            guest/forks 'random/programs [args="1 ' --exclude api=boehm --exclude stress \
            --exclude pause --exclude libc=public --exclude link=static
    else
        c-tests/run.py "${options[@]}" native/ image/ faults/ guest/ policy/ memory/ regressions/ \
            boehm/ random/ --exclude libc=public --exclude guest/bystanders --exclude guest/unused
    fi
}

# Usage: run_examples NAME COMPILER FLAG...    builds the two programs, and runs their tests
run_examples() {
    mkdir -p "$ports/$1-examples"
    for name in lisp json; do
        "$2" -std=gnu11 -O2 -Wall -Wextra -Werror -Iinclude "examples/$name"/*.c \
            examples/common/*.c "${@:3}" -o "$ports/$1-examples/$name"
    done
    TEST_EXAMPLES_DIR=$ports/$1-examples tests/run.py lisp json
}

# Usage: on_musl musl|musl-static quick|whole
on_musl() {
    local parts=(--lib)
    [[ $1-$2 != musl-whole ]] || parts=()
    packaging/musl.sh "${parts[@]}" --target-dir "$ports/musl"
    local built flags=(-lpinfold) options=() object=$ports/musl/contexts.o
    built=$ports/musl/$(uname -m)-unknown-linux-musl/release
    [[ $1 != *static ]] || flags=(-static -lpinfold) options=(--trait static)
    musl-gcc -O2 -c examples/common/contexts.c -o "$object"
    # The kernel's headers and Boehm's come from the system.
    options=(--trait musl "${options[@]}" --library-dir "$built"
        --cc "musl-gcc -idirafter /usr/include -idirafter /usr/include/$(gcc -print-multiarch)"
        --link-flags "'$object' -Wl,--eh-frame-hdr ${options:+-static}")
    run_tests "$1" "$2" "${options[@]}" --exclude cc=clang --exclude boehm/exceptions
    [[ $2 == whole ]] || return 0
    run_examples "$1" musl-gcc "-L$built" "-Wl,-rpath,$built" "${flags[@]}"
    [[ $1 == musl ]] || return 0
    c-tests/run.py --output-dir "$ports/musl-tests" --trait "$(uname -m)" "${options[@]}" malloc/
    run_command "$built/pinfold"
}

# Usage: run_command PINFOLD    on a program for musl that loses 100 MB
run_command() {
    local program=$ports/musl-examples/leaky
    musl-gcc -fno-builtin -Wl,--eh-frame-hdr -xc - -o "$program" <<'END'
#include <stdlib.h>
static void lose(void) { *(char *)malloc(1000) = 1; }
int main(void) { for (int i = 0; i < 100000; i++) lose(); }
END
    "$1" run --malloc --log "$program" 2>"$program.log"
    grep -m 1 'pinfold: major' "$program.log"
    "$1" run --leaks "$program" 2>"$program.log"
    grep -A 1 'pinfold: *lose ' "$program.log" | grep ' main '
}
