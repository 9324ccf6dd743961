// SPDX-License-Identifier: MIT
/* Shows the default window of two pages, one access at a time. */
#include <err.h>
#include <stdio.h>

#include <netmalloc.h>

#define PAGE 4096L
#define PAGES 4

static void report(const char *action, const char *text)
{
	struct netmalloc_stats stats;

	if (netmalloc_get_stats(&stats, sizeof(stats)))
		err(1, "netmalloc_get_stats");
	printf("%-5s \"%s\"   local %llu, on the server %llu, sent %llu, fetched %llu\n",
	       action, text, stats.resident, stats.stored, stats.pages_out,
	       stats.pages_in);
}

int main(void)
{
	char *memory = netmalloc(PAGES * PAGE), copy[16];
	int i;

	if (!memory)
		err(1, "netmalloc");
	for (i = 0; i < PAGES; i++) {
		snprintf(memory + i * PAGE, sizeof(copy), "page %d", i);
		report("write", memory + i * PAGE);
	}
	for (i = 0; i < PAGES; i++) {
		snprintf(copy, sizeof(copy), "%s", memory + i * PAGE);
		report("read", copy);
	}
	return netfree(memory);
}
