// SPDX-License-Identifier: MIT
/*
 * What "netmalloc run" says about its program: that it waits for the store, why
 * it cannot have a page, or that it takes most of its memory from mmap.
 *
 * With the heap library, the command becomes the program. So a separate process
 * watches, which also sees static children. With --all, the command stays, and
 * goes by the counters, since the module does not see the faults of swap.
 */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "job.h"

#define NOTICES "/proc/netmalloc/notices"
#define HELD_UP_SECONDS 2
#define SECOND_NS 1000000000L
#define FIRST_PAUSE_NS (SECOND_NS / 100)
#define LAST_PAUSE_NS (2 * SECOND_NS)

static void say_waiting(const char *who)
{
	char *server = server_name();

	warnx("%s waits for the server %s, which does not answer; it goes on when that is back, and Ctrl-C ends it",
	      who, server);
	free(server);
}

static void say_failed(const char *who, const char *cause)
{
	warnx("%s could not get a page of its memory back (SIGBUS): %s", who,
	      cause);
}

/* Returns false if there were none. */
static bool repeat_notices(int notices)
{
	char text[512] = "", *rest = text, *line, *kind, *who;

	if (read(notices, text, sizeof(text) - 1) <= 0)
		return false;
	while ((line = strsep(&rest, "\n")) && *line) {
		kind = strsep(&line, " ");
		who = text_of("process %s", strsep(&line, " "));
		if (!strcmp(kind, "waiting"))
			say_waiting(who);
		else
			say_failed(who, line);
		free(who);
	}
	return true;
}

static void wake_up(int number)
{
}

/* Returns once the process has ended. The notices are our standard input. */
static void watch(pid_t process, uint64_t window, bool quiet)
{
	struct pollfd end = { (int)syscall(SYS_pidfd_open, process, 0), POLLIN,
			      0 };
	long pause = FIRST_PAUSE_NS;
	sigset_t urgent, none;

	sigemptyset(&none);
	sigemptyset(&urgent);
	sigaddset(&urgent, SIGURG);
	sigprocmask(SIG_SETMASK, &urgent, NULL);
	signal(SIGURG, wake_up);
	while (end.fd >= 0) {
		while (repeat_notices(STDIN_FILENO))
			;
		if (ppoll(&end, 1,
			  &(struct timespec){ pause / SECOND_NS,
					      pause % SECOND_NS },
			  &none) > 0)
			return;
		quiet = quiet || warn_of_mmap(process, window);
		pause = MIN(pause + pause / 8, LAST_PAUSE_NS);
	}
}

/*
 * As detach(). If orphans come back to us, the new process is instead a child
 * that sends no signal at its end, which the program's wait() does not see.
 */
static bool detach_unseen(int input)
{
	int reaper = getpid() == 1;

	if (!reaper && !prctl(PR_GET_CHILD_SUBREAPER, &reaper) && !reaper)
		return detach(input, true);
	if (syscall(SYS_clone, 0, 0, 0, 0, 0))
		return true;
	leave_terminal(input, true);
	return false;
}

/* Call this before using the module, or the watcher would keep it loaded. */
void start_watcher(const struct launch *launch)
{
	uint64_t window = launch->window < NO_LIMIT ? launch->window : 0;
	int notices = open(NOTICES, O_RDONLY | O_CLOEXEC);
	pid_t us = getpid();

	if (detach_unseen(notices)) {
		close(notices);
		return;
	}
	watch(us, window, launch->quiet);
	_exit(0);
}

/* A job that outgrows its budget in an outage is held up without any read. */
static bool is_held_up(const char *job, const struct counters *machine)
{
	static double free_at;

	if (!free_at || store_is_up(machine) ||
	    (cgroup_number(job, "memory.current", "") <=
		     cgroup_number(job, "memory.high", "") &&
	     !cgroup_number(job, "memory.stat", "file_writeback ")))
		free_at = seconds_now();
	return seconds_now() > free_at + HELD_UP_SECONDS;
}

/* Returns true if the job in this cgroup may be waiting for the store. */
bool watch_swap(const char *job)
{
	char *text = read_file(MACHINE_COUNTERS), *rest = text;
	struct counters machine;
	static bool said;
	bool waits;

	/* The job may outlast the module, so read_machine() will not do. */
	next_process(&rest, &machine);
	waits = text && (is_held_up(job, &machine) ||
			 (counter(&machine, "swap_waiting") &&
			  cgroup_number(job, "memory.swap.current", "")));
	free(text);
	if (waits && !said)
		say_waiting("the job");
	said |= waits;
	return waits;
}

/* Reads of a job's swap have failed since the machine's counters were these. */
void explain_failed_swap(const struct counters *before)
{
	const char *cause = "'netmalloc swap off' has given its pages up";
	struct counters now;

	read_machine(&now);
	if (counter(&now, "errors_missing") > counter(before, "errors_missing"))
		cause = "the store no longer has the page";
	else if (counter(&now, "errors_checksum") >
		 counter(before, "errors_checksum"))
		cause = "the store returned a wrong page (bad checksum)";
	say_failed("the job", cause);
}
