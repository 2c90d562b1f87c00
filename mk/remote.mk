# References between processes. Only these targets need ZeroMQ.
target/examples/remote: $(wildcard examples/remote/*.[ch]) include/pinfold.h | build
	@$(CC) -E -include zmq.h -x c /dev/null >/dev/null 2>&1 \
	    || { echo "This example needs ZeroMQ: on Debian, install libzmq3-dev." >&2; exit 1; }
	@mkdir -p $(@D)
	$(CC) -std=gnu11 -O2 -g -Wall -Wextra -Werror -pthread -Iinclude $(filter %.c,$^) \
		-Ltarget/release -lpinfold -lzmq -Wl,-rpath,'$$ORIGIN/../release' -o $@

.PHONY: demo-remote test-remote test-remote-random
demo-remote: target/examples/remote
	@echo
	@$<

test-remote: build
	tests/run.py remote

# Only CI runs this unasked.
test-remote-random: build
	tests/run.py remote_random

TEST_TARGETS += test-remote
