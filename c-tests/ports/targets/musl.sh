#!/usr/bin/env bash
# musl, with the shared library.
# shellcheck source=c-tests/ports/c_libraries.sh
source c-tests/ports/c_libraries.sh

on_musl musl "$1"
