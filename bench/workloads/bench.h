/* SPDX-License-Identifier: MIT */
/* The programs here print "name value" lines for the Python beside them. */
#pragma once
#include <time.h>

#include "far.h"

static inline double seconds_by(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static inline double now(void)
{
	return seconds_by(CLOCK_MONOTONIC);
}

static inline int by_value(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

static inline void print_latencies(double *samples, size_t count)
{
	qsort(samples, count, sizeof(*samples), by_value);
	printf("median_us %.1f\np99_us %.1f\n", samples[count / 2] * 1e6,
	       samples[count * 99 / 100] * 1e6);
}
