#!/usr/bin/env bash
# glibc 2.31. The tests are linked against it, and name its loader.
# shellcheck source=c-tests/ports/c_libraries.sh
source c-tests/ports/c_libraries.sh

need apt-get
root=$ports/bullseye built=$ports/glibc-2.31/release
packaging/old-glibc.sh cargo build --release --lib --target-dir "$ports/glibc-2.31"
newest=$(readelf -V "$built/libpinfold.so" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
echo "The library needs $newest."
printf '%s\n' "$newest" GLIBC_2.31 | sort -C -V

libraries=$root/lib/$(gcc -print-multiarch)
options=(--trait old-glibc --library-dir "$built" --cc "'$root/cc' -idirafter /usr/include"
    --exclude cc=clang --exclude boehm/exceptions)
loader=-Wl,--dynamic-linker=$libraries/ld-2.31.so,--disable-new-dtags,-rpath,$libraries
run_tests glibc-2.31 "$1" "${options[@]}" --link-flags "'$loader' -lrt"

# With libpthread first, new threads would pass the wrappers by.
"$root/cc" -Iinclude examples/guide/1_untyped.c -Wl,--no-as-needed -lpthread "-L$built" \
    -lpinfold "$loader,-rpath,$built" -o "$ports/glibc-2.31/misordered"
("$ports/glibc-2.31/misordered" 2>&1 || true) | grep 'pinfold: .* before -lpthread'

[[ $1 == quick ]] ||
    run_tests glibc-2.31-static quick "${options[@]}" --trait static --link-flags=-static
