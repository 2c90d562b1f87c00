# The bindings, the guide's examples, the malloc library, and the debugging aids.
TEST_TARGETS += test-languages test-malloc test-inspect
.PHONY: test-languages test-malloc test-inspect test-cpython

test-languages: build
	c-tests/run.py cpp/
	python3 -B c-tests/cpp/header_test.py
	python3 -B examples/guide/guide_test.py
	python3 -B examples/ffi/ffi_test.py

test-malloc: build
	c-tests/run.py malloc/
	python3 -B c-tests/malloc/interpreters_test.py
	python3 -B c-tests/malloc/cpython.py

test-inspect: build
	c-tests/run.py inspect/
	python3 -B c-tests/inspect/debuggers_test.py

# Takes minutes, so `make test` runs only a sample.
test-cpython: build
	python3 -B c-tests/malloc/cpython.py --broad
