// SPDX-License-Identifier: MIT
/*
 * patterns MEBIBYTES WINDOW_PAGES PATTERN...: fills memory with incompressible
 * data, and times each pattern on it. A window of 0 means ordinary memory.
 */
#include "bench.h"

#define RANDOM_ACCESSES 6000
#define WORDS (PAGE / 8)

static uint64_t *memory, sum;
static long pages, window, reads_each;

static uint64_t read_page(long page)
{
	uint64_t total = 0;

	for (long i = 0; i < WORDS; i += 8)
		total += memory[page * WORDS + i];
	return total;
}

static void read_in_order(void)
{
	for (long i = 0; i < 2 * pages; i++)
		sum += read_page(i % pages);
}

static void overwrite(void)
{
	fill(memory, pages * PAGE, 2);
}

static void stride(long step)
{
	for (long lap = 0; lap < 5; lap++)
		for (long page = step > 0 ? lap : pages - 1 - lap;
		     page >= 0 && page < pages; page += step)
			sum += read_page(page);
}

static void stride_up(void)
{
	stride(5);
}

static void stride_down(void)
{
	stride(-5);
}

static void two_streams(void)
{
	for (long i = 0; i < pages / 2; i++)
		sum += read_page(i) + read_page(pages - 1 - i);
}

static void *scan_a_quarter(void *number)
{
	for (long i = 0; i < pages / 4; i++)
		__atomic_add_fetch(&sum,
				   read_page((long)number * pages / 4 + i),
				   __ATOMIC_RELAXED);
	return NULL;
}

static void thread_streams(void)
{
	run_threads(4, scan_a_quarter);
}

static void *read_at_random(void *number)
{
	uint64_t seed = ((uintptr_t)number + 1) << 32, total = 0;

	for (int i = 0; i < reads_each; i++)
		total += read_page((long)below(&seed, pages));
	__atomic_add_fetch(&sum, total, __ATOMIC_RELAXED);
	return NULL;
}

static void random_reads(void)
{
	reads_each = RANDOM_ACCESSES / 4;
	for (long i = 4; i < 8; i++)
		read_at_random((void *)i);
}

static void random_threads(void)
{
	reads_each = RANDOM_ACCESSES / 4;
	run_threads(4, read_at_random);
}

/* These two read as much in each thread. */
static void one_of_32(void)
{
	reads_each = RANDOM_ACCESSES / 16;
	read_at_random((void *)32);
}

static void all_of_32(void)
{
	reads_each = RANDOM_ACCESSES / 16;
	run_threads(32, read_at_random);
}

/* Lets the caller look at the machine between two patterns. */
static void await_line(void)
{
	puts("awaiting 1");
	fflush(stdout);
	getchar();
}

/* A scattered eighth of the pages. */
static long hot_page(uint64_t n)
{
	return (long)(8 * n + mix(n) % 8);
}

static void hot_set(void)
{
	uint64_t seed = 7;

	for (int i = 0; i < 10 * RANDOM_ACCESSES; i++) {
		long page = below(&seed, 10) ?
				    hot_page(below(&seed, pages / 8)) :
				    (long)below(&seed, pages);

		sum += memory[page * WORDS + i % WORDS]++;
	}
}

/* How much of a hot set has to be fetched again after a scan of everything? */
static void hot_after_scan(void)
{
	__u64 before;

	for (long i = 0; i < pages; i++)
		sum += read_page(hot_page(mix(i) % (pages / 8)));
	for (long i = 0; i < pages; i++)
		sum += read_page(i);
	before = stats().waits;
	for (long i = 0; i < pages / 8; i++)
		sum += read_page(hot_page(i));
	printf("hot_after_scan.lost %f\n",
	       8.0 * (double)(stats().waits - before) / (double)pages);
}

/* Ordinary memory has no counter of waits, so this asks before the access. */
static bool is_swapped(volatile uint64_t *word)
{
	unsigned char resident;

	return !window && !mincore((void *)word, PAGE, &resident) &&
	       !(resident & 1);
}

/* Each of these faults waits for exactly one page. */
static void latency(void)
{
	static double samples[1500];
	uint64_t seed = 9;
	size_t count = 0;
	double start;

	if (window)
		evict(memory, pages * PAGE);
	for (long i = 0; i < window; i++)
		sum += read_page(i);
	while (count < sizeof(samples) / sizeof(*samples)) {
		volatile uint64_t *word = &memory[below(&seed, pages) * WORDS];
		__u64 before = window ? stats().waits : 0;
		bool swapped = is_swapped(word);

		start = now();
		sum += *word;
		samples[count] = now() - start;
		count += window ? stats().waits > before : swapped;
	}
	print_latencies(samples, count);
}

static const struct {
	const char *name;
	void (*run)(void);
} patterns[] = {
#define PATTERN(name)       \
	{                   \
#name, name \
	}
	PATTERN(read_in_order), PATTERN(overwrite),
	PATTERN(stride_up),	PATTERN(stride_down),
	PATTERN(two_streams),	PATTERN(thread_streams),
	PATTERN(random_reads),	PATTERN(random_threads),
	PATTERN(hot_set),	PATTERN(hot_after_scan),
	PATTERN(latency),	PATTERN(one_of_32),
	PATTERN(all_of_32),	PATTERN(await_line),
};

static void measure(const char *name, void (*run)(void))
{
	struct netmalloc_stats before = { 0 }, after = { 0 };
	double start;

	if (window)
		before = stats();
	sum = 0;
	start = now();
	run();
	printf("%s %f\n", name, now() - start);
	if (window)
		after = stats();
	if (run == overwrite)
		for (long page = 0; page < pages; page += 61)
			sum += read_page(page);
	printf("%s.sum %lu\n", name, sum >> 16);
	printf("%s.waits %llu\n%s.pages_in %llu\n%s.prefetched %llu\n", name,
	       after.waits - before.waits, name,
	       after.pages_in - before.pages_in, name,
	       after.prefetched - before.prefetched);
	fflush(stdout);
}

int main(int argc, char **argv)
{
	must(argc >= 3);
	pages = strtol(argv[1], NULL, 0) * MIB / PAGE;
	window = strtol(argv[2], NULL, 0);
	must(!window || !netmalloc_set_window(window));
	memory = window ? netmalloc(pages * PAGE) :
			  aligned_alloc(PAGE, pages * PAGE);
	must(memory);
	fill(memory, pages * PAGE, 1);
	for (int i = 3; i < argc; i++)
		for (size_t j = 0; j < sizeof(patterns) / sizeof(*patterns);
		     j++)
			if (!strcmp(argv[i], patterns[j].name))
				measure(argv[i], patterns[j].run);
	return 0;
}
