// SPDX-License-Identifier: MIT
/*
 * clients netmalloc|nbd IPV4 PORT CLIENTS read|write PAGES SECONDS [MIB]: that
 * many clients each move runs of PAGES pages from random places. With 0 seconds
 * they only store their pages, and leave them there. With MIB each has that
 * much, and waits for it to reach the disk before it begins.
 */
#include "peer.h"

#define MAX_SAMPLES (1 << 22)

static char **words;
static double samples[MAX_SAMPLES], seconds;
static long batch, requests, pages_each = 4096;
static pthread_barrier_t ready, finished;

static void *be_a_client(void *number)
{
	long base = (long)number * pages_each, n;
	bool write = !strcmp(words[4], "write");
	uint64_t seed = ((uintptr_t)number + 1) << 32;
	move_fn *move = dial(words);
	double start, end;

	for (long page = 0; page < pages_each; page += BATCH)
		move(true, base + page, BATCH);
	if (words[7])
		sync();
	pthread_barrier_wait(&ready);
	for (end = now() + seconds; (start = now()) < end;) {
		move(write, base + (long)below(&seed, pages_each - batch),
		     batch);
		n = __atomic_fetch_add(&requests, 1, __ATOMIC_RELAXED);
		samples[n % MAX_SAMPLES] = now() - start;
	}
	pthread_barrier_wait(&finished);
	if (move == move_netmalloc && seconds > 0)
		move(false, 0, 0);
	return NULL;
}

int main(int argc, char **argv)
{
	long clients;

	must(argc == 8 || argc == 9);
	words = argv + 1;
	if (words[7])
		pages_each = strtol(words[7], NULL, 10) * 256;
	clients = strtol(words[3], NULL, 10);
	batch = strtol(words[5], NULL, 10);
	seconds = strtod(words[6], NULL);
	must(batch > 0 && batch <= BATCH);
	pthread_barrier_init(&ready, NULL, clients);
	pthread_barrier_init(&finished, NULL, clients);
	run_threads(clients, be_a_client);
	if (!requests)
		return 0;
	printf("pages_a_second %f\n", (double)(requests * batch) / seconds);
	print_latencies(samples,
			requests < MAX_SAMPLES ? requests : MAX_SAMPLES);
	return 0;
}
