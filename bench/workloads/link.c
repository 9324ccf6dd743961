// SPDX-License-Identifier: MIT
/*
 * link netmalloc|nbd IPV4 PORT: the bare link to a server, from user space, one
 * request at a time. Prints the time for a page by itself and in batches of 64.
 */
#include "peer.h"

#define PAGES 16384

int main(int argc, char **argv)
{
	static double samples[1500];
	move_fn *move;
	double start;

	must(argc == 4);
	move = dial(argv + 1);
	/* The first pass lets each server allocate, and is not timed. */
	for (int pass = 0; pass < 3; pass++) {
		start = now();
		for (long first = 0; first < PAGES; first += BATCH)
			move(pass < 2, first, BATCH);
		if (pass)
			printf("%s_us %f\n", pass < 2 ? "write" : "read",
			       (now() - start) * 1e6 / PAGES);
	}
	for (size_t i = 0; i < sizeof(samples) / sizeof(*samples); i++) {
		start = now();
		move(false, (long)(mix(i) % PAGES), 1);
		samples[i] = now() - start;
	}
	print_latencies(samples, sizeof(samples) / sizeof(*samples));
	if (move == move_netmalloc)
		move(false, 0, 0);
	return 0;
}
