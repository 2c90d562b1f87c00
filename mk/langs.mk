# The bindings, the guide's examples, the malloc library, and the debugging aids.
TEST_TARGETS += test-languages test-malloc test-inspect
.PHONY: test-languages test-malloc test-inspect test-cpython

test-languages: build
	c-tests/run.py cpp/
	tests/run.py cpp_header guide ffi

test-malloc: build
	c-tests/run.py malloc/
	tests/run.py malloc cpython.Modules.test_a_sample

test-inspect: build
	c-tests/run.py inspect/
	tests/run.py debuggers

# Takes minutes, so `make test` runs only a sample.
test-cpython: build
	tests/run.py cpython.Modules.test_broadly
