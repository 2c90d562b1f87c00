# shellcheck shell=bash
# Builds the library for aarch64, for the targets that run it in one way or another.
# shellcheck source=c-tests/ports/common.sh
. c-tests/ports/common.sh
triple=aarch64-unknown-linux-gnu
library=$ports/build/$triple/release
# Boehm's library to link with, and the C and C++ libraries of the release that the compiler is for.
sysroot=$ports/arm64

need aarch64-linux-gnu-gcc aarch64-linux-gnu-g++ clang apt-get
rust_for $triple
CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    cargo build --quiet --release --target $triple --target-dir "$ports/build"
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
c-tests/systems/debian.sh unpack "$release/arm64" "$sysroot" libgc-dev libstdc++6
mkdir -p "$sysroot/boehm"
cp -P "$sysroot"/usr/lib/aarch64-linux-gnu/libgc{,cpp}.so* "$sysroot/boehm"

# shellcheck disable=SC2034 # for the scripts that read this one
run=(c-tests/run.py --trait aarch64 --library-dir "$library" --output-dir "$ports/aarch64-tests"
    --exclude link=boehm --timeout 1800 --link-flags="-L$sysroot/boehm"
    --cc aarch64-linux-gnu-gcc --cxx aarch64-linux-gnu-g++
    --clang "clang --target=aarch64-linux-gnu" --clangxx "clang++ --target=aarch64-linux-gnu")
