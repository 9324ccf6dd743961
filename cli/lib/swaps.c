// SPDX-License-Identifier: MIT
/* The state of the kernel's swap devices, as far as it concerns us. */
#include "lib.h"

#define KIB 1024
#define MAX_DEVICES 32 /* as in the kernel */

struct device {
	const char *name;
	uint64_t size, used;
	long priority;
};

/* Parses a line of /proc/swaps, and moves *@rest past it. */
static bool next_device(char **rest, struct device *device)
{
	char *line = strsep(rest, "\n");

	if (!line || !*line)
		return false;
	device->name = strtok_r(line, " \t", &line);
	strtok_r(NULL, " \t", &line);
	device->size = strtoull(line, &line, 10) * KIB;
	device->used = strtoull(line, &line, 10) * KIB;
	device->priority = strtol(line, NULL, 10);
	return true;
}

static void add_name(char *list, size_t size, const char *name)
{
	size_t length = strlen(list);

	snprintf(list + length, size - length, "%s%s", length ? ", " : "",
		 name);
}

struct swaps read_swaps(void)
{
	char *text = read_file("/proc/swaps"), *rest = text;
	struct device devices[MAX_DEVICES], *end = devices;
	struct swaps swaps = { 0 };

	strsep(&rest, "\n");
	while (end < devices + MAX_DEVICES && next_device(&rest, end)) {
		/* Seen from another mount of /dev, it has another path. */
		if (strcmp(basename(end->name),
			   basename(NETMALLOC_SWAP_DEVICE)) != 0) {
			end++;
			continue;
		}
		swaps.on = true;
		swaps.size = end->size;
		swaps.used = end->used;
		swaps.priority = end->priority;
	}
	for (const struct device *other = devices; other < end; other++) {
		swaps.room_elsewhere += other->size - other->used;
		add_name(other->priority < swaps.priority ? swaps.after :
							    swaps.before,
			 sizeof(swaps.before), other->name);
	}
	free(text);
	return swaps;
}

bool zswap_is_on(void)
{
	return file_has(ZSWAP_ENABLED, "Y");
}

/* What would keep a job's pages from reaching the store? */
struct problem swap_problem(void)
{
	struct swaps swaps = read_swaps();

	if (!swaps.on)
		return (struct problem){ "swap to the store is not on",
					 "run 'sudo netmalloc swap on'" };
	/* With a lower priority, root has chosen that order. */
	if (*swaps.before && swaps.priority == SWAP_PRIORITY)
		return (struct problem){
			text_of("%s would take pages before the store does",
				swaps.before),
			text_of("run 'sudo swapoff %.*s', and turn it on with a lower --priority",
				(int)strcspn(swaps.before, ","), swaps.before)
		};
	if (!number_in("/proc/sys/vm/swappiness", ""))
		return (struct problem){
			"vm.swappiness is 0, so a job would be killed at its budget",
			"run 'sudo sysctl vm.swappiness=1'"
		};
	return (struct problem){ 0 };
}
