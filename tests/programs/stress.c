// SPDX-License-Identifier: MIT
/*
 * stress SEED SECONDS [starved] [pooled]: threads allocate, grow, write, fork,
 * advise, change mappings and change the window at random, and compare every
 * byte with a twin in ordinary memory. If starved, it asks a debug kernel to
 * fail allocations. If pooled, it mostly has a compressed pool that overflows.
 */
#include <fcntl.h>
#include <time.h>

#include "far.h"

#define THREADS 4
#define BLOCKS 10
#define POOLED_WINDOW 256 /* the smallest that has a pool */
#define MIN_STEPS 40 /* for each thread, however slow the machine */

struct block {
	char *far, *model;
	size_t size;
	bool cut; /* its tail is unmapped */
};

struct worker {
	uint64_t state;
	struct block blocks[BLOCKS];
};

static uint64_t base_seed;
static time_t deadline;
static bool starved, pooled;
static long operations, forks, bytes_checked, refusals;

static void tally(long *counter, long amount)
{
	__atomic_add_fetch(counter, amount, __ATOMIC_RELAXED);
}

/* The store may be unreachable for a moment, so eviction may fail. */
static bool succeeded(bool ok)
{
	if (!ok && errno != EIO && !starved)
		err(1, "a call failed");
	tally(&refusals, !ok);
	return ok;
}

static void check(const struct block *block, size_t start, size_t size)
{
	if (size && memcmp(block->far + start, block->model + start, size) != 0)
		errx(1, "WRONG BYTE in %p + %zu, %zu long", block->far, start,
		     size);
	tally(&bytes_checked, (long)size);
}

static void scribble(struct worker *self, struct block *block, size_t start,
		     size_t size)
{
	/* The denser the noise, the less a page compresses. */
	static const size_t gaps[] = { 61, 29, 13, 5, 1 };
	size_t gap = gaps[pooled ? below(&self->state, 5) : 0];

	if (below(&self->state, 6))
		for (size_t i = start; i < start + size; i += gap)
			block->model[i] = (char)mix(self->state++);
	else
		memset(block->model + start, (int)below(&self->state, 3), size);
	memcpy(block->far + start, block->model + start, size);
}

static void renew(struct worker *self, struct block *block)
{
	check(block, 0, block->size);
	succeeded(!netfree(block->far));
	block->size = 1 + below(&self->state, 64UL << below(&self->state, 14));
	block->size += pooled ? 24 * PAGE : 0;
	block->cut = false;
	block->far = netcalloc(1, block->size);
	if (!succeeded(block->far))
		block->size = 0;
	memset(block->model, 0, block->size);
	if (pooled)
		scribble(self, block, 0, block->size);
}

static void resize(struct worker *self, struct block *block)
{
	size_t size = 1 + below(&self->state, MIB / 2), old = block->size;
	char *far = size > old ? netrealloc(block->far, size) : NULL;

	if (size <= old || !succeeded(far))
		return;
	block->far = far;
	block->size = size;
	memset(block->model + old, 0, size - old);
	memset(far + old, 0, size - old);
}

static bool live_as_child(struct worker *self)
{
	for (int i = 0; i < 3; i++) {
		struct block *block =
			&self->blocks[below(&self->state, BLOCKS)];

		check(block, 0, block->size);
		scribble(self, block, 0, block->size);
		netmalloc_advise(block->far, block->size, NETMALLOC_EVICT);
		check(block, 0, block->size);
	}
	return true;
}

static void branch(struct worker *self, struct block *block)
{
	pid_t child = fork();
	int status;

	if (!child)
		_exit(!live_as_child(self));
	if (!succeeded(child > 0))
		return;
	scribble(self, block, 0, block->size);
	if (!below(&self->state, 4))
		kill(child, SIGKILL);
	status = outcome(child);
	/* A child whose snapshot could not be made gets SIGBUS. */
	if (status && status != -SIGKILL && !(starved && status == -SIGBUS))
		errx(1, "a child ended with %d", status);
	tally(&forks, 1);
}

/* Acts on the whole pages of a part of the block. */
static void remap(struct worker *self, struct block *block, size_t start,
		  size_t size)
{
	size_t skip = -(uintptr_t)(block->far + start) % PAGE;
	char *pages = block->far + start + skip;

	if (size < skip + PAGE)
		return;
	size = (size - skip) & -PAGE;
	switch (below(&self->state, 4)) {
	case 0:
		if (succeeded(!mprotect(pages, size, PROT_READ)))
			check(block, start + skip, size);
		while (!succeeded(
			!mprotect(pages, size, PROT_READ | PROT_WRITE)))
			;
		break;
	case 1:
		succeeded(!madvise(pages, size, MADV_DONTNEED));
		break;
	case 2:
		if (succeeded(
			    !netmalloc_advise(pages, size, NETMALLOC_DISCARD)))
			memset(block->model + start + skip, 0, size);
		break;
	default:
		/* The block gives up its tail. */
		if (!below(&self->state, 4) &&
		    succeeded(!munmap(pages, size))) {
			block->size = start + skip;
			block->cut = true;
		}
	}
}

static void change_window(struct worker *self)
{
	size_t pages = 2UL << below(&self->state, 9);

	if (pooled && below(&self->state, 6))
		pages += POOLED_WINDOW;
	succeeded(!netmalloc_set_window(pages));
	if (pooled)
		succeeded(
			!netmalloc_set_compression(below(&self->state, 8) > 0));
}

static void step(struct worker *self)
{
	static const int advice[] = { NETMALLOC_EVICT,	  NETMALLOC_EVICT,
				      NETMALLOC_WILLNEED, NETMALLOC_SEQUENTIAL,
				      NETMALLOC_RANDOM,	  NETMALLOC_NORMAL };
	struct block *block = &self->blocks[below(&self->state, BLOCKS)];
	size_t start = below(&self->state, block->size + 1);
	size_t size = below(&self->state, block->size - start + 1);
	uint64_t dice = below(&self->state, 100);

	if (dice < 8 || !block->size)
		renew(self, block);
	else if (dice < 12 && !block->cut)
		resize(self, block);
	else if (dice < 42)
		scribble(self, block, start, size);
	else if (dice < 76)
		check(block, start, size);
	else if (dice < 86)
		succeeded(!netmalloc_advise(block->far + start, size,
					    advice[below(&self->state, 6)]));
	else if (dice < 95)
		remap(self, block, start, size);
	else if (dice < 98)
		change_window(self);
	else
		branch(self, block);
	tally(&operations, 1);
}

static void starve(void)
{
	int mark = open("/proc/thread-self/make-it-fail", O_WRONLY);

	must(mark >= 0 && write(mark, "1", 1) == 1 && !close(mark));
}

static struct worker workers[THREADS];

static void *work(void *number)
{
	struct worker *self = &workers[(long)number];

	if (starved)
		starve();
	self->state = mix(base_seed * THREADS + (long)number);
	for (long i = 0; i < MIN_STEPS || time(NULL) < deadline; i++)
		step(self);
	for (int i = 0; i < BLOCKS; i++)
		renew(self, &self->blocks[i]);
	return NULL;
}

int main(int argc, char **argv)
{
	if (argc < 3)
		errx(2, "usage: stress SEED SECONDS [starved] [pooled]");
	base_seed = strtoul(argv[1], NULL, 0);
	deadline = time(NULL) + strtol(argv[2], NULL, 0);
	for (int i = 3; i < argc; i++) {
		starved |= !strcmp(argv[i], "starved");
		pooled |= !strcmp(argv[i], "pooled");
	}
	must(!pooled || (!netmalloc_set_window(POOLED_WINDOW) &&
			 !netmalloc_set_compression(1)));
	/* A failed allocation while reading code would break the guest's 9p. */
	must(!starved || (!mlockall(MCL_CURRENT) && !munlockall()));
	for (int i = 0; i < THREADS * BLOCKS; i++)
		must((workers[i / BLOCKS].blocks[i % BLOCKS].model =
			      malloc(MIB)));
	run_threads(THREADS, work);
	printf("%ld operations, %ld forks, %ld bytes checked, %ld calls refused\n",
	       operations, forks, bytes_checked, refusals);
	return 0;
}
