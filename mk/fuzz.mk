# Fuzzing of all that the project parses.
.PHONY: fuzz

# Needs `cargo install cargo-fuzz`. There is no sanitizer: the library wraps what it would.
FUZZ_TARGETS ?= settings layouts kernel_files traces snapshots images
FUZZ_SECONDS ?= 60
fuzz:
	set -e; for name in $(FUZZ_TARGETS); do \
	    mkdir -p target/fuzz/corpus/$$name; \
	    cargo fuzz run --fuzz-dir fuzz/.package --target-dir target/fuzz --sanitizer none \
	        $(FUZZ_FLAGS) $$name target/fuzz/corpus/$$name $$(find fuzz/seeds -name $$name) \
	        -- -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=target/fuzz/; \
	done
