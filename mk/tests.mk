# The native interface from C, and the checks on the tests themselves. See docs/testing.md.

TEST_TARGETS += test-c test-random
.PHONY: test-c test-random test-scaling soak mutants

MINUTES ?= 10

test-c: build
	c-tests/run.py native/ image/ faults/ guest/ policy/ memory/ regressions/ --exclude api=boehm --exclude guest/bystanders --exclude guest/unused

test-random: build
	c-tests/run.py random/
	tests/run.py mutants

test-scaling: build
	c-tests/scaling.py

# The rest take minutes or fetch packages, so only CI runs them unasked.
.PHONY: test-programs test-systems test-ports
test-programs: build
	tests/run.py other_languages

test-systems: build
	c-tests/systems/run.sh debian
	c-tests/systems/run.sh boehm

# PART=quick is what CI runs. PORTS names some of the targets in c-tests/ports/targets.
PART ?= whole
test-ports:
	c-tests/ports/run.sh $(PART) $(PORTS)

soak: build
	c-tests/soak.py $(MINUTES)

mutants: build
	c-tests/mutants.py
