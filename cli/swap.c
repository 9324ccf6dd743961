// SPDX-License-Identifier: MIT
/* netmalloc swap on and netmalloc swap off. */
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/swap.h>
#include <sys/sysinfo.h>
#include <sys/wait.h>

#include "cli.h"
#include "sizes.h"

#define MIN_SIZE (1UL << 20)
/* About 1% of what is swapped stays here as bookkeeping. */
#define MOST_TIMES_OUR_MEMORY 64
/* What "swap off" leaves of the machine's available memory, at least. */
#define MARGIN (16UL << 20)
#define POLL_US 100000
#define POLLS_FOR_A_LINE 10
#define FORCED_TIMEOUT "30"
/* At shutdown, most jobs end at once. systemd kills the others after 90 s. */
#define QUICK_EXIT_SECONDS 3
#define SLOW_EXIT_SECONDS 100

enum force {
	PLAIN,
	FORCE,
	SHUTDOWN
};

static volatile sig_atomic_t interruption; /* the signal that asks us to end */
static int forcing_device = -1; /* reads do not wait while this is open */
static bool timeout_was_0;

static void require_up(const struct counters *machine, const char *otherwise)
{
	if (!store_is_up(machine))
		errx(1, "the store is %s; %s", machine->state, otherwise);
}

/* It needs memory to take a page, and its own pages could be among those sent.
 */
static void refuse_server_here(void)
{
	char *list = read_file(PARAMETERS "/server"), *rest = list, *server;

	while ((server = strsep(&rest, ",\n")))
		if (*list != '@' && is_this_machine(server))
			errx(1,
			     "the server %s is on this machine, which would freeze when memory is short; use another machine's, or 'netmalloc load local'",
			     server);
	free(list);
}

static uint64_t choose_size(const char *text, const struct counters *machine)
{
	uint64_t capacity = counter(machine, "store_capacity") * PAGE;
	uint64_t size = counter(machine, "store_free") * PAGE, most;
	struct sysinfo system;
	char a[16], b[16];

	sysinfo(&system);
	most = MOST_TIMES_OUR_MEMORY * system.totalram * system.mem_unit;
	if (!text && !capacity)
		errx(1,
		     "this store does not say how much it holds: give a SIZE");
	if (!text && size < MIN_SIZE)
		errx(1, "the store is full");
	if (!text && size > most)
		warnx("using %s of the store, which is all that this machine can keep track of",
		      human_size(a, (double)most));
	if (!text)
		return size < most ? size : most;

	if (!nm_parse_size(text, &size) || size < MIN_SIZE)
		usage_error("'%s' is not a size of at least 1M, such as 8G",
			    text);
	if (size > most)
		errx(1, "this machine can keep track of at most %s",
		     human_size(a, (double)most));
	if (capacity && size > capacity &&
	    !file_has(PARAMETERS "/server", "local"))
		errx(1, "%s is more than the store's capacity of %s",
		     human_size(a, (double)size),
		     human_size(b, (double)capacity));
	return size;
}

/* A page keeps the device that the kernel chose, even if that refuses it. */
static void name_other_devices(void)
{
	struct swaps swaps = read_swaps();

	if (*swaps.before)
		warnx("these swap devices take pages before the store, or in turn with it: %s",
		      swaps.before);
	if (!*swaps.after)
		return;
	warnx("these swap devices come after the store: %s", swaps.after);
	warnx("pages that a full store refuses do not go there, so a job can be killed while they have room; 'swap on --priority -1' puts the store last");
}

static void turn_on(const char *size_text, int priority)
{
	int device = open(NETMALLOC_DEVICE, O_RDWR | O_CLOEXEC);
	struct problem problem;
	struct counters machine;
	char size[16];
	__u64 pages;

	read_machine(&machine);
	if (read_swaps().on)
		errx(1, "swap is on already; 'netmalloc swap off' first");
	require_up(&machine, "try 'netmalloc doctor'");
	refuse_server_here();
	pages = choose_size(size_text, &machine) / PAGE;
	if (device < 0 || ioctl(device, NETMALLOC_IOC_SWAP_SIZE, &pages))
		errx(1, "cannot make " NETMALLOC_SWAP_DEVICE ": %s",
		     errno == ENOTTY	 ? "the loaded module is too old" :
		     errno == EOPNOTSUPP ? "this kernel has no swap" :
					   strerror(errno));
	if (swapon(NETMALLOC_SWAP_DEVICE,
		   priority < 0 ? 0 : SWAP_FLAG_PREFER | priority))
		err(1, "swapon " NETMALLOC_SWAP_DEVICE);
	warnx("swap is on, with %s in the store",
	      human_size(size, (double)pages * PAGE));
	warnx("any program's pages may now go there, and if the store is lost, such programs die");
	name_other_devices();
	if (!arrange_swap_off())
		warnx("systemd has made no unit to turn swap off: run 'netmalloc swap off' before shutting down");
	problem = swap_problem();
	if (problem.finding)
		warnx("%s: %s", problem.finding, problem.remedy);
}

static uint64_t available(void)
{
	return number_in("/proc/meminfo", "MemAvailable:") << 10;
}

/* Returns why the pages would not fit, or NULL. The kernel would kill then. */
static char *lack_of_memory(const struct swaps *swaps, bool begun)
{
	uint64_t room = available() + swaps->room_elsewhere;
	uint64_t cached = number_in("/proc/meminfo", "SwapCached:") << 10;
	char a[16], b[16];

	if (swaps->used <= cached ||
	    room >= MARGIN + (begun ? 0 : swaps->used - cached))
		return NULL;
	return text_of(
		"%s is swapped, and only %s is available; end some programs first",
		human_size(a, (double)(swaps->used - cached)),
		human_size(b, (double)room));
}

static char *overcommitted_cgroup(const struct swaps *swaps)
{
	return swaps->room_elsewhere >= swaps->used ?
		       NULL :
		       find_overcommitted_cgroup();
}

/* Pages that are being given up need no room. */
static char *lack_of_room(enum force force, bool begun)
{
	struct swaps swaps = read_swaps();
	struct counters machine;

	read_machine(&machine);
	return force && !store_is_up(&machine) ? NULL :
						 lack_of_memory(&swaps, begun);
}

/* Fetching the pages of a job that is about to end would only take time. */
static void wait_for_jobs_to_end(void)
{
	double start = seconds_now();
	struct swaps swaps;
	char *problem;

	do {
		swaps = read_swaps();
		problem = seconds_now() < start + QUICK_EXIT_SECONDS ?
				  overcommitted_cgroup(&swaps) :
				  NULL;
		problem = problem ?: lack_of_room(SHUTDOWN, false);
		if (!problem)
			return;
		free(problem);
		usleep(POLL_US);
	} while (!interruption && seconds_now() < start + SLOW_EXIT_SECONDS);
}

static bool lift_limit(const char *cgroup)
{
	return (budget_of(cgroup) == NO_NUMBER ||
		set_cgroup_number(cgroup, "memory.high", NO_NUMBER)) &&
	       set_cgroup_number(cgroup, "memory.max", NO_NUMBER);
}

static void require_room(enum force force)
{
	char *why = lack_of_room(force, false), *cgroup;
	struct swaps swaps = read_swaps();

	if (why)
		errx(1, "swap stays on: %s", why);
	while ((cgroup = overcommitted_cgroup(&swaps))) {
		if (!force)
			errx(1,
			     "swap stays on: the pages of %s would not fit its memory limit; end that job, or lift the limit, as --force does",
			     cgroup);
		if (lift_limit(cgroup))
			warnx("lifted the memory limit of %s, whose pages would not fit it",
			      cgroup);
		else if (!access(cgroup, F_OK))
			err(1, "swap stays on: cannot lift the limit of %s",
			    cgroup);
		free(cgroup);
	}
}

static void require_readable(const struct counters *machine)
{
	uint64_t pages = counter(machine, "swap_unreadable");

	require_up(
		machine,
		"wait for it, or give up its pages with 'netmalloc swap off --force'");
	if (pages)
		errx(1,
		     "swap stays on: %lu reads failed earlier, and their pages would be lost for good; end the programs that have them, or give them up with 'netmalloc swap off --force'",
		     pages);
}

static void note_interruption(int number)
{
	interruption = number;
}

/* We must live to put timeout back, and to say what has been lost. */
static void catch_interruptions(void)
{
	static const int numbers[] = { SIGHUP, SIGINT, SIGQUIT, SIGPIPE,
				       SIGTERM };

	for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
		if (signal(numbers[i], note_interruption) == SIG_IGN)
			signal(numbers[i], SIG_IGN);
}

/* Undoes give_up_waiting(), except at shutdown. */
static void wait_again(void)
{
	if (timeout_was_0)
		write_file(PARAMETERS, "timeout", "0");
	if (forcing_device >= 0)
		close(forcing_device);
	timeout_was_0 = false;
	forcing_device = -1;
}

/* Makes reads fail instead of waiting. */
static void give_up_waiting(enum force force)
{
	__u64 flags = force == SHUTDOWN ? NETMALLOC_FORCE_UNTIL_OFF : 0;
	uint64_t timeout = number_in(PARAMETERS "/timeout", "");

	atexit(wait_again);
	forcing_device = open(NETMALLOC_DEVICE, O_RDWR | O_CLOEXEC);
	/* The reads of a module that lacks this call never wait. */
	if ((forcing_device < 0 ||
	     ioctl(forcing_device, NETMALLOC_IOC_SWAP_FORCE, &flags)) &&
	    errno != ENOTTY)
		err(1, "swap stays on: " NETMALLOC_DEVICE);
	if (timeout &&
	    (force != SHUTDOWN || timeout <= strtoul(FORCED_TIMEOUT, NULL, 10)))
		return;
	/* Even with 0, swap's requests fail in time, except in protocol 1. */
	if (force != SHUTDOWN && number_in(PARAMETERS "/protocol", "") != 1)
		return;
	warnx("timeout is " FORCED_TIMEOUT " s meanwhile, instead of %lu",
	      timeout);
	write_file(PARAMETERS, "timeout", FORCED_TIMEOUT);
	timeout_was_0 = force != SHUTDOWN;
}

/*
 * Any signal makes the kernel give up, and leave swap on. It refuses a second
 * caller while the first is at work, and that one may be waiting for the store.
 * No signal ends that wait, so this process can outlive the command. It keeps
 * none of the command's files, least of all the one that forces reads to fail.
 */
static _Noreturn void call_swapoff(void)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	closefrom(0);
	while (swapoff(NETMALLOC_SWAP_DEVICE)) {
		int error = errno;

		if (error != EINVAL || !read_swaps().on)
			_exit(error);
		usleep(POLL_US);
	}
	_exit(0);
}

/* Returns why swapoff must be interrupted, or NULL. */
static char *watch(unsigned int polls, uint64_t total, enum force force)
{
	static bool said_so;
	struct swaps swaps = read_swaps();
	struct counters machine;
	char a[16], b[16];
	bool waits;

	read_machine(&machine);
	waits = !force && swaps.used &&
		(!store_is_up(&machine) || counter(&machine, "swap_waiting"));
	/* An older module would lose the page of a read that times out. */
	if (waits && !file_has(MACHINE_COUNTERS, "swap_waiting"))
		return text_of("the store is %s", machine.state);
	if (waits && !said_so)
		warnx("the store does not answer, so this waits for it; 'netmalloc swap off --force' gives up its pages");
	said_so = waits;
	if (!waits && polls % POLLS_FOR_A_LINE == 1 && swaps.used)
		warnx("%s of %s left to fetch",
		      human_size(a, (double)swaps.used),
		      human_size(b, (double)total));
	return lack_of_room(force, true);
}

/* Returns whether swap is off. If not, it has said why. */
static bool fetch_all(enum force force)
{
	uint64_t total = read_swaps().used;
	char *why = NULL;
	pid_t child;
	int status = 0;
	bool off;

	signal(SIGCHLD, SIG_DFL);
	child = fork();
	if (child < 0)
		err(1, "fork");
	if (!child)
		call_swapoff();
	for (unsigned int polls = 1; !waitpid(child, &status, WNOHANG);
	     polls++) {
		why = why ?: watch(polls, total, force);
		if (why || interruption)
			kill(child, SIGKILL);
		if (interruption)
			break;
		usleep(POLL_US);
	}
	off = !read_swaps().on;
	if (!off)
		warnx("swap stays on: %s",
		      why ?:
			      !interruption && WIFEXITED(status) ?
			      strerror(WEXITSTATUS(status)) :
			      "it was interrupted");
	free(why);
	return off;
}

static int turn_off(enum force force)
{
	struct swaps swaps = read_swaps();
	struct counters before, after;
	uint64_t lost;
	bool off;

	if (!swaps.on) {
		warnx("swap is off already");
		return 0;
	}
	read_machine(&before);
	catch_interruptions();
	if (force)
		give_up_waiting(force);
	else if (swaps.used)
		require_readable(&before);
	if (force == SHUTDOWN)
		wait_for_jobs_to_end();
	require_room(force);
	off = fetch_all(force);
	wait_again();
	read_machine(&after);
	lost = counter(&before, "swap_unreadable") +
	       counter(&after, "failed_faults") -
	       counter(&before, "failed_faults");
	if (lost)
		warnx("%s%lu reads failed: a program that touches such a page gets SIGBUS",
		      off ? "swap is off, but " : "", lost);
	else if (off)
		warnx("swap is off");
	if (interruption && signal(interruption, SIG_DFL) != SIG_ERR)
		raise(interruption);
	return lost || !off;
}

static int priority_option(const char *text)
{
	char *end;
	long priority = strtol(text, &end, 10);

	if (end == text || *end || priority < -1 || priority > SWAP_PRIORITY)
		usage_error("'%s' is not a priority from -1 to %d", text,
			    SWAP_PRIORITY);
	return (int)priority;
}

int swap_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "force", no_argument, NULL, 'f' },
		{ "shutdown", no_argument, NULL, 's' },
		{ "priority", required_argument, NULL, 'p' },
		{ 0 },
	};
	const char *size = NULL, *priority = NULL;
	enum force force = PLAIN;
	int letter;
	bool on;

	while ((letter = next_option(argc, argv, ":", options)) != -1)
		if (letter == 'p')
			priority = optarg;
		else if (force != SHUTDOWN)
			force = letter == 'f' ? FORCE : SHUTDOWN;
	on = optind < argc && !strcmp(argv[optind], "on");
	if (!on && (optind == argc || strcmp(argv[optind], "off") != 0))
		usage_error("say 'on' or 'off'");
	optind++;
	if (on && optind < argc)
		size = argv[optind++];
	/* "8 GB", with no quotes. */
	if (size && optind + 1 == argc)
		size = text_of("%s %s", size, argv[optind++]);
	if (optind < argc)
		usage_error("unexpected '%s'", argv[optind]);
	if (on ? force != PLAIN : priority != NULL)
		usage_error("unexpected '--%s'", !on		? "priority" :
						 force == FORCE ? "force" :
								  "shutdown");
	if (geteuid())
		errx(1,
		     "swap is the whole machine's, and needs root: use sudo");
	if (!on)
		return turn_off(force);
	turn_on(size, priority ? priority_option(priority) : SWAP_PRIORITY);
	return 0;
}
