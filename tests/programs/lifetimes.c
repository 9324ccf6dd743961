// SPDX-License-Identifier: MIT
/*
 * lifetimes SEED SECONDS CGROUP CGROUP: raises one family of processes after
 * another. Relatives share a heap that overflows their pools. They fork, start
 * threads, exec, exit and are killed at random, alone and in bursts, and check
 * every page that they read. Meanwhile the first process, which has no far
 * memory, moves the limits of the two cgroups.
 */
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <time.h>

#include "far.h"

#define HEAP_PAGES 1024
#define THREAD_PAGES 48
#define POOLED_WINDOW 256 /* the smallest that has a pool */
#define SEATS 8
#define BURSTS 4 /* in the life of a family */
#define SHARED_FD 9

/* All processes map this, and keep its descriptor through exec. */
static struct {
	/* A process has a seat for as long as it lives. -1 is for a child. */
	_Atomic pid_t seats[SEATS];
	/* While this is 0, the seats in @doomed wait for it to be 1. */
	_Atomic int go;
	_Atomic unsigned int doomed;
	_Atomic int waiting;
	_Atomic int bad_status; /* how a process has ended, if it has failed */
	_Atomic long forks, execs, threads, killed, pages;
	char cgroups[2][200];
} * shared;

struct heap {
	uint64_t (*pages)[PAGE / 8];
	long count;
	uint32_t seeds[HEAP_PAGES];
};

static uint64_t state;
static int seat;
static struct heap heap;

static uint64_t dice(uint64_t sides)
{
	return below(&state, sides);
}

/* Most pages compress, some do not, and some are one repeated word. */
static size_t noise_in(uint32_t seed)
{
	if (seed % 32 < 2)
		return seed % 32 * PAGE;
	return 128 + seed % 300 * 8;
}

static void rewrite(struct heap *own, long page, uint64_t *random)
{
	uint32_t seed = own->seeds[page] = 1 + below(random, 1 << 27);

	memset(own->pages[page], (int)seed, PAGE);
	fill(own->pages[page], noise_in(seed), seed);
}

static void check(const struct heap *own, long page)
{
	uint32_t seed = own->seeds[page];
	char expected[PAGE];

	memset(expected, (int)seed, PAGE);
	fill(expected, noise_in(seed), seed);
	if (memcmp(own->pages[page], expected, PAGE) != 0)
		errx(1, "WRONG BYTE in page %ld", page);
	shared->pages++;
}

static void make_heap(struct heap *own, long count, uint64_t *random)
{
	own->count = count;
	must((own->pages = netmalloc(count * PAGE)));
	for (long page = 0; page < count; page++)
		rewrite(own, page, random);
}

/* It has a heap of its own, and often still works when its process ends. */
static void *live_as_thread(void *seed)
{
	uint64_t random = (uintptr_t)seed;
	struct heap own;

	make_heap(&own, THREAD_PAGES, &random);
	for (long left = (long)below(&random, 4 * THREAD_PAGES); left; left--)
		check(&own, (long)below(&random, THREAD_PAGES));
	must(!netfree(own.pages));
	return NULL;
}

static void start_thread(void)
{
	pthread_t thread;

	must(!pthread_create(&thread, NULL, live_as_thread,
			     (void *)dice(1L << 40)));
	must(!pthread_detach(thread));
	shared->threads++;
}

static void tell_cgroup(int which, const char *file, long value)
{
	char path[300];
	int fd;

	snprintf(path, sizeof(path), "%s/%s", shared->cgroups[which], file);
	must((fd = open(path, O_WRONLY)) >= 0);
	must(dprintf(fd, "%ld", value) > 0 || errno == EAGAIN);
	close(fd);
}

/* Returns true in the child, which has a seat. Does nothing if none is free. */
static bool fork_into_a_seat(void)
{
	uint64_t seed = dice(1L << 40);

	for (int i = 0; i < SEATS; i++) {
		pid_t nobody = 0, child;

		if (!atomic_compare_exchange_strong(&shared->seats[i], &nobody,
						    -1))
			continue;
		must((child = fork()) >= 0);
		if (child) {
			shared->forks++;
			return false;
		}
		shared->seats[seat = i] = getpid();
		state = seed;
		return true;
	}
	return false;
}

/* Checks how children have ended. Returns false once none is left. */
static bool collect(int options)
{
	int status;
	pid_t pid;

	while ((pid = waitpid(-1, &status, options)) > 0) {
		if (status && status != SIGKILL)
			shared->bad_status = status;
		shared->killed += !!status;
		for (int i = 0; i < SEATS; i++)
			atomic_compare_exchange_strong(&shared->seats[i],
						       &(pid_t){ pid }, 0);
	}
	return !pid;
}

static _Noreturn void start_anew(void)
{
	char seed[32], seat_text[32];

	snprintf(seed, sizeof(seed), "%lu", dice(1L << 40));
	snprintf(seat_text, sizeof(seat_text), "%d", seat);
	shared->execs++;
	execl("/proc/self/exe", "lifetimes", seed, seat_text, NULL);
	err(1, "exec");
}

static void work(bool writes, long count)
{
	long first = (long)dice(heap.count), stride = dice(3) ? 1 : 37;

	for (long i = 0; i < count; i++) {
		long page = (first + i * stride) % heap.count;

		if (writes)
			rewrite(&heap, page, &state);
		else
			check(&heap, page);
	}
}

/* The doomed keep their pagers busy until all of them can end together. */
static void await_the_burst(void)
{
	shared->waiting++;
	while (!shared->go) {
		work(false, 1);
		usleep(20000);
	}
	/* Whatever it inherits from now on is too much for its pool. */
	if (dice(4))
		must(!netmalloc_set_compression(0));
	if (!dice(8))
		start_anew();
	_exit(0);
}

static void step(void)
{
	uint64_t roll = dice(100);

	collect(WNOHANG);
	if (!shared->go && shared->doomed & 1U << seat)
		await_the_burst();
	if (roll < 30) {
		/* The child's own pool fills, and the parent's stays needed. */
		if (fork_into_a_seat())
			work(true, POOLED_WINDOW + (long)dice(200));
	} else if (roll < 75) {
		work(roll < 45, (long)dice(100));
	} else if (roll < 82) {
		start_thread();
	} else if (roll < 88) {
		must(!netmalloc_set_window(dice(6) ? POOLED_WINDOW + dice(256) :
						     2 + dice(64)));
	} else if (roll < 91) {
		must(!netmalloc_advise(
			     heap.pages[dice(heap.count - 64)], 64 * PAGE,
			     dice(2) ? NETMALLOC_EVICT : NETMALLOC_WILLNEED) ||
		     errno == EIO);
	} else if (roll < 94) {
		tell_cgroup((int)dice(2), "cgroup.procs", 0);
	} else if (roll < 98) {
		usleep(dice(100000));
	} else if (roll < 99) {
		start_anew();
	} else {
		_exit(0);
	}
}

static _Noreturn void live(long pages)
{
	must(!netmalloc_set_window(POOLED_WINDOW + dice(256)) &&
	     !netmalloc_set_compression(1));
	make_heap(&heap, pages, &state);
	for (;;)
		step();
}

/* The rest is the first process, which every orphan falls to. */

static void kill_seats(unsigned int which)
{
	for (int i = 0; i < SEATS; i++) {
		pid_t pid = shared->seats[i];

		if (which & 1U << i && pid > 0)
			kill(pid, SIGKILL);
	}
}

static int seated(unsigned int which)
{
	int count = 0;

	for (int i = 0; i < SEATS; i++)
		count += which & 1U << i && shared->seats[i] > 0;
	return count;
}

/* A low memory.max brings the OOM killer in as well. */
static void move_a_limit(void)
{
	static const char *const files[] = { "memory.high", "memory.max",
					     "memory.reclaim" };
	const char *file = files[dice(3)];
	int which = (int)dice(2);

	tell_cgroup(which, file, (long)(3 + dice(10)) * MIB);
	usleep(dice(100000));
	tell_cgroup(which, "memory.high", 1024 * MIB);
	tell_cgroup(which, "memory.max", 1024 * MIB);
}

/* Most relatives end at once, by their own choice or by a signal. */
static void burst(void)
{
	/* The last seat tends to have the youngest, who shares the most. */
	unsigned int doomed = ~(1U << (dice(2) ? SEATS - 1 : dice(SEATS)));

	shared->waiting = 0;
	shared->doomed = doomed;
	shared->go = 0;
	for (int i = 0; i < 40 && shared->waiting < seated(doomed); i++)
		usleep(50000);
	if (!dice(3))
		kill_seats(doomed);
	shared->go = 1;
	/* Reclaim keeps the workers of the dead busy. */
	for (long left = dice(2) ? 20 : 0; left; left--)
		tell_cgroup((int)dice(2), "memory.reclaim", 16 * PAGE);
}

static void raise_a_family(void)
{
	pid_t founder;

	memset(shared->seats, 0, sizeof(shared->seats));
	shared->go = 1;
	must((founder = fork()) >= 0);
	if (!founder) {
		shared->seats[0] = getpid();
		setpgid(0, 0);
		tell_cgroup(0, "cgroup.procs", 0);
		live(HEAP_PAGES);
	}
	setpgid(founder, founder);
	state = mix(state);
	for (int bursts = 0; bursts < BURSTS && collect(WNOHANG);) {
		usleep(dice(200000));
		if (!dice(6))
			move_a_limit();
		else if (!dice(12))
			kill_seats(1U << dice(SEATS));
		else if (!dice(seated(~0U) > SEATS - 2 ? 2 : 30))
			burst(), bursts++;
	}
	usleep(dice(500000));
	kill(-founder, SIGKILL);
	collect(0);
	if (shared->bad_status)
		errx(1, "a process ended with the status %#x",
		     shared->bad_status);
}

static void map_shared(void)
{
	shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, SHARED_FD,
		      0);
	must(shared != MAP_FAILED);
}

int main(int argc, char **argv)
{
	time_t deadline;
	long families = 0;

	if (argc != 3 && argc != 5)
		errx(2, "usage: lifetimes SEED SECONDS CGROUP CGROUP");
	state = mix(strtoul(argv[1], NULL, 0));
	if (argc == 3) {
		seat = (int)strtol(argv[2], NULL, 0);
		map_shared();
		live(HEAP_PAGES / 2);
	}
	must(dup2(memfd_create("shared", 0), SHARED_FD) >= 0 &&
	     !ftruncate(SHARED_FD, PAGE) && !prctl(PR_SET_CHILD_SUBREAPER, 1));
	map_shared();
	for (int i = 0; i < 2; i++)
		snprintf(shared->cgroups[i], sizeof(shared->cgroups[i]), "%s",
			 argv[3 + i]);
	deadline = time(NULL) + strtol(argv[2], NULL, 0);
	do {
		raise_a_family();
		families++;
	} while (time(NULL) < deadline);
	printf("%ld families, %ld forks, %ld execs, %ld threads, %ld killed, %ld pages checked\n",
	       families, shared->forks, shared->execs, shared->threads,
	       shared->killed, shared->pages);
	return 0;
}
