#!/bin/sh
# libpinfold.so defines every GC_ symbol that the system's libgc does: functions as functions,
# and variables with the same size, since executables take copies of them. docs/boehm.md names
# each one.
set -eu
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

exported "$(cc -print-file-name=libgc.so)" >"$work/boehm"
exported target/release/libpinfold.so >"$work/pinfold"
grep -q '^GC_malloc ' "$work/boehm"
comm -23 "$work/boehm" "$work/pinfold" | sed 's/^/missing or different: /' >"$work/faults"

while read -r name _; do
    # The table writes a getter and its setter as GC_get/set_name.
    case $name in
        GC_[gs]et_*) pair=GC_get/set_${name#GC_?et_} ;;
        *) pair=$name ;;
    esac
    grep -qF -e "\`$name\`" -e "\`$pair\`" docs/boehm.md || echo "not in docs/boehm.md: $name"
done <"$work/pinfold" >>"$work/faults"

cat "$work/faults"
test ! -s "$work/faults"
echo "all $(wc -l <"$work/boehm") symbols of libgc are defined"
