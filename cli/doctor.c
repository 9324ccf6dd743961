// SPDX-License-Identifier: MIT
/* netmalloc doctor: checks the set-up, and says what to do about it. */
#include <sys/param.h>
#include <sys/utsname.h>
#include <sys/wait.h>

#include "cli.h"

/* docs/sizing.md gives the reasons. */
#define SLOW_ROUND_TRIP 0.002
#define SLOW_RATE 20e6

static int problems;

static void print_row(const char *verdict, const char *subject,
		      const char *finding, const char *remedy)
{
	printf("%-8s%-13s%s\n", verdict, subject, finding);
	if (remedy)
		printf("%21s%s\n", "", remedy);
}

/* @remedy is NULL if all is well. */
static void report(const char *subject, const char *finding, const char *remedy)
{
	print_row(remedy ? "PROBLEM" : "ok", subject, finding, remedy);
	problems += !!remedy;
}

/* This is for what works, and may be meant. @remedy is NULL if all is well. */
static void caution(const char *subject, const char *finding,
		    const char *remedy)
{
	print_row(remedy ? "warning" : "ok", subject, finding, remedy);
}

static void check_secure_boot(bool loaded)
{
	struct module_rule rule = module_rule("");

	report("Secure Boot", rule.finding, loaded ? NULL : rule.remedy);
}

static void check_unloaded(const char *server)
{
	char *built = find_beside_us("netmalloc.ko",
				     (const char *[]){ "..", NULL });
	const char *problem;
	struct utsname system;
	char text[PATH_MAX];

	uname(&system);
	snprintf(text, sizeof(text), "/lib/modules/%s/modules.dep",
		 system.release);
	if (built || file_has(text, "/netmalloc.ko"))
		report("module", "not loaded",
		       "run 'sudo netmalloc load HOST:PORT'");
	else
		report("module",
		       "not loaded, and not installed for this kernel",
		       "install this kernel's headers, then netmalloc-dkms or 'sudo make install'");
	free(built);

	free(resolve_server(server, &problem));
	snprintf(text, sizeof(text), "%s: %s", server,
		 problem ?: "accepts connections");
	report("server", text,
	       problem ?
		       "start netmalloc-server there, with --listen ADDRESS if it is another machine" :
		       NULL);
}

static bool check_access(void)
{
	long address = syscall(NETMALLOC_NR_ALLOC, 1);
	bool refused = address == -1 && errno != ENOMEM;

	if (address != -1)
		syscall(NETMALLOC_NR_FREE, address);
	report("system calls",
	       refused ? "refused, so the library uses the device" :
			 "available",
	       NULL);
	if (netmalloc_get_window() > 0) {
		report("permissions", NETMALLOC_DEVICE " is open to this user",
		       NULL);
		return true;
	}
	if (errno == ENOSYS)
		report("permissions", NETMALLOC_DEVICE " is missing",
		       "in a container, pass it in with --device " NETMALLOC_DEVICE);
	else
		report("permissions",
		       NETMALLOC_DEVICE " is closed to this user",
		       "run 'sudo chmod 666 " NETMALLOC_DEVICE "'");
	return false;
}

static void report_speed(const struct speed *speed, bool cut_short)
{
	char *text = text_of("%.2f ms", speed->round_trip * 1e3);

	caution("round trip", text,
		speed->round_trip < SLOW_ROUND_TRIP ?
			NULL :
			"the link is slow for programs that jump about: use a wired local network, or a larger --local");
	free(text);
	text = text_of("writes %.1f MB/s, reads %.1f MB/s",
		       speed->write_rate / 1e6, speed->read_rate / 1e6);
	if (cut_short)
		report("rate", "the store stopped answering, or filled up",
		       "check the network and the server's log; see dmesg");
	else if (!speed->read_rate)
		report("rate",
		       "not measured, as the store or the memory is nearly full",
		       NULL);
	else
		caution("rate", text,
			MIN(speed->write_rate, speed->read_rate) >= SLOW_RATE ?
				NULL :
				"the link is slow for programs that scan: use a gigabit network, or a larger --local");
	free(text);
}

static void check_store(void)
{
	char *server = server_name();
	struct speed speed;
	int status = measure_store(&speed);
	bool answered = speed.round_trip > 0;
	bool full = WIFEXITED(status) && WEXITSTATUS(status) == ENOMEM;
	char text[PATH_MAX];

	snprintf(text, sizeof(text), "%s: %s", server,
		 answered ? "a page went there and back" :
		 full	  ? "the store is full, or its backend is not loaded" :
			    "no answer");
	report("server", text,
	       answered ? NULL :
	       full ? "end programs that use it, or give the server more --capacity" :
		      "start netmalloc-server there, and check the network; see dmesg");
	if (answered)
		report_speed(&speed, status != 0);
	free(server);
}

static void check_losses(void)
{
	static const char remedy[] =
		"run the programs that had them again, and see the server's log; this line stays until the module is reloaded";
	struct counters machine;
	uint64_t failed, lost;
	char *text = NULL;

	read_machine(&machine);
	failed = counter(&machine, "failed_faults");
	lost = counter(&machine, "pages_lost");
	if (failed && (counter(&machine, "errors_missing") ||
		       counter(&machine, "errors_checksum"))) {
		text = text_of(
			"the store has lost or damaged pages, and %lu accesses have failed",
			failed);
		report("pages", text, remedy);
	} else if (lost) {
		text = text_of("the store has lost up to %lu pages", lost);
		report("pages", text, remedy);
	}
	free(text);
}

static void check_encryption(void)
{
	char *driver = read_file("/proc/netmalloc/cipher") ?: text_of("none");
	char *server = server_name(), *text;

	driver[strcspn(driver, "\n")] = '\0';
	text = text_of("on, by %s", driver);
	if (strcmp(driver, "none") != 0)
		/* These are the drivers that use the processor's AES. */
		caution("encryption", text,
			strstr(driver, "generic-gcm-") ?
				NULL :
				"that driver is slow: make 'modprobe aesni-intel' work, and load the module again");
	else if (!strcmp(server, "local"))
		caution("encryption", "off, as pages stay on this machine",
			NULL);
	else if (*server == '@' && strncmp(server, "@tcp", 4) != 0)
		caution("encryption",
			"off, so the backend gets pages in the clear",
			"if they leave this machine, load the module with encrypt=1");
	else
		caution("encryption",
			"off, so the network and the server can read every page",
			"load the module without encrypt=0");
	free(text);
	free(server);
	free(driver);
}

static void check_swap_reads(const struct swaps *swaps)
{
	struct counters machine;
	char *text = NULL;
	uint64_t waiting;

	read_machine(&machine);
	waiting = counter(&machine, "swap_waiting");
	if (waiting)
		text = text_of("programs wait for %lu pages from the store",
			       waiting);
	else if (swaps->used && !store_is_up(&machine))
		text = text_of("the store is %s, so reading swap will wait",
			       machine.state);
	if (text)
		report("swap", text,
		       "bring the store back, or give up its pages with 'sudo netmalloc swap off --force'");
	free(text);
}

/* Swap is optional, so what --all lacks is a problem only once it is on. */
static void check_swap(void)
{
	struct problem problem = swap_problem();
	struct swaps swaps = read_swaps();
	char text[1024], a[16], b[16];

	if (!swaps.on) {
		report("swap",
		       "off; 'run --all' needs 'sudo netmalloc swap on'", NULL);
		return;
	}
	snprintf(text, sizeof(text), "on, %s of %s used%s%s%s",
		 human_size(a, (double)swaps.used),
		 human_size(b, (double)swaps.size),
		 *swaps.after ? "; other devices come after it" : "",
		 *swaps.before ? "; pages go first to " : "", swaps.before);
	report("swap", problem.finding ?: text, problem.remedy);
	check_swap_reads(&swaps);
	if (zswap_is_on())
		report("zswap", "on; jobs of 'run --all' compress with it",
		       NULL);
	else if (!access(ZSWAP_ENABLED, F_OK))
		report("zswap",
		       "off, so 'run --all' does not compress; " ZSWAP_ADVICE,
		       NULL);
	problem = cgroup_problem();
	report("cgroups", problem.finding ?: "this user can 'run --all'",
	       problem.remedy);
}

/* Topics that are confined, or open to all, may be what the user wants. */
static void check_topics(void)
{
	const char *why = topics_confinement();
	char *text = text_of("%s%s", why ? "stay on this machine: " : "",
			     why ?: "reach other machines");
	char *exposed = text_of("%s, and %s", text, topics_exposure() ?: "");

	if (topics_exposure())
		caution("topics", exposed, TOPICS_REMEDY);
	else if (!access(TOPICS, F_OK))
		report("topics", topics_are_off() ? "off" : text, NULL);
	free(exposed);
	free(text);
}

int doctor_command(int argc, char **argv)
{
	bool loaded = !access("/proc/netmalloc/counters", F_OK);
	char *library;

	next_option(argc, argv, ":", (const struct option[]){ { 0 } });
	if (optind + 1 < argc)
		usage_error("unexpected '%s'", argv[optind + 1]);
	if (loaded) {
		report("module", "loaded", NULL);
		if (check_access())
			check_store();
		check_losses();
		check_encryption();
		check_swap();
		check_topics();
	} else {
		check_unloaded(argv[optind] ?: "127.0.0.1:12345");
	}
	check_secure_boot(loaded);
	library = find_heap_library();
	report("heap library", library ?: "not found",
	       library ? NULL :
			 "install libnetmalloc-heap0, or run 'make user'");
	free(library);
	return !!problems;
}
