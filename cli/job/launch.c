// SPDX-License-Identifier: MIT
/* Starting a program on far memory, and staying with it until it ends. */
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "job.h"
#include "sizes.h"

#define POLL_NS 20000000
/* A job that waits for the store has this long to act on Ctrl-C. */
#define INTERRUPT_SECONDS 3

/* Switches that send a runtime's own arenas through malloc, at no risk. */
static const char *const runtime_switches[][2] = {
	{ "PYTHONMALLOC", "malloc" },
};

static void set_variable(const char *name, char *value)
{
	if (setenv(name, value, 1))
		err(EXIT_OURS, "setting %s", name);
	free(value);
}

static void prepend(const char *name, const char *item)
{
	const char *old = getenv(name) ?: "";

	set_variable(name, text_of("%s%s%s", item, *old ? ":" : "", old));
}

static void preload(void)
{
	char *library = find_heap_library();

	if (!library)
		errx(EXIT_OURS, "cannot find " HEAP_LIBRARY);
	if (strpbrk(library, ":;$"))
		errx(EXIT_OURS, "the dynamic linker cannot take the path %s",
		     library);
	/* LD_PRELOAD is split at spaces, and LD_LIBRARY_PATH is not. */
	if (strchr(library, ' ')) {
		*strrchr(library, '/') = '\0';
		prepend("LD_LIBRARY_PATH", library);
		prepend("LD_PRELOAD", HEAP_LIBRARY);
	} else {
		prepend("LD_PRELOAD", library);
	}
	free(library);
}

static void prepare_heap(const struct launch *launch)
{
	void *probe;

	start_watcher(launch);
	if (netmalloc_get_window() < 0)
		errx(EXIT_OURS, "%s",
		     errno == ENOSYS ? NOT_LOADED :
				       text_of(NETMALLOC_DEVICE
					       ": %m; try 'netmalloc doctor'"));
	probe = netmalloc(1);
	if (!probe)
		errx(EXIT_OURS,
		     "the store is full or absent; try 'netmalloc doctor'");
	netfree(probe);
	check_preloadable(launch->command[0]);
}

static void prepare_swap(const struct launch *launch)
{
	if (launch->window < MIN_BUDGET)
		usage_error("with --all, --local must be at least 4M");
	if (access(MACHINE_COUNTERS, F_OK))
		errx(EXIT_OURS, NOT_LOADED);
	prepare_job_cgroup();
}

void local_option(struct launch *launch, const char *text)
{
	bool is_auto = nm_is_auto(text);

	launch->window = is_auto ? 0 : window_option(text);
	launch->wait_ppm = is_auto ? nm_parse_auto(text) : 0;
	if (is_auto && !launch->wait_ppm)
		usage_error("--local %s: " NM_AUTO_RULE, text);
}

/* Exits with a message unless the command really would get far memory. */
void prepare_launch(struct launch *launch)
{
	if (!launch->command[0])
		usage_error("no command to run");
	if (!launch->window)
		launch->window = MAX(nm_default_window(),
				     launch->all ? MIN_BUDGET : 0);
	launch->job = -1;
	(launch->all ? prepare_swap : prepare_heap)(launch);
}

/* Makes the processes of the next launch report to launch->job. */
void open_job(struct launch *launch, uint64_t records)
{
	struct netmalloc_job job = { .records = records };

	if (launch->job >= 0)
		close(launch->job);
	launch->job = open(NETMALLOC_DEVICE, O_RDWR | O_CLOEXEC);
	if (launch->job < 0 || ioctl(launch->job, NETMALLOC_IOC_NEW_JOB, &job))
		err(EXIT_OURS, "cannot watch the program");
	if (!launch->all)
		set_variable(NM_ENV_JOB, text_of("%llx", job.token));
}

struct netmalloc_job_stats job_stats(const struct launch *launch)
{
	struct netmalloc_job_stats stats;

	if (ioctl(launch->job, NETMALLOC_IOC_JOB_STATS, &stats))
		err(EXIT_OURS, "cannot read the program's counters");
	if (launch->all) {
		stats.totals.peak_resident = launch->used.peak_resident;
		stats.totals.faults = launch->used.faults;
		stats.totals.waits = launch->used.waits;
	}
	return stats;
}

/* Says what compression has done for a job that has ended. */
void summarise_pool(const struct launch *launch)
{
	struct netmalloc_stats all = job_stats(launch).totals;
	char size[16];

	if (launch->no_compress)
		return;
	if (launch->all && zswap_is_on())
		warnx("zswap took %llu pages, and had %llu hits",
		      launch->used.compressed, launch->used.pool_hits);
	else if (launch->all)
		warnx("nothing was compressed, as zswap is off: " ZSWAP_ADVICE);
	else if (all.compressed || all.incompressible)
		warnx("pool at most %s, ratio %.1f, %llu hits; %llu pages did not compress",
		      human_size(size, (double)all.peak_pool_size * PAGE),
		      compression_ratio(all.compressed, all.compressed_bytes),
		      all.pool_hits, all.incompressible);
}

static void use_heap_library(const struct launch *launch)
{
	preload();
	set_variable(NM_ENV_LOCAL,
		     launch->wait_ppm ?
			     text_of("auto:%g", launch->wait_ppm / 1e4) :
			     text_of("%lu", launch->window));
	set_variable(NM_ENV_COMPRESS, text_of("%d", !launch->no_compress));
	for (size_t i = 0; i < ARRAY_SIZE(runtime_switches); i++)
		setenv(runtime_switches[i][0], runtime_switches[i][1], 0);
}

static void use_cgroup(const struct launch *launch)
{
	enter_job_cgroup(launch->cgroup);
	if (launch->job >= 0 && ioctl(launch->job, NETMALLOC_IOC_JOB_CGROUP))
		err(EXIT_OURS, "cannot watch the program");
}

void exec_launch(const struct launch *launch)
{
	(launch->all ? use_cgroup : use_heap_library)(launch);
	if (launch->input)
		dup2(launch->input, STDIN_FILENO);
	if (launch->output)
		dup2(launch->output, STDOUT_FILENO);
	execvp(launch->command[0], launch->command);
	err(errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN, "%s",
	    launch->command[0]);
}

/* Was this signal meant for the command, and has it reached only us? */
static bool is_for_child(const siginfo_t *info, pid_t child)
{
	bool shares_our_group = getpgid(child) == getpgrp();

	if (info->si_code <= 0)
		return info->si_pid != child && info->si_pid != getpid();
	switch (info->si_signo) {
	case SIGCHLD:
		return false;
	case SIGHUP:
	case SIGCONT:
		/* A terminal that hangs up tells only its session's leader. */
		return getsid(0) == getpid() || !shares_our_group;
	case SIGINT:
	case SIGQUIT:
	case SIGWINCH:
		return !shares_our_group;
	default:
		/* Such as an alarm that was set before we were started. */
		return true;
	}
}

/*
 * Only a fatal signal ends a wait for swap, and a program may handle SIGINT.
 * *@interrupted_at is when that came, or 0.
 */
static void end_wait_if_asked(const char *job, double *interrupted_at)
{
	bool waits = watch_swap(job);

	if (!*interrupted_at ||
	    seconds_now() < *interrupted_at + INTERRUPT_SECONDS)
		return;
	*interrupted_at = 0;
	if (!waits)
		return;
	warnx("Ctrl-C has ended the job's wait for the store");
	write_file(job, "cgroup.kill", "1");
}

/* Runs the command as a child, passing signals on. Returns its wait status. */
static int run_child(struct launch *launch)
{
	sighandler_t on_child = signal(SIGCHLD, SIG_DFL);
	struct timespec pause = { !launch->poll, launch->poll ? POLL_NS : 0 };
	double interrupted_at = 0;
	sigset_t caught, before;
	siginfo_t info;
	pid_t child;
	int status;

	/* Job control must stop us together with the child. */
	sigfillset(&caught);
	sigdelset(&caught, SIGTSTP);
	sigdelset(&caught, SIGTTIN);
	sigdelset(&caught, SIGTTOU);
	sigprocmask(SIG_BLOCK, &caught, &before);
	fflush(NULL);
	child = fork();
	if (child < 0)
		err(EXIT_OURS, "fork");
	if (!child) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		signal(SIGCHLD, on_child);
		sigprocmask(SIG_SETMASK, &before, NULL);
		exec_launch(launch);
	}

	while (!waitpid(child, &status, WNOHANG)) {
		int number = sigtimedwait(&caught, &info, &pause);

		if (number > 0 && is_for_child(&info, child))
			kill(child, number);
		if (number == SIGINT && !interrupted_at)
			interrupted_at = seconds_now();
		if (launch->all)
			end_wait_if_asked(launch->cgroup, &interrupted_at);
		if (launch->poll)
			launch->poll(launch);
	}
	while (sigtimedwait(&caught, &info, &(struct timespec){ 0, 0 }) > 0)
		;
	sigprocmask(SIG_SETMASK, &before, NULL);
	return status;
}

static void explain_kill(const char *job, uint64_t refused_before)
{
	struct swaps swaps = read_swaps();
	const char *why = "what it cannot swap does not fit its budget";
	struct counters machine;

	read_machine(&machine);
	if (!swaps.on)
		why = "swap was turned off";
	else if (!store_is_up(&machine))
		why = "the store does not answer";
	else if (counter(&machine, "swap_refused") > refused_before)
		why = "the store is full";
	else if (cgroup_number(job, "memory.swap.events", "fail "))
		why = "it has used all the swap that it can have";
	warnx("a process of the job was killed for lack of memory: %s", why);
}

static int run_in_cgroup(struct launch *launch)
{
	char *job = make_job_cgroup(launch->window, !launch->no_compress),
	     size[16];
	uint64_t limit = least_limit(job);
	struct counters before;
	pid_t sizer;
	int status;

	read_machine(&before);
	/* A job can run without the device, though nothing then counts. */
	if (launch->job < 0 && !access(NETMALLOC_DEVICE, R_OK | W_OK))
		open_job(launch, 0);
	if (limit < launch->window / PAGE * PAGE && launch->window < NO_LIMIT)
		warnx("the budget is %s, which is this caller's own limit",
		      human_size(size, (double)limit));
	launch->cgroup = job;
	sizer = launch->wait_ppm ? start_auto_size(launch) : 0;
	status = run_child(launch);
	if (sizer)
		stop_auto_size(sizer);
	launch->used = (struct netmalloc_stats){
		.peak_resident = cgroup_number(job, "memory.peak", "") / PAGE,
		.faults = cgroup_number(job, "memory.stat", "pgfault "),
		.waits = cgroup_number(job, "memory.stat", "pgmajfault "),
		.compressed = cgroup_number(job, "memory.stat", "zswpout "),
		.pool_hits = cgroup_number(job, "memory.stat", "zswpin "),
	};
	if (cgroup_number(job, "memory.events", "oom_kill "))
		explain_kill(job, counter(&before, "swap_refused"));
	if (launch->job >= 0 && job_stats(launch).totals.failed_faults)
		explain_failed_swap(&before);
	remove_job_cgroup(job);
	launch->cgroup = NULL;
	free(job);
	return status;
}

/* Runs the command, and returns its wait status. */
int supervise(struct launch *launch)
{
	return launch->all ? run_in_cgroup(launch) : run_child(launch);
}

/* Ends the way that the child did, signal included. */
void exit_like(int status)
{
	sigset_t all;

	if (WIFEXITED(status))
		exit(WEXITSTATUS(status));
	fflush(NULL);
	setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
	signal(WTERMSIG(status), SIG_DFL);
	sigfillset(&all);
	sigprocmask(SIG_UNBLOCK, &all, NULL);
	raise(WTERMSIG(status));
	exit(128 + WTERMSIG(status));
}
