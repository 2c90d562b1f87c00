# `make demo` and `make test` need Rust, a C and a C++ compiler, and Python 3.11. mk/ has the parts.
CARGO ?= cargo
TEST_TARGETS := test-rust
LINT_TARGETS := lint-rust lint-scripts

.PHONY: build header test test-rust lint lint-rust lint-scripts clean
.DEFAULT_GOAL := build

build:
	$(CARGO) build --release

header:
	UPDATE_HEADER=1 $(CARGO) test --test header

include $(wildcard mk/*.mk)

test: $(TEST_TARGETS)

test-rust: build
	$(CARGO) test

lint: $(LINT_TARGETS)

lint-rust:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets -- -D warnings

lint-scripts:
	git ls-files '*.py' | xargs -r ruff check
	git ls-files '*.py' | xargs -r -n 1 dirname | sort -u | xargs -r -n 1 mypy --strict
	{ git grep -lE '^#!(/usr/bin/env |/bin/)(ba)?sh'; git ls-files '*.sh'; } | sort -u \
	    | xargs -r shellcheck -x

clean:
	rm -rf target dist
