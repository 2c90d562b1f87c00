#!/usr/bin/env bash
# Usage: run.sh quick|whole [TARGET...]
# Runs each target's script, and ends with a line for each. With CI=true a skip is a failure.
set -uo pipefail
cd "$(dirname "$0")/../.." || exit
shopt -s nullglob
targets=c-tests/ports/targets

part=${1:-}
[[ $part == quick || $part == whole ]] || { echo "usage: $0 quick|whole [TARGET...]" >&2; exit 2; }
shift
names=("$@")
((${#names[@]})) || for script in "$targets"/*.sh; do names+=("$(basename "$script" .sh)"); done
for name in "${names[@]}"; do
    [[ -x $targets/$name.sh ]] || { echo "$0: $targets has no $name.sh" >&2; exit 2; }
done

mkdir -p target/ports
lines=() result=0
for name in "${names[@]}"; do
    log=target/ports/$name.log SECONDS=0
    echo "== $name"
    "$targets/$name.sh" "$part" 2>&1 | tee "$log"
    case ${PIPESTATUS[0]} in
        0) verdict="passed in $SECONDS s" ;;
        77)
            verdict="skipped: $(tail -n 1 "$log")"
            [[ ${CI:-} != true ]] || result=1
            ;;
        78) verdict="not in the quick part" ;;
        *) verdict="FAILED: see $log" result=1 ;;
    esac
    lines+=("$name" "$verdict")
done
((${#lines[@]} == 0)) || printf '%-16s %s\n' "${lines[@]}"
exit "$result"
