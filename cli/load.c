// SPDX-License-Identifier: MIT
/* netmalloc load and netmalloc unload. */
#include <fcntl.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "cli.h"

#define LOADED "/sys/module/netmalloc/initstate"
#define OUR_PARAMETERS                                                   \
	"compress encrypt key_file local_capacity local_pages protocol " \
	"server timeout topic_key_file topic_user_limit topics"

static char *server_parameter(char *servers)
{
	char *list = text_of("server="), *longer, *address, *server;
	const char *problem;

	if (!strcmp(servers, "local") || *servers == '@') {
		free(list);
		return text_of("server=%s", servers);
	}
	while ((server = strsep(&servers, ","))) {
		address = resolve_server(server + strspn(server, " "),
					 &problem);
		if (!address)
			errx(1, "server '%s': %s", server, problem);
		longer = text_of("%s%s%s", list, address, servers ? "," : "");
		free(address);
		free(list);
		list = longer;
	}
	return list;
}

/* The kernel only logs a name that it does not know, and goes on. */
static void check_name(const char *word, size_t length)
{
	char *name = text_of(" %.*s ", (int)length, word), *dash;

	while ((dash = strchr(name, '-')))
		*dash = '_';
	if (memchr(word, ' ', length) ||
	    !strstr(" " OUR_PARAMETERS " dyndbg async_probe ", name))
		usage_error(
			"the module has no parameter '%.*s'; give one of: " OUR_PARAMETERS,
			(int)length, word);
	free(name);
}

/* The kernel splits parameters at spaces, except inside double quotes. */
static char *parameter(char *word)
{
	char *value = strchr(word, '=');

	if (!value || *word == '@')
		return server_parameter(word);
	check_name(word, value - word);
	if (!strncmp(word, "server=", strlen("server=")))
		return server_parameter(value + 1);
	if (strchr(value, '"'))
		usage_error("a parameter cannot contain a double quote");
	if (!strpbrk(value, " \t\n"))
		return word;
	return text_of("%.*s=\"%s\"", (int)(value - word), word, value + 1);
}

static bool insert_file(const char *path, char **parameters)
{
	char *all = text_of("%s", ""), *longer;
	int file = open(path, O_RDONLY | O_CLOEXEC);
	long result;

	if (file < 0)
		err(1, "%s", path);
	for (; *parameters; parameters++) {
		longer = text_of("%s %s", all, *parameters);
		free(all);
		all = longer;
	}
	result = syscall(SYS_finit_module, file, all, 0);
	if (result)
		warn("cannot load %s", path);
	free(all);
	return !result;
}

static bool modprobe(char **command)
{
	pid_t child;
	int status;

	errno = posix_spawnp(&child, "modprobe", NULL, NULL, command, environ);
	if (errno == ENOENT)
		errno = posix_spawn(&child, "/sbin/modprobe", NULL, NULL,
				    command, environ);
	if (errno)
		err(1, "modprobe");
	return waitpid(child, &status, 0) == child && !status;
}

/*
 * The module explains itself in the kernel's log, where nobody looks. Returns
 * all that was logged, or NULL if the module has spoken.
 */
static char *repeat_log(int log)
{
	char record[8192], *text, *all = text_of("%s", ""), *longer;
	ssize_t length;

	while ((length = read(log, record, sizeof(record) - 1)) > 0) {
		record[length] = '\0';
		text = strstr(record, ";netmalloc: ");
		longer = all ? text_of("%s%s", all, record) : NULL;
		free(all);
		all = longer;
		if (!text || strstr(text, "taint"))
			continue;
		fprintf(stderr, "%.*s\n", (int)strcspn(text + 1, "\n"),
			text + 1);
		free(all);
		all = NULL;
	}
	return all;
}

/* The kernel refused the module before any of its code had run. */
static void explain_refusal(const char *log)
{
	struct module_rule rule = module_rule(log);

	if (rule.remedy)
		warnx("%s: %s", rule.finding, rule.remedy);
}

int load_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "module", required_argument, NULL, 'm' },
		{ 0 },
	};
	char *module = NULL, *logged, *command[argc + 2];
	int count = 2, log;
	bool loaded;

	while (next_option(argc, argv, ":", options) != -1)
		module = optarg;
	if (!access(LOADED, F_OK))
		errx(1,
		     "the module is loaded already; 'netmalloc unload' first");
	if (geteuid())
		errx(1, "loading a module needs root: use sudo");
	command[0] = "modprobe";
	command[1] = "netmalloc";
	while (optind < argc)
		command[count++] = parameter(argv[optind++]);
	command[count] = NULL;

	/* In a source tree, "make" leaves the module above us. */
	if (!module)
		module = find_beside_us("netmalloc.ko",
					(const char *[]){ "..", NULL });
	log = open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	lseek(log, 0, SEEK_END);
	loaded = module ? insert_file(module, command + 2) : modprobe(command);
	logged = repeat_log(log);
	if (!loaded && logged)
		explain_refusal(logged);
	free(logged);
	if (!loaded)
		errx(1, "not loaded; 'netmalloc doctor' may say more");
	if (topics_exposure())
		warnx("warning: %s; to prevent that, " TOPICS_REMEDY,
		      topics_exposure());
	return 0;
}

int unload_command(int argc, char **argv)
{
	next_option(argc, argv, ":", (const struct option[]){ { 0 } });
	if (optind < argc)
		usage_error("unexpected '%s'", argv[optind]);
	if (access(LOADED, F_OK))
		errx(1, "the module is not loaded");
	if (!syscall(SYS_delete_module, "netmalloc", O_NONBLOCK))
		return 0;
	if (errno == EWOULDBLOCK && read_swaps().on)
		errx(1, "the module is in use: 'netmalloc swap off' first");
	if (errno == EWOULDBLOCK)
		errx(1,
		     "the module is in use, by a backend or by processes that 'netmalloc stat' lists");
	if (errno == EPERM)
		errx(1, "unloading a module needs root: use sudo");
	err(1, "cannot unload the module");
}
