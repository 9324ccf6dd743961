// SPDX-License-Identifier: MIT
/*
 * systemd owns the cgroup of each unit, unless it has delegated it. A job that
 * starts in a delegated unit stays there. From a login, a terminal or a user's
 * service it moves to one delegated scope, which ends when that unit does. A
 * system service has more restrictions than could be carried over, so it must
 * be delegated.
 */
#include <fnmatch.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "job.h"

#define SCOPE_WAIT_MS 20000
#define SWAP_OFF_UNIT "netmalloc-swap-off.service"
/* That unit runs us by a link, so that our path needs no quoting. */
#define RUN_DIRECTORY "/run/netmalloc"
#define LINK_TO_US RUN_DIRECTORY "/netmalloc"

/* Where a cgroup lies among the units. The system's own root is "-.slice". */
struct unit {
	char *name, *slice; /* of the system's manager; @name may be NULL */
	long user; /* whose manager @name is, or -1 */
	char *inner, *inner_slice; /* the unit of that manager, or NULL */
};

static char *scope; /* the one that we have entered */
static bool scope_is_users;

static bool matches(const char *name, const char *pattern)
{
	return !fnmatch(pattern, name, 0);
}

/* Moves *@rest past some slices and a unit. Returns that unit, or NULL. */
static char *next_unit(char **rest, char **slice)
{
	char *name;

	*slice = "-.slice";
	while ((name = strsep(rest, "/"))) {
		name += *name == '_'; /* systemd's escape */
		if (matches(name, "*.slice"))
			*slice = name;
		else if (*name)
			break;
	}
	return name && (matches(name, "*.scope") ||
			matches(name, "*.service")) ?
		       name :
		       NULL;
}

/* The names point into a buffer that the next call uses again. */
static struct unit unit_of(const char *cgroup)
{
	static char path[PATH_MAX];
	struct unit unit = { .user = -1 };
	char *rest = path;

	snprintf(path, sizeof(path), "%s", cgroup + strlen(CGROUPS));
	if (!access("/run/systemd/system", F_OK))
		unit.name = next_unit(&rest, &unit.slice);
	if (unit.name && matches(unit.name, "user@[0-9]*.service")) {
		unit.user = strtol(unit.name + strlen("user@"), NULL, 10);
		unit.inner = next_unit(&rest, &unit.inner_slice);
	}
	return unit;
}

static bool is_in_our_manager(const struct unit *unit)
{
	return unit->inner && unit->user == geteuid();
}

static char *users_manager(void)
{
	return text_of(CGROUPS "/user.slice/user-%u.slice/user@%u.service",
		       geteuid(), geteuid());
}

/* Runs a program of systemd's. Returns its output, or NULL if it fails. */
static char *ask(bool of_user, const char *program, const char *const *words)
{
	char *runtime = text_of("XDG_RUNTIME_DIR=/run/user/%u", geteuid());
	const char *command[48] = { program, of_user ? "--user" : "--system" };
	char *output;

	for (size_t i = 0; words[i]; i++)
		command[i + 2] = words[i];
	output = output_of(command, (const char *[]){ runtime, NULL });
	free(runtime);
	return output;
}

static bool tell(bool of_user, const char *program, const char *const *words)
{
	char *output = ask(of_user, program, words);
	bool done = output;

	free(output);
	return done;
}

static bool is_delegated(bool of_user, const char *name)
{
	char *answer =
		ask(of_user, "systemctl",
		    (const char *[]){ "show", "-pDelegate", "--", name, NULL });
	bool delegated = answer && !strcmp(answer, "Delegate=yes\n");

	free(answer);
	return delegated;
}

/* Does systemd keep us from making cgroups below this one? */
bool needs_scope(const char *cgroup)
{
	struct unit unit = unit_of(cgroup);

	if (!unit.name)
		return false;
	if (!may_manage(cgroup))
		return true;
	if (unit.inner)
		return !is_in_our_manager(&unit) ||
		       !is_delegated(true, unit.inner);
	return !geteuid() && !is_delegated(false, unit.name);
}

/* These are programs attached to the unit's cgroup, which we cannot copy. */
static bool is_restriction(const char *line)
{
	static const char *const patterns[] = {
		"IPAddressDeny=?*",   "IP*gressFilterPath=?*",
		"SocketBindDeny=?*",  "RestrictNetworkInterfaces=?*",
		"DevicePolicy=[cs]*", "DeviceAllow=?*",
		"BPFProgram=?*",
	};

	for (size_t i = 0; i < ARRAY_SIZE(patterns); i++)
		if (matches(line, patterns[i]))
			return true;
	return false;
}

/* It reads the unit's files, since "systemctl show" cannot print them all. */
static struct problem restriction_of(const char *name)
{
	char *text = ask(false, "systemctl",
			 (const char *[]){ "cat", "--", name, NULL });
	struct problem problem = { 0 };
	char *rest = text, *line;

	while ((line = strsep(&rest, "\n")) && !is_restriction(line))
		;
	if (line)
		problem = (struct problem){
			text_of("a job would escape the %s= of %s",
				strsep(&line, "="), name),
			"run it in a unit that has that setting and Delegate=yes"
		};
	free(text);
	return problem;
}

/* A user's scope lies in that user's slice, so it may leave slices too. */
static struct problem restriction_left(const char *cgroup, const char *manager)
{
	char *each = text_of("%s", cgroup);
	struct problem problem = { 0 };

	do {
		if (!problem.finding && matches(each, "*.slice") &&
		    !strstr(each, ".service/") && !is_within(manager, each))
			problem = restriction_of(basename(each));
	} while (go_up(each));
	free(each);
	return problem;
}

static struct problem lack_of_manager(const char *manager)
{
	if (access(manager, F_OK))
		return (struct problem){
			NOT_DELEGATED,
			"use sudo, or run 'loginctl enable-linger'"
		};
	if (!may_manage(manager) ||
	    !cgroup_has(manager, "cgroup.controllers", "memory"))
		return (struct problem){
			NOT_DELEGATED,
			"use sudo, or run 'sudo systemctl edit user@.service', add Delegate=memory, and log in again"
		};
	return (struct problem){ 0 };
}

/* What would keep us from moving from @cgroup, which needs_scope(), to one? */
struct problem scope_problem(const char *cgroup)
{
	struct unit unit = unit_of(cgroup);
	struct problem problem = { 0 };
	char *manager;

	if (!unit.inner && matches(unit.name, "*.service"))
		return (struct problem){
			text_of("a job would leave %s, whose cgroup is not delegated to this user",
				unit.name),
			"give that service Delegate=yes and ProtectControlGroups=no, with 'sudo systemctl edit'"
		};
	if (!is_in_our_manager(&unit))
		problem = restriction_of(unit.name);
	if (problem.finding || !geteuid())
		return problem;
	manager = users_manager();
	problem = lack_of_manager(manager);
	if (!problem.finding)
		problem = restriction_left(cgroup, manager);
	free(manager);
	return problem;
}

/*
 * Leaves a process behind in the caller's unit, where it ends when that unit is
 * stopped. Returns a socket that is hung up then. Closing the socket ends the
 * process.
 */
static int leave_a_process(void)
{
	int ends[2];
	sigset_t none;
	char byte;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
		err(EXIT_OURS, "socketpair");
	if (!detach(ends[1], false)) {
		signal(SIGTERM, SIG_DFL);
		sigemptyset(&none);
		sigprocmask(SIG_SETMASK, &none, NULL);
		_exit(read(STDIN_FILENO, &byte, 1) < 0);
	}
	close(ends[1]);
	return ends[0];
}

static bool start_scope(const char *slice)
{
	char *pid = text_of("%d", getpid());
	/* clang-format off */
	bool started = tell(scope_is_users, "busctl", (const char *[]){
		"call", "--", "org.freedesktop.systemd1",
		"/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager",
		"StartTransientUnit", "ssa(sv)a(sa(sv))", scope, "fail", "5",
		"PIDs", "au", "1", pid,
		"Delegate", "b", "true",
		"Slice", "s", slice,
		"TasksMax", "t", "18446744073709551615",
		"CollectMode", "s", "inactive-or-failed", "0", NULL });
	/* clang-format on */

	free(pid);
	return started;
}

/* Moves us out of @cgroup. Returns a socket that tells when its unit stops. */
int enter_scope(const char *cgroup)
{
	struct unit unit = unit_of(cgroup);
	int caller = leave_a_process();

	scope = text_of("netmalloc-%d-%lx.scope", getpid(),
			(long)(seconds_now() * 1000));
	scope_is_users = geteuid() || is_in_our_manager(&unit);
	if (!start_scope(is_in_our_manager(&unit) ? unit.inner_slice :
			 scope_is_users		  ? "app.slice" :
						    unit.slice))
		errx(EXIT_OURS, "%s",
		     scope_is_users ?
			     "cannot reach this user's systemd: use sudo, or run 'sudo apt install dbus-user-session' and log in again" :
			     "cannot reach systemd: run 'apt install dbus'");
	for (int ms = 0; !file_has("/proc/self/cgroup", scope); ms += 5) {
		if (ms >= SCOPE_WAIT_MS)
			errx(EXIT_OURS, "systemd has not started %s", scope);
		usleep(5000);
	}
	return caller;
}

void stop_scope(void)
{
	tell(scope_is_users, "systemctl",
	     (const char *[]){ "stop", "--no-block", scope, NULL });
}

static bool start_swap_off_unit(void)
{
	const char *const stop = "-pExecStop=" LINK_TO_US
				 " swap off --shutdown";

	return tell(
		false, "systemd-run",
		(const char *[]){
			"--unit", SWAP_OFF_UNIT, "--no-block", "--collect",
			"--remain-after-exit", stop,
			"--description=Turn netmalloc's swap off at shutdown",
			"-pAfter=network.target network-online.target remote-fs.target",
			"-pBefore=netmalloc-swap.service",
			"-pRefuseManualStop=yes", "-pIgnoreOnIsolate=yes",
			"-pMemorySwapMax=0", "-pTimeoutStopSec=5min",
			"/bin/true", NULL });
}

/*
 * systemd itself turns swap off only after the network has gone. So this starts
 * a unit that does nothing until it is stopped, at shutdown, before the
 * network.
 */
bool arrange_swap_off(void)
{
	char *program;
	bool linked;

	if (access("/run/systemd/system", F_OK))
		return true;
	program = realpath("/proc/self/exe", NULL);
	mkdir(RUN_DIRECTORY, 0755);
	unlink(LINK_TO_US);
	linked = program && !symlink(program, LINK_TO_US);
	free(program);
	return linked &&
	       (tell(false, "systemctl",
		     (const char *[]){ "is-active", SWAP_OFF_UNIT, NULL }) ||
		start_swap_off_unit());
}
