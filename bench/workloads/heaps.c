// SPDX-License-Identifier: MIT
/*
 * heaps plain|inside: the time of a malloc and a free, outside or inside a
 * heap. heaps processes|components: the CPU time of one 16-byte message. The
 * library is preloaded when it is wanted, so that "plain" can do without.
 */
#include <dlfcn.h>
#include <sys/resource.h>
#include <sys/time.h>

#include <netmalloc_heap.h>

#include "bench.h"

#define ROUNDS 100000
#define LIVE 64
#define MESSAGES 100000

#define LOOK_UP(name) ((__typeof__(name) *)dlsym(RTLD_DEFAULT, #name))

static void churn(void)
{
	static void *volatile live[LIVE];
	double start = now();

	for (int round = 0; round < ROUNDS; round++) {
		for (int i = 0; i < LIVE; i++)
			live[i] = malloc(16 + i * 7);
		for (int i = 0; i < LIVE; i++)
			free(live[i]);
	}
	printf("ns %f\n", (now() - start) * 1e9 / ROUNDS / LIVE);
}

/* Each side makes a message of its own, as middleware does. */
static void publish(uint64_t number, uint64_t *wire)
{
	uint64_t *volatile message = malloc(16);

	message[0] = number;
	message[1] = ~number;
	memcpy(wire, message, 16);
	free(message);
}

static void subscribe(uint64_t number, const uint64_t *wire)
{
	uint64_t *volatile message = malloc(16);

	memcpy(message, wire, 16);
	must(message[0] == number && message[1] == ~number);
	free(message);
}

static void as_components(void)
{
	__typeof__(netmalloc_heap_enter) *enter = LOOK_UP(netmalloc_heap_enter);
	__typeof__(netmalloc_heap_leave) *leave = LOOK_UP(netmalloc_heap_leave);
	struct netmalloc_heap *publisher, *subscriber;
	uint64_t wire[2];

	publisher = LOOK_UP(netmalloc_heap_create)("publisher",
						   NETMALLOC_HEAP_ISOLATED);
	subscriber = LOOK_UP(netmalloc_heap_create)("subscriber",
						    NETMALLOC_HEAP_ISOLATED);
	must(publisher && subscriber);
	for (uint64_t i = 0; i < MESSAGES; i++) {
		enter(publisher);
		publish(i, wire);
		leave();
		enter(subscriber);
		subscribe(i, wire);
		leave();
	}
}

static void as_processes(void)
{
	uint64_t wire[2];
	int ends[2];
	pid_t child;

	must(!pipe(ends));
	child = fork();
	for (uint64_t i = 0; i < MESSAGES; i++) {
		if (child) {
			publish(i, wire);
			must(write(ends[1], wire, 16) == 16);
		} else {
			must(read(ends[0], wire, 16) == 16);
			subscribe(i, wire);
		}
	}
	if (!child)
		_exit(0);
	must(!outcome(child));
}

static void exchange(void (*run)(void))
{
	double start = seconds_by(CLOCK_PROCESS_CPUTIME_ID), used;
	struct rusage child;

	run();
	used = seconds_by(CLOCK_PROCESS_CPUTIME_ID) - start;
	getrusage(RUSAGE_CHILDREN, &child);
	timeradd(&child.ru_utime, &child.ru_stime, &child.ru_utime);
	used += (double)child.ru_utime.tv_sec +
		(double)child.ru_utime.tv_usec / 1e6;
	printf("ns %f\n", used * 1e9 / MESSAGES);
}

int main(int argc, char **argv)
{
	must(argc == 2);
	if (!strcmp(argv[1], "inside"))
		must(!LOOK_UP(netmalloc_heap_enter)(
			LOOK_UP(netmalloc_heap_create)("heap", 0)));
	if (!strcmp(argv[1], "processes"))
		exchange(as_processes);
	else if (!strcmp(argv[1], "components"))
		exchange(as_components);
	else
		churn();
	return 0;
}
