#!/usr/bin/env bash
# Usage: packaging/old-glibc.sh COMMAND...
# Runs a build, such as `make dist`, against glibc 2.31, so that what it makes needs no newer one.
# That glibc is Debian 11's for this machine's processor, which it unpacks in target/ports once.
set -euo pipefail
top=$(realpath "$(dirname "$0")/..")
root=$top/target/ports/bullseye
(($#)) || { echo "usage: $0 COMMAND..." >&2; exit 2; }

"$top/c-tests/systems/debian.sh" unpack bullseye "$root" libc6-dev libgcc-10-dev
find "$root"/lib* "$root/usr/lib" -type l -lname '/*' | while read -r link; do
    ln -sfnr "$root$(readlink "$link")" "$link"
done
machine=$(gcc -print-multiarch)
compiler=(gcc "--sysroot=$root" "-B$root/usr/lib/$machine" "-L$root/usr/lib/gcc/$machine/10"
    "-L$root/usr/lib/$machine" "-L$root/lib/$machine" "-Wl,-rpath-link,$root/lib/$machine")
printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' "${compiler[@]}")" >"$root/cc"
chmod +x "$root/cc"

triple=$(rustc --print host-tuple | tr a-z- A-Z_)
exec env "CC=$root/cc" "CARGO_TARGET_${triple}_LINKER=$root/cc" "$@"
