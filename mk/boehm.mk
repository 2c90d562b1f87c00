# The Boehm interface: C programs compiled against gc.h, and Debian's own programs.

TEST_TARGETS += test-boehm test-clients
.PHONY: test-boehm test-clients test-all-clients

test-boehm: build
	c-tests/boehm/symbols.sh
	c-tests/run.py boehm/ api=boehm guest/bystanders guest/unused

test-clients: build
	c-tests/boehm/clients.py --scale 20 --stress-scale 1 guile guile-threads ecl nix neko w3m

# Every workload at full size. It takes minutes, and needs all the packages in docs/boehm.md.
test-all-clients: build
	c-tests/boehm/clients.py
