// SPDX-License-Identifier: MIT
/*
 * hammer MODULE PARAMETERS ROUNDS: unloads and loads the module while two
 * threads call it, and prints how many of their allocations were served.
 */
#include "module_image.h"

static volatile bool stop;
static const char *parameters;
static long rounds, served;

static void cycle(void)
{
	for (long i = 0; i < rounds; i++) {
		while (!unload_module()) {
			must(errno == EWOULDBLOCK);
			usleep(500);
		}
		must(load_module(parameters));
		for (long before = __atomic_load_n(&served, __ATOMIC_RELAXED);
		     __atomic_load_n(&served, __ATOMIC_RELAXED) == before;)
			usleep(2000);
	}
	stop = true;
}

static void *call(void *number)
{
	struct netmalloc_stats ignored;
	long *memory;

	if (!number)
		cycle();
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
		usleep(memory ? 100000 : 30000);
	}
	return NULL;
}

int main(int argc, char **argv)
{
	must(argc == 4);
	read_module(argv[1]);
	parameters = argv[2];
	rounds = strtol(argv[3], NULL, 0);
	run_threads(3, call);
	printf("%ld\n", served);
	return 0;
}
