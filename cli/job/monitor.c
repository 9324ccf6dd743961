// SPDX-License-Identifier: MIT
/*
 * The monitor is a process that stays with a job's cgroup until it is empty.
 * The netmalloc command cannot do that: it may be killed, and the children of
 * the user's command may outlive it.
 *
 * A job's budget is in memory.high, because runtimes size their heaps by any
 * memory.max that they find above them. The kernel only slows down a job that
 * it cannot keep below memory.high. In an outage that is what we want. If the
 * store is full, or the pages cannot be swapped, the job would crawl for ever,
 * so the monitor then sets memory.max for a moment.
 */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/param.h>
#include <sys/syscall.h>

#include "job.h"

#define POLL_MS 500
#define OVERRUN_SECONDS 2
/* The kernel lets any job get about this far ahead of reclaim. */
#define SLACK(budget) MAX((budget) / 64, 512UL << 10)

enum {
	EVENTS,
	COMMAND,
	CALLER,
	SOURCES
};

static bool is_outage(void)
{
	return file_has(MACHINE_COUNTERS, "state reconnecting") ||
	       file_has(MACHINE_COUNTERS, "state down");
}

/*
 * Writes that are under way may be waiting for a silent store. If the store is
 * full, they are only the job's endless attempts to swap.
 */
static bool is_writing(const char *job)
{
	return cgroup_number(job, "memory.stat", "file_writeback ") &&
	       number_in(MACHINE_COUNTERS, "store_free ");
}

/* *@within_at is when the job last had no cause to be killed. */
static void enforce_budget(const char *job, double *within_at)
{
	uint64_t used = cgroup_number(job, "memory.current", "");
	uint64_t budget = budget_of(job), inherited;

	if (used <= budget || used - budget <= SLACK(budget) || is_outage())
		*within_at = seconds_now();
	if (seconds_now() < *within_at + OVERRUN_SECONDS || is_writing(job))
		return;
	/* This reclaims what it can, and kills only if that is too little. */
	inherited = cgroup_number(job, "memory.max", "");
	set_cgroup_number(job, "memory.max", MIN(budget, inherited));
	set_cgroup_number(job, "memory.max", inherited);
	*within_at = seconds_now();
}

/* Returns once the cgroup is gone, or is empty and @command has ended. */
static void monitor(const char *job, pid_t command, uint64_t high,
		    bool has_caller)
{
	char *path = text_of("%s/cgroup.events", job), text[256];
	struct pollfd sources[SOURCES] = {
		[EVENTS] = { open(path, O_RDONLY | O_CLOEXEC), POLLPRI, 0 },
		[COMMAND] = { (int)syscall(SYS_pidfd_open, command, 0), POLLIN,
			      0 },
		[CALLER] = { has_caller ? STDIN_FILENO : -1, POLLIN, 0 },
	};
	double within_at = seconds_now();
	ssize_t length;

	free(path);
	while ((length = pread(sources[EVENTS].fd, text, sizeof(text), 0)) >
	       0) {
		if (memmem(text, length, "populated 1", strlen("populated 1")))
			enforce_budget(job, &within_at);
		else if (sources[COMMAND].fd < 0)
			return;
		poll(sources, SOURCES, POLL_MS);
		if (sources[CALLER].revents) {
			sources[CALLER].fd = -1;
			stop_scope();
		}
		if (!sources[COMMAND].revents)
			continue;
		sources[COMMAND].fd = -1;
		/* Nobody is left to raise what --local auto has lowered. */
		if (cgroup_number(job, "memory.high", "") < high)
			set_cgroup_number(job, "memory.high", high);
	}
}

/*
 * Starts the monitor. This returns twice: false at once, and true in the
 * monitor once its work is done. @caller_socket is from enter_scope(), or -1.
 */
bool start_monitor(const char *job, int caller_socket)
{
	uint64_t high = cgroup_number(job, "memory.high", "");
	int nothing = open("/dev/null", O_RDONLY | O_CLOEXEC);
	pid_t command = getpid();

	if (detach(caller_socket >= 0 ? caller_socket : nothing, false)) {
		close(nothing);
		return false;
	}
	/* The job may outlast whatever asks all of us to stop. */
	signal(SIGTERM, SIG_IGN);
	signal(SIGHUP, SIG_IGN);
	monitor(job, command, high, caller_socket >= 0);
	return true;
}
