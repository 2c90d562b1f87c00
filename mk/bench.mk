# The benchmarks. `make bench BENCH='--help'` lists the runner's options.
BENCH_OUT := target/bench
BENCH_CFLAGS := -std=gnu11 -O2 -g -Wall -Wextra -Werror -pthread -Ibench/harness -Ibench/workloads
BENCH_HEADERS := $(wildcard bench/harness/*.h bench/harness/standin/*.h) include/pinfold.h

BENCH_WORKLOADS := $(basename $(notdir $(wildcard bench/workloads/*.c)))
BENCH_PROBES := $(basename $(notdir $(wildcard bench/probes/*.c)))
BENCH_PROGRAMS := $(BENCH_OUT)/measure \
	$(patsubst bench/%.c,$(BENCH_OUT)/%.so,$(wildcard bench/peers/*.c)) \
	$(addprefix $(BENCH_OUT)/pinfold/,$(BENCH_WORKLOADS) $(BENCH_PROBES) sweep) \
	$(addprefix $(BENCH_OUT)/boehm/,$(BENCH_WORKLOADS) startup scaling server byte_cache sweep) \
	$(addprefix $(BENCH_OUT)/bump/,$(BENCH_WORKLOADS))

BENCH_FLAGS_pinfold := -Iinclude
BENCH_FLAGS_boehm := -Ibench/harness/standin -DON_BOEHM
BENCH_FLAGS_bump := -Ibench/harness/standin -DON_BUMP
BENCH_LIBS_pinfold := -Ltarget/release -lpinfold -Wl,-rpath,'$$ORIGIN/../../release'
BENCH_LIBS_boehm := -lgc -ldl

# The rules for one collector. The harness is an archive, so a program links only what it uses.
define BENCH_RULES
$(BENCH_OUT)/$(1)/harness/%.o: bench/harness/%.c $(BENCH_HEADERS)
	@mkdir -p $$(@D)
	$$(CC) $(BENCH_CFLAGS) $(BENCH_FLAGS_$(1)) -c $$< -o $$@

$(BENCH_OUT)/$(1)/harness.a: $(patsubst %,$(BENCH_OUT)/$(1)/harness/%.o,bench on_$(1) stalls tasks)
	$$(AR) rcs $$@ $$^

$(BENCH_OUT)/$(1)/%: bench/workloads/%.c $(BENCH_OUT)/$(1)/harness.a | build
	$$(call bench_link,$(1))

$(BENCH_OUT)/$(1)/%: bench/probes/%.c $(BENCH_OUT)/$(1)/harness.a | build
	$$(call bench_link,$(1))

$(BENCH_OUT)/$(1)/sweep: $(wildcard bench/sweep/*) $(BENCH_OUT)/$(1)/harness.a | build
	$$(call bench_link,$(1))

$(BENCH_OUT)/$(1)/lisp: bench/workloads/program.lisp examples/lisp/lisp.h examples/common/text.c \
	$(filter-out %/main.c %/profile.c %/image.c,$(wildcard examples/lisp/*.c))
endef
bench_link = $(CC) $(BENCH_CFLAGS) $(BENCH_FLAGS_$(1)) $(filter %.c,$^) $(filter %.a,$^) \
	$(BENCH_LIBS_$(1)) -o $@
$(foreach collector,pinfold boehm bump,$(eval $(call BENCH_RULES,$(collector))))

$(BENCH_OUT)/measure: bench/harness/measure.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) $< -o $@

$(BENCH_OUT)/peers/%.so: bench/peers/%.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -shared -fPIC $< -ldl -o $@

.PHONY: bench bench-programs test-bench
bench-programs: $(BENCH_PROGRAMS)

bench: build bench-programs
	@python3 -B -m bench.runner $(BENCH)

test-bench: build bench-programs
	tests/run.py bench_peers bench_programs bench_runner

TEST_TARGETS += test-bench
