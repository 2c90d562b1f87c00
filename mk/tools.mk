# Tests of the command, the trace, the report and the packages.
.PHONY: test-command test-snapshots devtools test-install update-abi report-picture
TEST_TARGETS += test-command test-snapshots test-install

test-command: build
	tests/run.py run one_collector trace report abi names first_release gc_headers profile

test-snapshots: build target/examples/lisp
	tests/run.py snapshot

# The parser of Chrome's DevTools, which those tests read snapshots with.
devtools:
	npm install --prefix target/devtools --ignore-scripts --no-audit --no-fund --no-package-lock \
	    heap-snapshot-toolkit@1.1.3

test-install: build
	tests/run.py install

update-abi: build
	python3 tests/python/abi.py

# docs/report.png, from a real run. It needs Chromium and Debian's iso-codes.
report-picture: target/examples/json
	target/release/pinfold run --trace target/picture.json -- $< --round-trip --threads 1 \
	    --rounds 80 /usr/share/iso-codes/json/iso_*.json
	target/release/pinfold report target/picture.json -o target/picture.html
	chromium --headless --disable-gpu --disable-background-networking --disable-component-update \
	    --disable-sync --no-first-run --hide-scrollbars --user-data-dir=target/picture-profile \
	    $$([ "$$(id -u)" = 0 ] && echo --no-sandbox) --window-size=1240,2210 \
	    --screenshot=docs/report.png target/picture.html 2>/dev/null
