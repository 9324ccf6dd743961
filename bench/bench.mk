# SPDX-License-Identifier: MIT
.PHONY: bench-programs
WORKLOADS := $(patsubst bench/workloads/%.c,build/bench/%,$(wildcard bench/workloads/*.c))
bench-programs: $(WORKLOADS) \
	$(addprefix build/bench/,native-heap.so orders-go Orders.class) \
	$(addprefix build/bench/topics/,ours cyclone iceoryx)

build/bench/no_module.o: bench/native/no_module.c $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -fPIC -c $< -o $@

build/bench/native-heap.so: $(HEAP) build/userlib/lock.o build/userlib/sizes.o \
		build/bench/no_module.o
	$(LINK_HEAP)

build/bench/orders-go: bench/workloads/orders.go
	GOCACHE='$(CURDIR)/build/go' CGO_ENABLED=0 go build -o $@ $<

build/bench/Orders.class: bench/workloads/Orders.java
	javac -Xlint:all -Werror -d $(@D) $<

build/bench/topics/blob.c: bench/topics/blob.idl
	@mkdir -p $(@D)
	cd $(@D) && idlc '$(CURDIR)/$<'

build/bench/topics/cyclone: build/bench/topics/blob.c
build/bench/topics/cyclone: PEER = -isystem $(@D) -lddsc
build/bench/topics/iceoryx: PEER = -isystem $(wildcard /usr/include/iceoryx/v*) \
	-liceoryx_binding_c

build/bench/topics/%: bench/topics/%.c bench/topics/driver.c $(TEST_HEADERS) build/libnetmalloc.a
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -Itests -pthread $(filter %.c %.a,$^) $(PEER) -o $@

build/bench/%: bench/workloads/%.c $(wildcard bench/workloads/*.h) $(TEST_HEADERS) \
		build/libnetmalloc.a
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -Itests -pthread $< build/libnetmalloc.a -o $@
