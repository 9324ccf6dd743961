/* SPDX-License-Identifier: MIT */
/*
 * Launching a job, which is a user's program together with its children. A job
 * gets far memory from the preloaded heap library, or with --all from swap and
 * a cgroup of its own. Each file calls only those below it:
 *
 *   launch.c    starting the program, and staying with it until it ends
 *   watcher.c   telling the user that it waits, or has lost a page
 *   preload.c   the programs and the memory that the heap library cannot serve
 *   autosize.c  --local auto for a job's cgroup
 *   cgroup.c    making and removing a job's cgroup
 *   monitor.c   the process that enforces a job's budget
 *   systemd.c   getting a cgroup from systemd
 */
#ifndef NM_CLI_JOB_H
#define NM_CLI_JOB_H

#include "lib/lib.h"

/* Below this, all that a job has could be on its way out at once. */
#define MIN_BUDGET (4UL << 20)

/* zswap may take this much of a job's budget, and sends the rest on to us. */
#define ZSWAP_SHARE(budget) ((budget) / 4 * 3)

#define NOT_DELEGATED "the memory controller is not delegated to this user"

/* launch.c */
#define NO_LIMIT (1ULL << 50)

struct launch {
	char **command;
	uint64_t window; /* in bytes; with @all, the whole job's budget */
	uint32_t wait_ppm; /* --local auto's goal in millionths, or 0 */
	bool all; /* Use swap and a cgroup instead of the heap library. */
	bool no_compress; /* Send every evicted page to the store. */
	bool quiet; /* Do not warn of memory that stays local. */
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
void summarise_pool(const struct launch *launch);
_Noreturn void exec_launch(const struct launch *launch);
int supervise(struct launch *launch);
_Noreturn void exit_like(int status);

/* watcher.c */
void start_watcher(const struct launch *launch);
bool watch_swap(const char *job);
void explain_failed_swap(const struct counters *before);

/* preload.c */
void check_preloadable(const char *name);
bool warn_of_mmap(long first, uint64_t window);

/* autosize.c */
pid_t start_auto_size(const struct launch *launch);
void stop_auto_size(pid_t sizer);

/* cgroup.c */
struct problem cgroup_problem(void);
void prepare_job_cgroup(void);
char *make_job_cgroup(uint64_t budget, bool compress);
void enter_job_cgroup(const char *job);
void remove_job_cgroup(const char *job);

/* monitor.c */
bool start_monitor(const char *job, int caller_socket);

/* systemd.c */
bool needs_scope(const char *cgroup);
struct problem scope_problem(const char *cgroup);
int enter_scope(const char *cgroup);
void stop_scope(void);
bool arrange_swap_off(void);

#endif
