// SPDX-License-Identifier: MIT
/*
 * Does as it is told on standard input, one line at a time, and answers each
 * with one line. Tests use it to stage failures between steps. A line is a verb
 * and up to three numbers; most are "VERB FIRST_PAGE PAGES SEED".
 */
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/time.h>

#include "far.h"

static char *memory;
static sigjmp_buf on_bus_error;
static long first, pages, seed, unreadable;

static void bus_error(int number)
{
	siglongjmp(on_bus_error, 1);
}

static void ignore(int number)
{
}

static const char *result(bool failed)
{
	return failed ? strerrorname_np(errno) : "ok";
}

/* Each page has its own pattern, so that a range can begin anywhere. */
static uint64_t seed_of(long page)
{
	return seed ? (seed << 20) + page : 0;
}

/* A sparse page is noise and then zeros. On average it shrinks to a quarter. */
static size_t noise_in(long page)
{
	return 256 + page * 7 % 24 * 64;
}

static bool is_sparse(long page)
{
	char *at = memory + page * PAGE;

	return holds(at, noise_in(page), seed_of(page)) &&
	       holds(at + noise_in(page), PAGE - noise_in(page), 0);
}

static const char *sparse_pages(const char *verb)
{
	static uint64_t state;

	for (long page = first; page < first + pages; page++) {
		if (!strcmp(verb, "sparse")) {
			memset(memory + page * PAGE, 0, PAGE);
			fill(memory + page * PAGE, noise_in(page),
			     seed_of(page));
		} else if (!is_sparse(strcmp(verb, "sparse-pick") ?
					      page :
					      first + (long)below(&state,
								  pages))) {
			return "WRONG";
		}
	}
	return "ok";
}

/* A child takes over. This process gives up its address space, and waits. */
static const char *detach(void)
{
	pid_t child = fork();

	if (child > 0)
		execlp("sleep", "sleep", "infinity", NULL);
	return result(child);
}

static const char *each_page(const char *verb)
{
	for (long page = first; page < first + pages; page++) {
		char *at = memory + page * PAGE;

		if (!strcmp(verb, "fill"))
			fill(at, PAGE, seed_of(page));
		else if (!strcmp(verb, "text"))
			for (int line = 0; line < PAGE; line += 32)
				snprintf(at + line, 32,
					 "plain text of page %12ld", page);
		else if (!strcmp(verb, "mark"))
			fill(at, 8, seed_of(page));
		else if (!holds(at, strcmp(verb, "peek") ? PAGE : 8,
				seed_of(page)))
			return "WRONG";
	}
	return "ok";
}

static void *read_own_page(void *number)
{
	long page = first + 2 * (long)number * (long)number;

	return holds(memory + page * PAGE, PAGE, seed_of(page)) ? NULL :
								  "wrong";
}

static struct {
	_Atomic long first, pages, seed;
} hot;

static void *read_hot_pages(void *unused)
{
	for (uint64_t state = 1;;) {
		long page = hot.first + (long)below(&state, hot.pages);

		if (!holds(memory + page * PAGE, 8, (hot.seed << 20) + page))
			errx(1, "WRONG");
	}
}

/* From now on a thread reads these pages, and no others, at random. */
static const char *roam(void)
{
	bool started = hot.pages;
	pthread_t thread;

	hot.first = first;
	hot.pages = pages;
	hot.seed = seed;
	return result(!started &&
		      pthread_create(&thread, NULL, read_hot_pages, NULL));
}

#define THREADS 16

/* Counts the pages that cannot be had, which a system call survives. */
static void *read_a_share(void *number)
{
	int sink = memfd_create("sink", 0);

	for (long n = (long)number; n < pages; n += THREADS) {
		long page = first + n * 7919 % pages;

		if (pwrite(sink, memory + page * PAGE, 1, 0) < 0)
			__atomic_add_fetch(&unreadable, 1, __ATOMIC_RELAXED);
		else if (!holds(memory + page * PAGE, PAGE, seed_of(page)))
			errx(1, "WRONG");
	}
	close(sink);
	return NULL;
}

static const char *read_in_threads(void)
{
	static char text[32];

	unreadable = 0;
	run_threads(THREADS, read_a_share);
	snprintf(text, sizeof(text), "%ld lost", unreadable);
	return text;
}

static const char *many_regions(void)
{
	for (long i = 0; i < first; i++)
		if (!netmalloc(16 + i % 5 * 16))
			return result(true);
	return "ok";
}

static const char *fork_and_count(void)
{
	long before = machine_counter("pages_in") +
		      machine_counter("pages_out");
	__u64 stored = stats().stored;

	if (outcome(in_child(stats().stored == stored)) ||
	    before !=
		    machine_counter("pages_in") + machine_counter("pages_out"))
		return "MOVED";
	return outcome(in_child(!strcmp(each_page("peek"), "ok"))) ? "WRONG" :
								     "ok";
}

static char *plain_pages(long count)
{
	return mmap(NULL, count * PAGE, PROT_READ | PROT_WRITE,
		    MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
}

/* Allocates that many mebibytes while the store has room, then fills them. */
/* Takes @first MiB, and writes @pages bytes of noise to each page, or all. */
static const char *hog(void)
{
	const long mebibytes = first;
	char *blocks[mebibytes + 1];

	for (long i = 0; i < mebibytes; i++)
		must((blocks[i] = netmalloc(MIB)));
	for (long i = 0; i < mebibytes; i++)
		for (long at = 0; at < MIB; at += PAGE)
			fill(blocks[i] + at, pages ?: PAGE, i + at + 1);
	return "ok";
}

static void *touch(void *address)
{
	return *(volatile char *)address ? address : NULL;
}

/* The kernel reads the robust list on the way out, here with no memory. */
static void *exit_starved(void *unused)
{
	must(!mlockall(MCL_CURRENT) && !madvise(memory, PAGE, MADV_REMOVE));
	must(!syscall(SYS_set_robust_list, memory,
		      sizeof(struct robust_list_head)));
	must(write(open("/proc/thread-self/make-it-fail", O_WRONLY), "1", 1) ==
	     1);
	syscall(SYS_exit, 0);
	return unused;
}

static int lock_robustly(pthread_mutex_t *mutex)
{
	pthread_mutexattr_t robust;

	pthread_mutexattr_init(&robust);
	pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
	pthread_mutexattr_setpshared(&robust, PTHREAD_PROCESS_SHARED);
	return pthread_mutex_init(mutex, &robust) ?: pthread_mutex_lock(mutex);
}

/*
 * All drivers share one mutex. "robust-hold" locks it and then another in
 * @page, through which the kernel must go to find the first.
 */
static const char *robust_mutex(const char *verb, char *page)
{
	int file = open("/dev/shm/mutex", O_RDWR | O_CREAT, 0600);
	pthread_mutex_t *mutex;

	must(!ftruncate(file, PAGE));
	mutex = mmap(NULL, PAGE, PROT_READ | PROT_WRITE,
		     MAP_SHARED | MAP_LOCKED, file, 0);
	if (!strcmp(verb, "robust-hold"))
		errno = lock_robustly(mutex) ?: lock_robustly((void *)page);
	else
		errno = pthread_mutex_trylock(mutex);
	return result(errno);
}

/* Gives each of the first pages an address 16 MiB from the one before. */
static const char *scatter(int device)
{
	for (long page = 0; page < pages; page++) {
		struct netmalloc_move move = {
			.to = (uintptr_t)memory + (page + 8) * 16 * MIB,
			.from = (uintptr_t)memory + page * PAGE,
			.size = PAGE
		};

		must(!ioctl(device, NETMALLOC_IOC_MOVE, &move));
	}
	return "ok";
}

/* Cuts one range of advice into many. */
static const char *perforate(void)
{
	must(!netmalloc_advise(memory, 2 * pages * PAGE, NETMALLOC_RANDOM));
	for (long page = 1; page < 2 * pages; page += 2)
		must(!netmalloc_advise(memory + page * PAGE, PAGE,
				       NETMALLOC_DISCARD));
	return "ok";
}

/* Opens that many jobs on our cgroup, and tells what the latest has sent. */
static const char *open_jobs(void)
{
	struct netmalloc_job_stats counted;
	static char text[32];
	static int latest;

	for (long i = 0; i < first; i++) {
		latest = open(NETMALLOC_DEVICE, O_RDWR);
		must(!ioctl(latest, NETMALLOC_IOC_NEW_JOB,
			    &(struct netmalloc_job){ 0 }));
		must(!ioctl(latest, NETMALLOC_IOC_JOB_CGROUP));
	}
	must(!ioctl(latest, NETMALLOC_IOC_JOB_STATS, &counted));
	snprintf(text, sizeof(text), "%llu", counted.totals.pages_out);
	return text;
}

/* Sets the machine's min watermark to @first KiB, for @pages seconds. */
static const char *raise_min_free(void)
{
	int file = open("/proc/sys/vm/min_free_kbytes", O_RDWR);
	char old[32], raised[32];
	ssize_t length = read(file, old, sizeof(old));

	must(length > 0);
	must(pwrite(file, raised, sprintf(raised, "%ld", first), 0) > 0);
	sleep(pages);
	return result(pwrite(file, old, length, 0) < 0);
}

/* The verbs that make trouble for the kernel. Returns NULL for any other. */
static const char *misbehave(const char *verb, char *start)
{
	pthread_t thread;

	if (!strcmp(verb, "plain"))
		return result(plain_pages(first) == MAP_FAILED);
	while (!strcmp(verb, "churn") && !usleep(1000))
		munmap(plain_pages(16), 16 * PAGE);
	if (!strcmp(verb, "hog"))
		return hog();
	if (!strcmp(verb, "scatter"))
		return scatter(open(NETMALLOC_DEVICE, O_RDWR));
	if (!strcmp(verb, "perforate"))
		return perforate();
	if (!strcmp(verb, "min-free"))
		return raise_min_free();
	if (!strcmp(verb, "jobs"))
		return open_jobs();
	if (!strcmp(verb, "touch"))
		return result(pthread_create(&thread, NULL, touch, start));
	/* In a thread that uses no file, for the sake of the guest's 9p. */
	if (!strcmp(verb, "starve"))
		return result(
			pthread_create(&thread, NULL, exit_starved, NULL) ||
			pthread_join(thread, NULL));
	return NULL;
}

static const char *obey(const char *verb)
{
	static char text[32];
	char *start = memory + first * PAGE;

	if (!strcmp(verb, "alloc")) {
		start = netmalloc(first * PAGE);
		memory = start ? start : memory;
		return result(!start);
	}
	if (!strcmp(verb, "map")) {
		memory = mmap(NULL, first * PAGE, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		return result(memory == MAP_FAILED);
	}
	if (!strcmp(verb, "pin"))
		return result(mlockall(MCL_CURRENT));
	if (!strcmp(verb, "advise"))
		return result(madvise(start, pages * PAGE, (int)seed));
	if (!strcmp(verb, "address")) {
		snprintf(text, sizeof(text), "%p", memory);
		return text;
	}
	if (!strcmp(verb, "alarms")) {
		sigaction(SIGALRM,
			  &(struct sigaction){ .sa_handler = ignore,
					       .sa_flags = SA_RESTART },
			  NULL);
		ualarm(20000, 20000);
		return "ok";
	}
	if (!strcmp(verb, "handle-sigint"))
		return result(signal(SIGINT, ignore) == SIG_ERR);
	if (!strcmp(verb, "free"))
		return result(netfree(memory));
	if (!strcmp(verb, "window"))
		return result(netmalloc_set_window(first));
	if (!strcmp(verb, "compress"))
		return result(netmalloc_set_compression((int)first));
	if (!strncmp(verb, "sparse", strlen("sparse")))
		return sparse_pages(verb);
	if (!strncmp(verb, "robust", strlen("robust")))
		return robust_mutex(verb, start);
	if (!strcmp(verb, "detach"))
		return detach();
	if (!strcmp(verb, "word")) {
		snprintf(text, sizeof(text), "%lu", *(uint64_t *)start);
		return text;
	}
	if (!strcmp(verb, "evict"))
		return result(
			netmalloc_advise(start, pages * PAGE, NETMALLOC_EVICT));
	if (!strcmp(verb, "sequential"))
		return result(netmalloc_advise(start, pages * PAGE,
					       NETMALLOC_SEQUENTIAL));
	if (!strcmp(verb, "write"))
		return result(write(memfd_create("sink", 0), start, PAGE) < 0);
	if (!strcmp(verb, "threads"))
		return run_threads(pages, read_own_page) ? "WRONG" : "ok";
	if (!strcmp(verb, "read-together"))
		return read_in_threads();
	if (!strcmp(verb, "roam"))
		return roam();
	if (!strcmp(verb, "regions"))
		return many_regions();
	if (!strcmp(verb, "fork"))
		return fork_and_count();
	if (!strcmp(verb, "lock"))
		return result(mlock(start, pages * PAGE));
	if (!strcmp(verb, "child-evicts"))
		return result(outcome(in_child(!netmalloc_advise(
			start, pages * PAGE, NETMALLOC_EVICT))));
	return misbehave(verb, start) ?: each_page(verb);
}

int main(void)
{
	char line[100], *rest;

	signal(SIGBUS, bus_error);
	while (fgets(line, sizeof(line), stdin)) {
		rest = line + strcspn(line, " \n");
		*rest++ = '\0';
		first = strtol(rest, &rest, 0);
		pages = strtol(rest, &rest, 0);
		seed = strtol(rest, &rest, 0);
		if (sigsetjmp(on_bus_error, 1))
			puts("SIGBUS");
		else
			puts(obey(line));
		fflush(stdout);
		memset(line, 0, sizeof(line));
	}
	return 0;
}
