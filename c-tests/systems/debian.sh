#!/usr/bin/env bash
# Usage: debian.sh unpack SUITE ROOT PACKAGE...    makes ROOT a system of that release of Debian,
#                                                  for this processor or for SUITE/ARCHITECTURE
#        debian.sh enter ROOT COMMAND...           runs a command there, in the current directory
# The packages come from the mirror that this system uses. None of their scripts is run.
set -euo pipefail

fail() { echo "$0: $*" >&2; exit 1; }

unpack() {
    local suite=$1 root mirror apt architecture
    architecture=$(dpkg --print-architecture)
    [[ $suite != */* ]] || architecture=${suite#*/}
    root=$(realpath -m "$2")
    shift 2
    if [[ -f $root/.unpacked && $(<"$root/.unpacked") == "$suite $*" ]]; then return; fi
    [[ ! -e $root || -f $root/.unpacked ]] || fail "$root exists, and this script did not make it"
    # shellcheck disable=SC2016 # apt expands it
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' |
        sed -n 1p)
    [[ -n $mirror ]] || fail "apt knows no mirror of Debian; run apt-get update"

    rm -rf "$root"
    apt=$root/.apt
    mkdir -p "$apt"/{lists/partial,cache/archives/partial,none} "$root"/{proc,sys,dev,tmp,etc}
    touch "$root/.unpacked"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror ${suite%/*} main" \
        >"$apt/sources.list"
    # The system's own settings, such as a proxy, still apply. Its hooks and its state do not.
    cat >"$apt/apt.conf" <<END
Dir::Etc::SourceList "$apt/sources.list"; Dir::Etc::SourceParts "$apt/none";
Dir::Etc::Preferences "/dev/null"; Dir::Etc::PreferencesParts "$apt/none";
Dir::State "$apt"; Dir::State::Lists "$apt/lists"; Dir::State::status "/dev/null";
Dir::Cache "$apt/cache"; APT::Default-Release ""; Debug::NoLocking "true";
#clear APT::Architectures;
APT::Architecture "$architecture"; APT::Architectures { "$architecture"; };
#clear APT::Update;
#clear DPkg;
END
    apt-get -c "$apt/apt.conf" -qq --error-on=any update
    apt-get -c "$apt/apt.conf" -qq -y --download-only --no-install-recommends install \
        base-files "$@"
    # base-files goes first: it makes /bin and /lib links into /usr.
    for package in "$apt"/cache/archives/{base-files_,}*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$root"
    done
    rm -rf "$apt"
    cp /etc/{passwd,group} "$root/etc"
    echo "$suite $*" >"$root/.unpacked"
}

# The kernel refuses a user namespace to a process in a chroot, so the root is really changed.
inside() {
    local root=$1 here=$PWD
    mount --bind "$root" "$root"
    mount -t tmpfs tmpfs "$root/tmp"
    for directory in /proc /sys /dev "$here"; do
        mkdir -p "$root$directory"
        mount --rbind "$directory" "$root$directory"
    done
    mkdir "$root/tmp/.outside"
    PATH=$PATH:/usr/sbin pivot_root "$root" "$root/tmp/.outside"
    cd "$here"
    exec /usr/bin/env -i PATH=/usr/sbin:/usr/bin HOME=/tmp "CI=${CI:-}" "${@:2}"
}

case ${1:-} in
    unpack) unpack "${@:2}" ;;
    enter)
        as_root=()
        [[ $EUID == 0 ]] || as_root=(--map-root-user)
        exec unshare --mount "${as_root[@]}" "$0" inside "$(realpath "$2")" "${@:3}"
        ;;
    inside) inside "${@:2}" ;;
    *) fail "usage: unpack SUITE ROOT PACKAGE... or enter ROOT COMMAND..." ;;
esac
