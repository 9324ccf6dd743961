/* SPDX-License-Identifier: MIT */
/* What the guest's test programs share. */
#pragma once
#include <err.h>
#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <netmalloc.h>

#include "random.h"

#define PAGE 4096L
#define MIB (1024L * 1024)

#define must(condition) \
	((condition) ? (void)0 : err(99, "line %d: %s", __LINE__, #condition))

/* Words that differ for each seed and offset. Sizes are multiples of 8. */
static inline void fill(void *memory, size_t size, uint64_t seed)
{
	uint64_t *words = memory;

	for (size_t i = 0; i < size / 8; i++)
		words[i] = mix((seed << 36) + i);
}

/* Seed 0 stands for zeros. */
static inline bool holds_from(const void *memory, size_t start, size_t end,
			      uint64_t seed)
{
	const volatile uint64_t *words = memory;

	for (size_t i = start / 8; i < end / 8; i++)
		if (words[i] != (seed ? mix((seed << 36) + i) : 0))
			return false;
	return true;
}

static inline bool holds(const void *memory, size_t size, uint64_t seed)
{
	return holds_from(memory, 0, size, seed);
}

static inline struct netmalloc_stats stats(void)
{
	struct netmalloc_stats now;

	must(!netmalloc_get_stats(&now, sizeof(now)));
	return now;
}

static inline void evict(void *memory, size_t size)
{
	must(!netmalloc_advise(memory, size, NETMALLOC_EVICT));
}

/* New memory, filled, with none of it local. */
static inline char *far_filled(size_t size, uint64_t seed)
{
	char *memory = netmalloc(size);

	must(memory);
	fill(memory, size, seed);
	evict(memory, size);
	return memory;
}

/* It holds the pattern now, and again after a trip to the store. */
static inline bool keeps(void *memory, size_t size, uint64_t seed)
{
	bool before = holds(memory, size, seed);

	evict(memory, size);
	return before && holds(memory, size, seed);
}

static inline long machine_counter(const char *name)
{
	FILE *file = fopen("/proc/netmalloc/counters", "r");
	size_t length = strlen(name);
	char line[2048];
	long value = -1;

	must(file);
	while (fgets(line, sizeof(line), file))
		if (!strncmp(line, name, length) && line[length] == ' ')
			value = strtol(line + length, NULL, 10);
	fclose(file);
	must(value >= 0);
	return value;
}

/* For what the module does in the background. Gives up after 30 s. */
#define eventually(condition)                    \
	({                                       \
		int tries_ = 3000;               \
		while (!(condition) && --tries_) \
			usleep(10000);           \
		tries_ > 0;                      \
	})

/* Runs the expression in a child, which exits with 0 if it is true. */
#define in_child(expression)                  \
	({                                    \
		pid_t child_ = fork();        \
		must(child_ >= 0);            \
		if (!child_)                  \
			_exit(!(expression)); \
		child_;                       \
	})

/* The exit status, or minus the signal. */
static inline int outcome(pid_t child)
{
	int status;

	must(waitpid(child, &status, 0) == child);
	return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static inline bool is_mapped(const void *address)
{
	return !msync((void *)((uintptr_t)address & -PAGE), PAGE, MS_ASYNC);
}

/* Each thread's argument is its number. Returns how many returned non-NULL. */
static inline int run_threads(long count, void *(*body)(void *))
{
	pthread_t threads[count];
	int failed = 0;
	void *result;

	for (long i = 0; i < count; i++)
		must(!pthread_create(&threads[i], NULL, body, (void *)i));
	for (long i = 0; i < count; i++) {
		must(!pthread_join(threads[i], &result));
		failed += !!result;
	}
	return failed;
}
