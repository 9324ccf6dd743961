/* SPDX-License-Identifier: MIT */
/*
 * What the whole command shares, most of which reads the state of the machine.
 * Each file calls only those below it:
 *
 *   cgroupfs.c  reading and walking the tree of cgroup v2
 *   speed.c     the round trip and the rate of the store
 *   swaps.c     the kernel's swap devices
 *   counters.c  the counters in /proc/netmalloc
 *   signing.c   whether the kernel takes unsigned modules
 *   address.c   the addresses of servers
 *   util.c      text, files and processes
 */
#ifndef NM_CLI_LIB_H
#define NM_CLI_LIB_H

#include <err.h>
#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <netmalloc.h>

#define PAGE 4096UL
#define NO_NUMBER UINT64_MAX
#define ARRAY_SIZE(array) (sizeof(array) / sizeof(*(array)))

/* As env and timeout do, so that CMD's own statuses stay distinct. */
#define EXIT_OURS 125
#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127
#define EXIT_USAGE 2

#define HEAP_LIBRARY "libnetmalloc-heap.so.0"
#define PARAMETERS "/sys/module/netmalloc/parameters"
#define TOPICS "/proc/netmalloc/topics"
#define NOT_LOADED \
	"the module is not loaded: run 'sudo netmalloc load HOST:PORT'"

/* These two print the help of the running subcommand, so main.c has them. */
int next_option(int argc, char **argv, const char *letters,
		const struct option *options);
_Noreturn void usage_error(const char *format, ...)
	__attribute__((format(printf, 1, 2)));

/* util.c */
char *text_of(const char *format, ...) __attribute__((format(printf, 1, 2)));
char *read_file(const char *path);
bool file_has(const char *path, const char *text);
uint64_t number_after(const char *text, const char *key);
uint64_t number_in(const char *path, const char *key);
bool write_file(const char *directory, const char *name, const char *text);
char *find_beside_us(const char *name, const char *const *directories);
char *find_heap_library(void);
const char *human_size(char text[static 16], double bytes);
uint64_t window_option(const char *text);
char *output_of(const char *const *command, const char *const *environment);
void leave_terminal(int input, bool speaks);
bool detach(int input, bool speaks);
double seconds_now(void);

/* address.c */
char *resolve_server(const char *server, const char **problem);
bool is_this_machine(const char *server);

/* signing.c */
struct module_rule {
	const char *finding;
	const char *remedy; /* NULL if any module may be loaded */
};

struct module_rule module_rule(const char *log);

/* counters.c */
#define MACHINE_COUNTERS "/proc/netmalloc/counters"
#define PROCESS_COUNTERS "/proc/netmalloc/processes"
#define MAX_COUNTERS 96
#define MAX_BUCKETS 128

struct counters {
	long pid; /* 0 for the machine */
	char name[80]; /* as the module escapes it */
	char state[16];
	size_t count, bucket_count;
	struct {
		char name[32];
		uint64_t value;
	} items[MAX_COUNTERS];
	struct {
		uint64_t below_us, waits;
	} buckets[MAX_BUCKETS];
};

void read_machine(struct counters *counters);
char *server_name(void);
bool store_is_up(const struct counters *machine);
bool next_process(char **text, struct counters *counters);
char *read_processes(void);
uint64_t counter(const struct counters *counters, const char *name);
double compression_ratio(uint64_t pages, uint64_t bytes);
uint64_t wait_percentile(const struct counters *now,
			 const struct counters *before, unsigned int percent);

/* swaps.c */

/* The highest there is, and our default: no other device takes pages first. */
#define SWAP_PRIORITY 32767

struct swaps {
	bool on;
	uint64_t size, used; /* ours, in bytes */
	uint64_t room_elsewhere;
	long priority; /* ours */
	/* The other devices, with commas. An equal priority counts as before.
	 */
	char before[512], after[512];
};

/* Why something will not work, and what to do about it. */
struct problem {
	const char *finding, *remedy; /* NULL if there is none */
};

struct swaps read_swaps(void);
bool zswap_is_on(void);
#define ZSWAP_ENABLED "/sys/module/zswap/parameters/enabled"
#define ZSWAP_ADVICE                        \
	"'echo 1 | sudo tee " ZSWAP_ENABLED \
	"' turns it on for the whole machine"
struct problem swap_problem(void);

/* speed.c */

/* A figure is 0 until it has been measured. */
struct speed {
	double round_trip; /* seconds */
	double write_rate, read_rate; /* bytes a second */
};

int measure_store(struct speed *result);

/* cgroupfs.c */
#define CGROUPS "/sys/fs/cgroup"

char *own_cgroup(void);
bool go_up(char *cgroup);
bool is_within(const char *cgroup, const char *above);
bool may_manage(const char *cgroup);
uint64_t cgroup_number(const char *cgroup, const char *file, const char *key);
bool set_cgroup_number(const char *cgroup, const char *file, uint64_t number);
bool cgroup_has(const char *cgroup, const char *file, const char *word);
bool enable_controller(const char *cgroup, const char *name);
void remove_cgroup(const char *cgroup);
bool record_budget(const char *job, uint64_t budget);
uint64_t budget_of(const char *cgroup);
uint64_t least_limit(const char *cgroup);
char *find_overcommitted_cgroup(void);

#endif
