// SPDX-License-Identifier: MIT
/*
 * Measures the store's round trip and rate. The pages go through the module, so
 * the figures include checksums and encryption, and any user can take them.
 */
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/wait.h>

#include "lib.h"
#include "sizes.h"

/* The store has this long to answer each step of a measurement. */
#define STEP_SECONDS 5
/* A measurement ends when it has lasted this long, or has used its pages. */
#define ENOUGH_SECONDS 0.25
#define MOST_TRIPS 31
#define MOST_PAGES 4096UL

/*
 * Sends pages to the store and reads them back, and times both. It ends the
 * process if that fails.
 */
static void exchange(size_t pages, double *writing, double *reading)
{
	size_t size = pages * PAGE;
	volatile char *memory;
	double start;

	alarm(STEP_SECONDS);
	memory = netmalloc(size);
	if (!memory)
		_exit(ENOMEM);
	for (size_t at = 0; at < size; at += PAGE)
		memory[at] = 1;

	start = seconds_now();
	if (netmalloc_advise((void *)memory, size, NETMALLOC_EVICT))
		_exit(1);
	*writing = seconds_now() - start;

	start = seconds_now();
	if (pages > 1)
		netmalloc_advise((void *)memory, size, NETMALLOC_WILLNEED);
	for (size_t at = 0; at < size; at += PAGE)
		if (memory[at] != 1)
			_exit(1);
	*reading = seconds_now() - start;
	netfree((void *)memory);
}

static int compare_times(const void *a, const void *b)
{
	double first = *(const double *)a, second = *(const double *)b;

	return (first > second) - (first < second);
}

/* The round trip is the median time of a fault on one stored page. */
static void measure_round_trip(struct speed *speed)
{
	double trips[MOST_TRIPS], writing, start = seconds_now();
	size_t count = 0;

	do
		exchange(1, &writing, &trips[count++]);
	while (count < MOST_TRIPS && seconds_now() - start < ENOUGH_SECONDS);
	qsort(trips, count, sizeof(*trips), compare_times);
	speed->round_trip = trips[count / 2];
}

/*
 * The batch doubles until its round trip is a small part of its time, or the
 * next one might not finish in time. So a slow link gets only a few pages.
 */
static void measure_rates(struct speed *speed)
{
	/* Other programs must not find the store or the memory full. */
	uint64_t most = nm_default_window() / PAGE / 4;
	double writing = 0, reading = 0;
	struct counters machine;

	read_machine(&machine);
	if (counter(&machine, "store_capacity"))
		most = MIN(most, counter(&machine, "store_free") / 4);
	/* NETMALLOC_WILLNEED fetches at most half a window. */
	netmalloc_set_window(2 * MOST_PAGES);
	for (size_t pages = 16; pages <= MIN(most, MOST_PAGES); pages *= 2) {
		exchange(pages, &writing, &reading);
		speed->write_rate = (double)(pages * PAGE) / writing;
		speed->read_rate = (double)(pages * PAGE) / reading;
		if (MAX(writing, reading) >
			    ENOUGH_SECONDS + 8 * speed->round_trip ||
		    writing + reading > STEP_SECONDS / 4.0)
			break;
	}
}

/* In a child, since it may hang or get SIGBUS. Returns the child's status. */
int measure_store(struct speed *result)
{
	struct speed *shared = mmap(NULL, sizeof(*shared),
				    PROT_READ | PROT_WRITE,
				    MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	int status = -1;

	if (shared == MAP_FAILED)
		err(1, "mmap");
	fflush(stdout);
	if (!fork()) {
		measure_round_trip(shared);
		measure_rates(shared);
		_exit(0);
	}
	wait(&status);
	*result = *shared;
	return status;
}
