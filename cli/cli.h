/* SPDX-License-Identifier: MIT */
/* The netmalloc command: a file for each subcommand, and what they share. */
#ifndef NM_CLI_H
#define NM_CLI_H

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
#define TOPICS "/proc/netmalloc/topics"
#define NOT_LOADED \
	"the module is not loaded: run 'sudo netmalloc load HOST:PORT'"

int run_command(int argc, char **argv);
int load_command(int argc, char **argv);
int unload_command(int argc, char **argv);
int swap_command(int argc, char **argv);
int doctor_command(int argc, char **argv);
int topic_command(int argc, char **argv);
int stat_command(int argc, char **argv);
int sweep_command(int argc, char **argv);
int trace_command(int argc, char **argv);
int plot_command(int argc, char **argv);

/* main.c */
int next_option(int argc, char **argv, const char *letters,
		const struct option *options);
_Noreturn void usage_error(const char *format, ...)
	__attribute__((format(printf, 1, 2)));

/* util.c */
char *text_of(const char *format, ...) __attribute__((format(printf, 1, 2)));
char *read_file(const char *path);
bool file_has(const char *path, const char *text);
uint64_t number_in(const char *path, const char *key);
bool write_file(const char *directory, const char *name, const char *text);
char *find_beside_us(const char *name, const char *const *directories);
char *find_heap_library(void);
const char *human_size(char text[static 16], double bytes);
uint64_t window_option(const char *text);
char *output_of(const char *const *command, const char *const *environment);
bool detach(int input, bool speaks);
double seconds_now(void);

/* address.c */
char *resolve_server(const char *server, const char **problem);
bool is_this_machine(const char *server);

/* topic.c */
const char *topics_confinement(void);

/* signing.c */
struct module_rule {
	const char *finding;
	const char *remedy; /* NULL if any module may be loaded */
};

struct module_rule module_rule(const char *log);

/* program.c */
void check_program(const char *name);

/* notice.c */
void watch_for_local_memory(uint64_t window);

/* launch.c */
#define NO_LIMIT (1ULL << 50)

struct launch {
	char **command;
	uint64_t window; /* in bytes; with @all, the whole job's budget */
	uint32_t share; /* with --local auto, in millionths; else 0 */
	bool all; /* by swap and a cgroup, instead of the heap library */
	bool quiet; /* about memory that stays local */
	char *cgroup; /* the job's, while it runs */
	struct netmalloc_stats used; /* what that cgroup counted, afterwards */
	int job; /* descriptor, or -1 */
	int input, output; /* descriptors for the command, or 0 for our own */
	void (*poll)(struct launch *launch); /* called while it runs */
	void *context;
};

void local_option(struct launch *launch, const char *text);
void prepare_launch(struct launch *launch);
void open_job(struct launch *launch, uint64_t records);
struct netmalloc_job_stats job_stats(const struct launch *launch);
_Noreturn void exec_launch(const struct launch *launch);
int supervise(struct launch *launch);
_Noreturn void exit_like(int status);

/* plot.c */
int draw(const char *input, const char *output);

#endif
