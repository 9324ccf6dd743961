# SPDX-License-Identifier: MIT
.PHONY: bench-programs
bench-programs: $(patsubst %.c,build/%,$(wildcard bench/*.c))

build/bench/%: bench/%.c bench/bench.h $(TEST_HEADERS) build/libnetmalloc.a
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -Itests -pthread $< build/libnetmalloc.a -o $@
