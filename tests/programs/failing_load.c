// SPDX-License-Identifier: MIT
/*
 * failing_load MODULE PARAMETERS TIMES: loads the module again and again, with
 * one of its own allocations failing each time, and prints how many loads
 * failed.
 */
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "far.h"

#define NEVER 1000000

static void *image;
static size_t image_size;
static long failures;

/* Makes the nth allocation fail. Returns how many there were, up to that. */
static long load(const char *parameters, long nth)
{
	int countdown = open("/proc/thread-self/fail-nth", O_RDWR);
	char text[32] = "";
	bool loaded;

	must(countdown >= 0 && dprintf(countdown, "%ld", nth) > 0);
	loaded = !syscall(SYS_init_module, image, image_size, parameters);
	must(pread(countdown, text, sizeof(text) - 1, 0) > 0);
	must(write(countdown, "0", 1) == 1 && !close(countdown));
	must(!loaded || !syscall(SYS_delete_module, "netmalloc", O_NONBLOCK));
	failures += !loaded && nth != NEVER;
	return nth - strtol(text, NULL, 10);
}

int main(int argc, char **argv)
{
	long times, first, last;
	struct stat info;
	int file;

	must(argc == 4);
	times = strtol(argv[3], NULL, 0);
	file = open(argv[1], O_RDONLY);
	must(file >= 0 && !fstat(file, &info));
	image_size = info.st_size;
	image = mmap(NULL, image_size, PROT_READ, MAP_PRIVATE | MAP_POPULATE,
		     file, 0);
	must(image != MAP_FAILED);

	/* A bad parameter ends the load where the kernel's part of it ends. */
	first = load("protocol=3", NEVER);
	last = load(argv[2], NEVER);
	must(first < last);
	for (long i = 0; i < times; i++)
		load(argv[2], first + (last - first) * i / times);
	printf("%ld\n", failures);
	return 0;
}
