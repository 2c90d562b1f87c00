# Installing and packaging. docs/installing.md is the manual.
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
DESTDIR ?=

.PHONY: install uninstall dist

install uninstall: export PREFIX := $(PREFIX)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export DESTDIR := $(DESTDIR)

# sudo usually hides cargo: `make && sudo make install` then installs what is built.
install: $(if $(shell command -v cargo),build)
	packaging/install.sh install

uninstall:
	packaging/install.sh uninstall

DISTDIR ?= dist
# Not from the environment, where the name often means something else.
TARGET =
dist:
	CARGO='$(CARGO)' packaging/dist.sh '$(DISTDIR)' $(TARGET)
