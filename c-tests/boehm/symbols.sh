#!/bin/sh
# Usage: symbols.sh [LIBGC [LIBPINFOLD]]
# libpinfold.so defines every GC_ symbol that this libgc does, by default the system's: functions
# as functions, and variables with the same size, since executables take copies of them.
# docs/boehm.md names each one.
set -eu
libgc=$(realpath "${1:-$(cc -print-file-name=libgc.so)}")
cd "$(dirname -- "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

exported() {
    readelf --dyn-syms --wide "$1" |
        awk '$7 != "UND" && $8 ~ /^GC_/ {
            sub(/@.*/, "", $8)
            print $8, ($4 == "FUNC" ? "()" : $3)
        }' |
        sort -u
}

exported "$libgc" >"$work/boehm"
exported "${2:-target/release/libpinfold.so}" >"$work/pinfold"
grep -q '^GC_malloc ' "$work/boehm"
count=$(wc -l <"$work/boehm")
# GC_arrays is private, and its size differs between builds of Boehm. The loader accepts a smaller
# one in silence, and warns of a larger one.
size_of_arrays() { sed -n 's/^GC_arrays //p' "$work/$1"; }
if [ $(($(size_of_arrays pinfold) <= $(size_of_arrays boehm))) = 1 ]; then
    sed -i '/^GC_arrays /d' "$work/boehm"
fi
comm -23 "$work/boehm" "$work/pinfold" | sed 's/^/missing or different: /' >"$work/faults"

while read -r name _; do
    # The table writes a getter and its setter as GC_get/set_name.
    case $name in
        GC_[gs]et_*) pair=GC_get/set_${name#GC_?et_} ;;
        *) pair=$name ;;
    esac
    grep -qF -e "\`$name\`" -e "\`$pair\`" docs/boehm.md || echo "not in docs/boehm.md: $name"
done <"$work/pinfold" >>"$work/faults"

# A profiler shows one name for an address, which must be the one that the program called.
nm -D --defined-only target/release/libpinfold.so | awk '
    { names[$1] = names[$1] " " $3 }
    $3 ~ /^GC_(malloc|malloc_atomic|generic_malloc|realloc|free|strdup)$/ { hot[$1] = $3 }
    END { for (at in hot) if (names[at] != " " hot[at]) print "one address:" names[at] }
' >>"$work/faults"

cat "$work/faults"
test ! -s "$work/faults"
echo "all $count symbols of ${libgc##*/} are defined"
