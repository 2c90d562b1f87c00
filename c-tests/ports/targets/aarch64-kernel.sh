#!/usr/bin/env bash
# aarch64 on Debian 13's own kernels under qemu-system, with its Guile and w3m. This has what
# qemu-user lacks: userfaultfd, seccomp, /proc, 48-bit addresses and pages of 16 KiB.
# shellcheck source=c-tests/ports/common.sh
. c-tests/ports/common.sh
whole_only "$1"
need qemu-system-aarch64 cpio guile-3.0
# shellcheck source=c-tests/ports/aarch64.sh
. c-tests/ports/aarch64.sh

run+=(--trait qemu-system)
system=$ports/arm64-system kernels=$ports/arm64-kernels tests=$ports/aarch64-tests
c-tests/systems/debian.sh unpack trixie/arm64 "$system" libgc1 libstdc++6 libasan8 liblsan0 \
    libtsan2 busybox guile-3.0 w3m python3-minimal libpython3-stdlib bash coreutils dash
c-tests/systems/debian.sh unpack trixie/arm64 "$kernels" linux-image-cloud-arm64 linux-image-arm64-16k

# Guile's compiler takes minutes under emulation, and its bytecode is the same on both processors.
for name in guile guile-threads; do CLIENT_SCALE=1 "bench/clients/$name.run" >/dev/null; done

# Usage: boot KERNEL CPU PAGE FILTER...
# The machine's only files are in its initrd: the system, and the project's at the paths they have here.
boot() {
    local work=$ports/aarch64-boot-$3 kernel=("$kernels"/boot/vmlinuz-*"$1")
    "${run[@]}" --build-only "${@:4}"
    rm -rf "$work"
    mkdir -p "$work/root"
    cat >"$work/root/init" <<END
#!/bin/bash
export PATH=/usr/bin:/usr/sbin:/busybox HOME=/tmp CI=${CI:-}
export TEST_STRESS_EVERY=${TEST_STRESS_EVERY:-}
mkdir /busybox && /usr/bin/busybox --install -s /busybox
mount -t proc proc /proc && mount -t sysfs sysfs /sys && mount -t devtmpfs dev /dev
ln -s /proc/self/fd /dev/fd && chmod 1777 /tmp && ip link set lo up
cd ${PWD@Q} && mkdir -p target/release && cp -P ${library@Q}/{*.so*,pinfold} target/release
uname -rm
failed=0
python3 -c 'import mmap; assert mmap.PAGESIZE == $3' || failed=1
python3 c-tests/boehm/clients.py --scale 2 --stress-scale 1 --mode preloaded --mode concurrent \\
    guile guile-threads w3m || failed=1
python3 $(printf '%q ' "${run[@]}" -v "${@:4}") || failed=1
echo "failed=\$failed"
poweroff -f
END
    chmod +x "$work/root/init"
    {
        (cd "$system" && find . -regex './usr/share/\(doc\|locale\|man\)' -prune -o -print |
            cpio --quiet -o -H newc)
        find "$PWD"/{c-tests,include,bench/clients,target/clients/*.go} "$tests" \
            "$library"/{*.so*,*.a,pinfold} | cpio --quiet -pdm "$work/root"
        # Emulation unpacks slowly. The runner only looks at the date of the static library.
        find "$work/root" -name '*.a' -size +1M -print0 | while read -rd '' archive; do
            touch -r "$archive" "$work/empty" && mv "$work/empty" "$archive"
        done
        (cd "$work/root" && find . | cpio --quiet -o -H newc)
    } >"$work/initrd"
    qemu-system-aarch64 -M virt -cpu "$2" -smp 2 -m 6G -nographic -nic none -no-reboot \
        -kernel "${kernel[0]}" -initrd "$work/initrd" \
        -append 'console=ttyAMA0 quiet panic=-1 cryptomgr.notests nosoftlockup' </dev/null | tee "$work/console"
    rm -r "$work"/{root,initrd}
    grep -q '^failed=0' "$work/console"
}

# qemu-user runs the tests that only compute. The first processor has SVE and signs pointers.
kernel_tests=(guest/ faults/ memory/ malloc/ regressions/ policy/stale_words policy/starved_lists
    native/heap_limit native/events:the_limit native/concurrent:a_heap_without
    native/region_closing:whatever native/traps:the_quarantine native/mistakes:freed_memory random/)
boot cloud-arm64 max,pauth-impdef=on,lpa2=off 4096 "${kernel_tests[@]}"
boot arm64-16k neoverse-n1 16384 --trait 47-bit "${kernel_tests[@]}"
