#!/usr/bin/env bash
# musl, in static programs.
# shellcheck source=c-tests/ports/c_libraries.sh
source c-tests/ports/c_libraries.sh

on_musl musl-static "$1"
