// SPDX-License-Identifier: MIT
/* The cost of netfree and netmalloc, at a thousand and a million regions. */
#include "bench.h"

#define PAIRS 50000

static void *live[1000000];

static void measure(const char *name, long from, long count)
{
	uint64_t seed = 1;
	double start;

	for (long i = from; i < count; i++)
		must((live[i] = netmalloc(16 + below(&seed, 500))));
	start = now();
	for (int i = 0; i < PAIRS; i++) {
		void **slot = &live[below(&seed, count)];

		must(!netfree(*slot) &&
		     (*slot = netmalloc(16 + below(&seed, 500))));
	}
	printf("%s %f\n", name, (now() - start) * 1e6 / PAIRS);
}

int main(void)
{
	measure("thousand_us", 0, 1000);
	measure("million_us", 1000, 1000000);
	return 0;
}
