# The Lisp interpreter and the JSON reader.
EXAMPLES_OUT := target/examples
EXAMPLES := $(EXAMPLES_OUT)/lisp $(EXAMPLES_OUT)/json

$(EXAMPLES_OUT)/lisp: $(wildcard examples/lisp/*.[ch])
$(EXAMPLES_OUT)/json: $(wildcard examples/json/*.[ch])
$(EXAMPLES): $(wildcard examples/common/*.[ch]) include/pinfold.h | build
	@mkdir -p $(@D)
	$(CC) -std=gnu11 -O2 -g -Wall -Wextra -Werror -pthread -Iinclude $(filter %.c,$^) \
		-Ltarget/release -lpinfold -Wl,-rpath,'$$ORIGIN/../release' -o $@

.PHONY: demo test-examples
demo: $(EXAMPLES)
	@echo
	$(EXAMPLES_OUT)/lisp --stats examples/lisp/tour.lisp
	@echo
	$(EXAMPLES_OUT)/json --stats --round-trip --rounds 3000 examples/json/sample.json
	@echo
	@echo "To see each collection, run either again with PINFOLD_LOG=1."

test-examples: $(EXAMPLES)
	tests/run.py lisp json

TEST_TARGETS += test-examples
