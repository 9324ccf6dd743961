// SPDX-License-Identifier: MIT
/* Calls the module without pause until input ends, while it comes and goes. */
#include <poll.h>

#include "far.h"

static volatile bool stop;
static long served;

static void *call(void *number)
{
	struct netmalloc_stats ignored;
	long *memory;

	if (!number) {
		poll(&(struct pollfd){ 0, POLLIN, 0 }, 1, -1);
		stop = true;
	}
	while (!stop) {
		memory = netmalloc(3 * PAGE);
		if (memory) {
			for (long i = 0; i < 3; i++)
				memory[i * 512] = i + 1;
			must(memory[0] == 1 && !netfree(memory));
			__atomic_add_fetch(&served, 1, __ATOMIC_RELAXED);
		}
		netmalloc_get_stats(&ignored, sizeof(ignored));
		for (int i = 0; i < 50; i++)
			syscall(185, NULL);
		usleep(memory ? 40000 : 3000);
	}
	return NULL;
}

int main(void)
{
	run_threads(3, call);
	printf("%ld\n", served);
	return 0;
}
