# SPDX-License-Identifier: MIT
VERSION := $(shell cat VERSION)
KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share

PYTHON ?= /usr/bin/python3
PYTHON_HEADERS = $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))')

CFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Wshadow -Wno-unused-parameter $(if $(WERROR),-Werror)
FLAGS = -std=gnu11 -D_GNU_SOURCE -Iinclude $(WARNINGS) $(CPPFLAGS) $(CFLAGS)
SIZER := module/pager/policy/sizer
HEADERS := $(wildcard include/*.h userlib/*.h userlib/heap/*.h cli/*.h cli/*/*.h)
HEADERS += $(SIZER).h
# Programs in build/ find the libraries beside or above them.
LINK_HERE := -Lbuild -Wl,-rpath,'$$ORIGIN/..:$$ORIGIN/../..' -lnetmalloc

LIBRARIES := netmalloc netmalloc-heap
objects = $(patsubst %.c,build/%.o,$(wildcard $(1)))
PLAIN := $(call objects,userlib/netmalloc.c userlib/lock.c userlib/topic.c)
COMMON := $(call objects,userlib/netmalloc.c userlib/lock.c userlib/sizes.c)
PLUGINS := $(patsubst %.c,build/%.so,$(wildcard examples/plugins/*.c))
SERVER := $(wildcard server/netmalloc_server/*.py server/netmalloc_server/*/*.py)
EXAMPLES := $(patsubst %.c,build/%,$(wildcard examples/*.c))

.PHONY: all module user python install install-user install-module uninstall deb clean
.PHONY: x86-64
.SECONDARY:

all: user module

# BTF would need pahole, and nothing here uses it.
module:
	@test -d '$(KDIR)' || { echo "No kernel headers in $(KDIR): install them," \
		"or give KDIR=DIR. './run.sh' needs none." >&2; exit 1; }
	$(MAKE) -C '$(KDIR)' M='$(CURDIR)' CONFIG_DEBUG_INFO_BTF_MODULES= modules

user: $(LIBRARIES:%=build/lib%.so) build/libnetmalloc.a build/netmalloc \
	build/server/fast-table.so $(EXAMPLES) $(PLUGINS)

build/userlib/%.o: userlib/%.c $(HEADERS) | x86-64
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -fPIC -c $< -o $@

x86-64:
	@$(CC) -dumpmachine | grep -q ^x86_64 || { echo "netmalloc runs only on x86-64," \
		"and this compiler is for $$($(CC) -dumpmachine)." >&2; exit 1; }

build/libnetmalloc.a: $(PLAIN)
	$(AR) rcs $@ $^

build/libnetmalloc.so.0: $(PLAIN) userlib/netmalloc.map
	$(CC) $(LDFLAGS) -shared -Wl,-soname,$(@F) \
		-Wl,--version-script=userlib/netmalloc.map $(PLAIN) -o $@

# libstdc++ comes before jemalloc, so that its operator new wins and calls us.
LINK_HEAP = $(CC) $(LDFLAGS) -shared -Wl,-soname,$(@F),-z,now,-z,nodelete \
	-Wl,--version-script=$(filter %.map,$^) $(filter %.o,$^) \
	-Wl,--no-as-needed -l:libstdc++.so.6 -ljemalloc -o $@
HEAP := $(call objects,userlib/heap/*.c) userlib/heap/netmalloc-heap.map

build/libnetmalloc-heap.so.0: $(HEAP) $(COMMON)
	$(LINK_HEAP)

# Or the compiler would turn our malloc and memset into a call of our calloc.
build/userlib/heap/%.o: FLAGS += -Iuserlib -fno-builtin-malloc -fno-builtin-calloc

build/cli/%.o: cli/%.c $(HEADERS) VERSION
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -Icli -Iuserlib -I$(dir $(SIZER)) \
		-DNETMALLOC_VERSION='"$(VERSION)"' \
		-DNETMALLOC_LIBDIR='"$(LIBDIR)"' -DNETMALLOC_DATADIR='"$(DATADIR)"' \
		-c $< -o $@

build/cli/sizer.o: $(SIZER).c $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -c $< -o $@

COMMAND := $(call objects,cli/*.c cli/*/*.c) build/cli/sizer.o
build/netmalloc: $(COMMAND) $(COMMON) $(PLAIN)
	$(CC) $(LDFLAGS) $^ -o $@

TABLE := $(wildcard server/native/*.[ch])
build/server/fast-table.so: $(TABLE)
	@mkdir -p $(@D)
	$(CC) $(FLAGS) $(LDFLAGS) -shared -fPIC -Wl,-Bsymbolic $(filter %.c,$^) -o $@

# The Python package, for PYTHONPATH=build/python and for Debian. pip uses setup.py.
PACKAGE := $(addprefix build/,$(wildcard python/netmalloc/*.py* python/netmalloc/py.typed))
python: $(PACKAGE) build/python/netmalloc/_native.abi3.so

$(PACKAGE): build/%: %
	install -Dm644 $< $@

build/python/%.so: $(wildcard python/native/*.[ch] userlib/*.c) $(HEADERS) | x86-64
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -Iuserlib -isystem $(PYTHON_HEADERS) $(LDFLAGS) \
		-shared -fPIC -fvisibility=hidden $(filter %.c,$^) -o $@

build/examples/plugin_host: LINK_HERE += -lnetmalloc-heap
build/examples/plugin_host: build/libnetmalloc-heap.so

build/examples/plugins/%.so: examples/plugins/%.c
	@mkdir -p $(@D)
	$(CC) $(FLAGS) $(LDFLAGS) -shared -fPIC $< -o $@

build/lib%.so: build/lib%.so.0
	ln -sf $(<F) $@

build/examples/%: examples/%.c $(HEADERS) build/libnetmalloc.so
	@mkdir -p $(@D)
	$(CC) $(FLAGS) $(LDFLAGS) $< $(LINK_HERE) -o $@

install: install-user install-module

# Prints the names that the manual page $$page describes, each of which is a link to it.
NAMES_IN_PAGE = sed -n '/^.SH NAME/{n;s/ \\-.*//;s/,//g;p}' man/$$page

install-user: user
	install -Dm644 -t '$(DESTDIR)$(INCLUDEDIR)' include/*.h
	install -Dm644 -t '$(DESTDIR)$(LIBDIR)' build/libnetmalloc.a \
		$(LIBRARIES:%=build/lib%.so.0)
	install -d '$(DESTDIR)$(LIBDIR)/pkgconfig' '$(DESTDIR)$(BINDIR)'
	for name in $(LIBRARIES); do \
		ln -sf lib$$name.so.0 '$(DESTDIR)$(LIBDIR)'/lib$$name.so && \
		sed -e "s|@NAME@|$$name|;s|@VERSION@|$(VERSION)|" \
			-e 's|@LIBDIR@|$(LIBDIR)|;s|@INCLUDEDIR@|$(INCLUDEDIR)|' \
			userlib/netmalloc.pc.in \
			> '$(DESTDIR)$(LIBDIR)'/pkgconfig/$$name.pc || exit; \
	done
	install -m755 -t '$(DESTDIR)$(BINDIR)' build/netmalloc
	install -Dm755 -t '$(DESTDIR)$(DATADIR)/netmalloc' server/server.py
	install -m644 -t '$(DESTDIR)$(DATADIR)/netmalloc' cli/plot.py
	for file in $(SERVER:server/%=%); do \
		install -Dm644 server/$$file '$(DESTDIR)$(DATADIR)'/netmalloc/$$file || exit; \
	done
	install -m644 -t '$(DESTDIR)$(DATADIR)/netmalloc/netmalloc_server' VERSION
	install -Dm644 -t '$(DESTDIR)$(LIBDIR)/netmalloc' build/server/fast-table.so
	ln -sfr '$(DESTDIR)$(LIBDIR)/netmalloc/fast-table.so' \
		'$(DESTDIR)$(DATADIR)/netmalloc/netmalloc_server'
	ln -sfr '$(DESTDIR)$(DATADIR)/netmalloc/server.py' \
		'$(DESTDIR)$(BINDIR)/netmalloc-server'
	install -Dm644 packaging/netmalloc.bash \
		'$(DESTDIR)$(DATADIR)/bash-completion/completions/netmalloc'
	for page in $(notdir $(wildcard man/*)); do \
		to='$(DESTDIR)$(DATADIR)'/man/man$${page##*.} && install -d "$$to" && \
		sed 's/@VERSION@/$(VERSION)/' man/$$page > "$$to/$$page" || exit; \
		for name in $$($(NAMES_IN_PAGE)); do \
			alias=$$name.$${page##*.}; \
			[ $$alias = $$page ] || ln -sf $$page "$$to/$$alias"; \
		done; \
	done
	$(if $(DESTDIR),,-ldconfig)

# Without headers for the running kernel, the rest is still worth having.
install-module:
ifeq ($(wildcard $(KDIR)),)
	@echo "Not installing the module: no kernel headers in $(KDIR)." >&2
else
	$(MAKE) module
	release=$$(modinfo -F vermagic netmalloc.ko | cut -d' ' -f1) && \
	install -Dm644 -t '$(DESTDIR)'/lib/modules/$$release/updates netmalloc.ko \
		$(if $(DESTDIR),,&& depmod $$release)
endif

# Only the command can turn swap off safely, so it stays while the module is loaded.
uninstall:
	@[ -n '$(DESTDIR)' ] || [ ! -e /proc/netmalloc ] || { echo "The module is" \
		"loaded: run 'sudo netmalloc unload' first." >&2; exit 1; }
	@[ -e '$(DESTDIR)$(BINDIR)/netmalloc' ] || echo "There is no netmalloc in" \
		'$(DESTDIR)$(BINDIR)'". If it is elsewhere, give its PREFIX." >&2
	rm -f '$(DESTDIR)$(BINDIR)/netmalloc' '$(DESTDIR)$(BINDIR)/netmalloc-server' \
		$(patsubst include/%,'$(DESTDIR)$(INCLUDEDIR)/%',$(wildcard include/*.h)) \
		$(foreach name,libnetmalloc.a netmalloc/fast-table.so \
			$(LIBRARIES:%=lib%.so) $(LIBRARIES:%=lib%.so.0) \
			$(LIBRARIES:%=pkgconfig/%.pc),'$(DESTDIR)$(LIBDIR)/$(name)') \
		$(foreach name,netmalloc/server.py netmalloc/plot.py \
			bash-completion/completions/netmalloc,'$(DESTDIR)$(DATADIR)/$(name)')
	rm -rf '$(DESTDIR)$(DATADIR)/netmalloc/netmalloc_server'
	for folder in '$(DESTDIR)$(LIBDIR)/netmalloc' '$(DESTDIR)$(DATADIR)/netmalloc'; do \
		[ ! -d "$$folder" ] || rmdir --ignore-fail-on-non-empty "$$folder" || exit; \
	done
	for page in $(notdir $(wildcard man/*)); do \
		for name in $$($(NAMES_IN_PAGE)); do \
			rm -f '$(DESTDIR)$(DATADIR)'/man/man$${page##*.}/$$name.$${page##*.} || exit; \
		done; \
	done
	for module in '$(DESTDIR)'/lib/modules/*/updates/netmalloc.ko; do \
		[ -e "$$module" ] || continue; \
		rm "$$module" $(if $(DESTDIR),,&& depmod $$(echo $$module | cut -d/ -f4)) || exit; \
	done
	$(if $(DESTDIR),,-ldconfig)

# From a copy, since debhelper cleans the tree and writes above it.
deb:
	rm -rf build/deb && mkdir -p build/deb/source
	tar -c --exclude=__pycache__ --exclude='*.o' --exclude='.*.cmd' Kbuild Makefile \
		CHANGELOG.md README.md VERSION cli debian docs examples include man module packaging \
		python server userlib | tar -xC build/deb/source
	sed -e 's/@VERSION@/$(VERSION)/' \
		-e "s/@DATE@/$$(git log -1 --format=%cD 2>/dev/null || date -R)/" \
		debian/changelog.in > build/deb/source/debian/changelog
	cd build/deb/source && MAKEFLAGS= dpkg-buildpackage -b -us -uc
	rm -rf build/deb/source

clean:
	rm -rf build python/*.egg-info
	rm -f *.ko *.o *.mod *.mod.c *.probe probed.h .*.cmd Module.symvers modules.order
	find module \( -name '*.o' -o -name '.*.cmd' \) -delete

-include tests/tests.mk bench/bench.mk
