/* SPDX-License-Identifier: MIT */
/* The counters in /proc/netmalloc, parsed. Their names are the module's. */
#ifndef NM_CLI_COUNTERS_H
#define NM_CLI_COUNTERS_H

#include "cli.h"

#define MACHINE_COUNTERS "/proc/netmalloc/counters"
#define PROCESS_COUNTERS "/proc/netmalloc/processes"
#define MAX_COUNTERS 96
#define MAX_BUCKETS 128

struct counters {
	long pid; /* 0 for the machine */
	char name[80]; /* as the module escapes it */
	char state[16];
	size_t count, bucket_count;
	struct {
		char name[32];
		uint64_t value;
	} items[MAX_COUNTERS];
	struct {
		uint64_t below_us, waits;
	} buckets[MAX_BUCKETS];
};

void read_machine(struct counters *counters);
bool store_is_up(const struct counters *machine);
bool next_process(char **text, struct counters *counters);
char *read_processes(void);
uint64_t counter(const struct counters *counters, const char *name);
uint64_t wait_percentile(const struct counters *now,
			 const struct counters *before, unsigned int percent);

#endif
