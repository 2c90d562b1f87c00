# shellcheck shell=sh
# Sourced by every NAME.run. A workload takes no arguments, prints the same on every run and on
# every collector, and exits with 77 when its client is not installed.
#
# CLIENT_SCALE is the amount of work in percent. Stress runs use a small one.

scale=${CLIENT_SCALE:-100}
case $scale in
    *[!0-9]* | 0*)
        echo "CLIENT_SCALE=$scale: expected a percentage of 1 or more, such as 10" >&2
        exit 2
        ;;
esac
export CLIENT_SCALE="$scale" LC_ALL=C

# The caller's $0 names this directory. Expansions keep a fork out of the measured time.
case $0 in
    /*) here=${0%/*} ;;
    */*) here=$PWD/${0%/*} ;;
    *) here=$PWD ;;
esac
programs=$here/programs
cache=$here/../../target/clients

need() {
    for command in "$@"; do
        if ! command -v "$command" >/dev/null; then
            echo "skipped: $command is not installed" >&2
            exit 77
        fi
    done
}

# cached PRODUCT SOURCE RECIPE: unless $cache/PRODUCT is newer than programs/SOURCE, calls RECIPE
# in an empty directory with a copy of SOURCE. Builds run on the system's own collector.
cached() {
    # shellcheck disable=SC3013 # dash, bash and busybox all have -nt
    if [ "$cache/$1" -nt "$programs/$2" ]; then
        return
    fi
    (
        unset LD_PRELOAD LD_LIBRARY_PATH
        mkdir -p "$cache"
        work=$(mktemp -d "$cache/build.XXXXXX")
        trap 'rm -rf "$work"' EXIT
        cd "$work" || exit
        cp "$programs/$2" .
        "$3"
        mv "$1" "$cache/$1"
    ) >&2
}
