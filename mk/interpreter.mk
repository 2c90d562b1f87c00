# The bytecode interpreter of bench/interpreter, on each collector and at each stage of a port.
INTERPRETER_OUT := target/bench/interpreter
INTERPRETERS := $(addprefix $(INTERPRETER_OUT)/,malloc boehm untyped half tagged)
INTERPRETER_SOURCES := $(filter-out bench/interpreter/on_%,$(wildcard bench/interpreter/*.[ch]))
INTERPRETER_PINFOLD := -Iinclude -Ltarget/release -lpinfold -Wl,-rpath,'$$ORIGIN/../../release'

INTERPRETER_malloc := -DON_MALLOC
INTERPRETER_boehm := -DON_BOEHM -lgc
INTERPRETER_untyped := -DTAGGED_OBJECTS=0 -DTAGGED_BUFFERS=0 $(INTERPRETER_PINFOLD)
INTERPRETER_half := -DTAGGED_OBJECTS=1 -DTAGGED_BUFFERS=0 $(INTERPRETER_PINFOLD)
INTERPRETER_tagged := -DTAGGED_OBJECTS=1 -DTAGGED_BUFFERS=1 $(INTERPRETER_PINFOLD)

$(INTERPRETER_OUT)/malloc: bench/interpreter/on_malloc.c
$(INTERPRETER_OUT)/boehm: bench/interpreter/on_boehm.c
$(addprefix $(INTERPRETER_OUT)/,untyped half tagged): bench/interpreter/on_pinfold.c include/pinfold.h
$(INTERPRETERS): $(INTERPRETER_SOURCES) | build
	@mkdir -p $(@D)
	$(CC) -std=gnu11 -O2 -g -flto -Wall -Wextra -Werror $(filter %.c,$^) $(INTERPRETER_$(@F)) -lm -o $@

.PHONY: interpreters test-interpreter
interpreters: $(INTERPRETERS)
bench-programs: $(INTERPRETERS)

test-interpreter: $(INTERPRETERS)
	tests/run.py interpreter mistakes

TEST_TARGETS += test-interpreter
