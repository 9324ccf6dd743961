// SPDX-License-Identifier: MIT
/* Parses the counters in /proc/netmalloc. Their names are the module's. */
#include "lib.h"

static char *read_proc(const char *path)
{
	char *text = read_file(path);

	if (!text && errno == ENOENT)
		errx(1, NOT_LOADED);
	if (!text)
		err(1, "%s", path);
	return text;
}

static void parse_line(char *value, struct counters *counters)
{
	const char *name = strsep(&value, " ");
	size_t *n = &counters->bucket_count;

	if (!value)
		return;
	if (!strcmp(name, "process")) {
		counters->pid = strtol(value, &value, 10);
		snprintf(counters->name, sizeof(counters->name), "%s",
			 value + !!*value);
	} else if (!strcmp(name, "state")) {
		snprintf(counters->state, sizeof(counters->state), "%s", value);
	} else if (!strcmp(name, "wait_us")) {
		for (; *value && *n < MAX_BUCKETS; ++*n) {
			counters->buckets[*n].below_us = strtoull(value, &value,
								  10);
			counters->buckets[*n].waits = strtoull(value + !!*value,
							       &value, 10);
		}
	} else if (counters->count < MAX_COUNTERS) {
		snprintf(counters->items[counters->count].name,
			 sizeof(counters->items->name), "%s", name);
		counters->items[counters->count++].value = strtoull(value, NULL,
								    10);
	}
}

/* Parses up to the next process, and moves @text past that. */
bool next_process(char **text, struct counters *counters)
{
	memset(counters, 0, sizeof(*counters));
	while (*text && !(counters->pid && !strncmp(*text, "process ", 8)))
		parse_line(strsep(text, "\n"), counters);
	return counters->pid;
}

void read_machine(struct counters *counters)
{
	char *text = read_proc(MACHINE_COUNTERS), *rest = text;

	next_process(&rest, counters);
	free(text);
}

/* Returns what the module was given as its server, to be freed. */
char *server_name(void)
{
	char *name = read_file(PARAMETERS "/server") ?: text_of("?");

	name[strcspn(name, "\n")] = '\0';
	return name;
}

bool store_is_up(const struct counters *machine)
{
	return !strcmp(machine->state, "up");
}

char *read_processes(void)
{
	return read_proc(PROCESS_COUNTERS);
}

uint64_t counter(const struct counters *counters, const char *name)
{
	for (size_t i = 0; i < counters->count; i++)
		if (!strcmp(counters->items[i].name, name))
			return counters->items[i].value;
	return 0;
}

/* Returns 1 if nothing has been compressed. */
double compression_ratio(uint64_t pages, uint64_t bytes)
{
	return bytes ? (double)pages * PAGE / (double)bytes : 1;
}

static uint64_t waits_in(const struct counters *now,
			 const struct counters *before, size_t bucket)
{
	for (size_t i = 0; before && i < before->bucket_count; i++)
		if (before->buckets[i].below_us ==
		    now->buckets[bucket].below_us)
			return now->buckets[bucket].waits -
			       before->buckets[i].waits;
	return now->buckets[bucket].waits;
}

/* An upper bound in microseconds, for the waits since @before, or all. */
uint64_t wait_percentile(const struct counters *now,
			 const struct counters *before, unsigned int percent)
{
	uint64_t total = 0, seen = 0;

	for (size_t i = 0; i < now->bucket_count; i++)
		total += waits_in(now, before, i);
	for (size_t i = 0; total && i < now->bucket_count; i++) {
		seen += waits_in(now, before, i);
		if (100 * seen >= percent * total)
			return now->buckets[i].below_us;
	}
	return 0;
}
