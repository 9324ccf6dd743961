// SPDX-License-Identifier: MIT
/* Starting a program on far memory, and staying with it until it ends. */
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "cli.h"
#include "sizes.h"

#define POLL_NS 20000000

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

/* Exits with a message unless the command really would get far memory. */
void prepare_launch(struct launch *launch)
{
	void *probe;

	if (!launch->command[0])
		usage_error("no command to run");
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
	check_program(launch->command[0]);
	if (!launch->window)
		launch->window = nm_default_window();
	launch->job = -1;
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
	set_variable(NM_ENV_JOB, text_of("%llx", job.token));
}

struct netmalloc_job_stats job_stats(const struct launch *launch)
{
	struct netmalloc_job_stats stats;

	if (ioctl(launch->job, NETMALLOC_IOC_JOB_STATS, &stats))
		err(EXIT_OURS, "cannot read the program's counters");
	return stats;
}

void exec_launch(const struct launch *launch)
{
	preload();
	set_variable(NM_ENV_LOCAL, text_of("%lu", launch->window));
	for (size_t i = 0; i < ARRAY_SIZE(runtime_switches); i++)
		setenv(runtime_switches[i][0], runtime_switches[i][1], 0);
	if (launch->input)
		dup2(launch->input, STDIN_FILENO);
	if (launch->output)
		dup2(launch->output, STDOUT_FILENO);
	execvp(launch->command[0], launch->command);
	err(errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN, "%s",
	    launch->command[0]);
}

/* Runs the command as a child, passing signals on. Returns its wait status. */
int supervise(struct launch *launch)
{
	sighandler_t on_child = signal(SIGCHLD, SIG_DFL);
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
		/* What the terminal sends reaches the child by itself. */
		if (sigtimedwait(&caught, &info,
				 launch->poll ?
					 &(struct timespec){ 0, POLL_NS } :
					 NULL) > 0 &&
		    info.si_code <= 0 && info.si_pid != child &&
		    info.si_pid != getpid())
			kill(child, info.si_signo);
		if (launch->poll)
			launch->poll(launch);
	}
	while (sigtimedwait(&caught, &info, &(struct timespec){ 0, 0 }) > 0)
		;
	sigprocmask(SIG_SETMASK, &before, NULL);
	return status;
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
