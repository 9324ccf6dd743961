// SPDX-License-Identifier: MIT
/* netmalloc topic list, send and receive. */
#include <fcntl.h>
#include <netmalloc_topic.h>
#include <poll.h>
#include <sys/stat.h>

#include "cli.h"

#define DEFAULT_DEPTH 64

/* Why topics stay on this machine, or NULL. */
const char *topics_confinement(void)
{
	static char why[128];
	char *text = read_file(TOPICS);
	bool confined = text && sscanf(text, "confined %127[^\n]", why) == 1;

	free(text);
	return confined ? why : NULL;
}

static void mention_confinement(void)
{
	const char *why = topics_confinement();

	if (why)
		warnx("topics stay on this machine: %s", why);
}

_Noreturn static void explain_refusal(void)
{
	if (errno == ENOSYS || errno == ENOENT)
		errx(1,
		     access("/proc/netmalloc", F_OK) ?
			     NOT_LOADED :
			     "the module that is loaded has no topics, or " NETMALLOC_DEVICE
			     " is missing");
	if (errno == EINVAL || errno == ENAMETOOLONG)
		usage_error(
			"a topic's name has 1 to %d bytes, and no control characters",
			NETMALLOC_TOPIC_NAME_MAX);
	if (errno == ENOSPC)
		errx(1, "a user may have at most %d topics",
		     NETMALLOC_TOPICS_MAX);
	err(1, "cannot open the topic");
}

/* Names come with their odd bytes escaped. */
static int list(void)
{
	static const char *const columns[] = { "publishers", "subscribers",
					       "published", "received",
					       "unsent" };
	char *text = read_file(TOPICS), *rest = text, *value;
	const char *name = "", *key;

	if (!text)
		explain_refusal();
	mention_confinement();
	puts(" PUBLISHERS SUBSCRIBERS   PUBLISHED    RECEIVED      UNSENT  NAME");
	while ((value = strsep(&rest, "\n"))) {
		key = strsep(&value, " ");
		if (!strcmp(key, "topic"))
			name = value;
		for (size_t i = 0; i < ARRAY_SIZE(columns); i++)
			if (!strcmp(key, columns[i]))
				printf(i ? " %11s" : "%11s", value);
		if (!strcmp(key, columns[ARRAY_SIZE(columns) - 1]))
			printf("  %s\n", name);
	}
	free(text);
	return 0;
}

static void check_size(const char *path, size_t size)
{
	if (size > NETMALLOC_MESSAGE_MAX)
		errx(1, "%s: a message has at most %lluG", path,
		     NETMALLOC_MESSAGE_MAX >> 30);
}

static char *borrow(struct netmalloc_topic *topic, const char *path,
		    size_t size)
{
	char *message;

	check_size(path, size);
	message = netmalloc_topic_borrow(topic, size);
	if (!message)
		err(1, "%s: no room for a message of %zu bytes", path, size);
	return message;
}

/* A pipe's size is not known, and a file of /proc or /sys gives a wrong one. */
static char *read_whole(struct netmalloc_topic *topic, FILE *file,
			const char *path)
{
	struct stat about;
	size_t room, size = 0;
	char *buffer, *next;

	room = !fstat(fileno(file), &about) && about.st_size ?
		       (size_t)about.st_size :
		       16 * PAGE;
	buffer = borrow(topic, path, room);
	for (;;) {
		size += fread(buffer + size, 1, room - size, file);
		if (ungetc(getc(file), file) == EOF)
			break;
		check_size(path, size + 1);
		room = 2 * room < NETMALLOC_MESSAGE_MAX ? 2 * room :
							  NETMALLOC_MESSAGE_MAX;
		next = memcpy(borrow(topic, path, room), buffer, size);
		netmalloc_topic_release(topic, buffer);
		buffer = next;
	}
	if (ferror(file))
		err(1, "%s", path);
	if (size == room)
		return buffer;
	next = memcpy(borrow(topic, path, size), buffer, size);
	netmalloc_topic_release(topic, buffer);
	return next;
}

static void send_file(struct netmalloc_topic *topic, const char *path)
{
	FILE *file = strcmp(path, "-") != 0 ? fopen(path, "re") : stdin;

	if (!file ||
	    netmalloc_topic_publish(topic, read_whole(topic, file, path)))
		err(1, "%s", path);
	if (file != stdin)
		fclose(file);
}

static int send_files(const char *name, char **paths)
{
	struct netmalloc_topic *topic = netmalloc_topic_advertise(name);

	if (!topic)
		explain_refusal();
	mention_confinement();
	for (char **path = paths; *path; path++)
		if (strcmp(*path, "-") != 0 && access(*path, R_OK))
			err(1, "%s", *path);
	if (!*paths)
		send_file(topic, "-");
	for (; *paths; paths++)
		send_file(topic, *paths);
	return !!netmalloc_topic_close(topic);
}

/* A page that is lost fails write(), where it would be SIGBUS in fwrite(). */
static void write_whole(const char *message, size_t size)
{
	for (ssize_t done; size; message += done, size -= done) {
		done = write(STDOUT_FILENO, message, size);
		if (done < 0 && errno == EFAULT)
			errx(1,
			     "part of a message cannot be had from the store: see dmesg");
		if (done < 0)
			err(1, "standard output");
	}
}

static int receive(const char *name, unsigned long count, unsigned int depth)
{
	struct netmalloc_topic *topic = netmalloc_topic_subscribe(name, depth);
	struct pollfd ready = { .events = POLLIN };
	long missed, told = 0;
	const void *message;
	size_t size;

	if (!topic)
		explain_refusal();
	mention_confinement();
	ready.fd = netmalloc_topic_fd(topic);
	while (count) {
		poll(&ready, 1, 1000);
		message = netmalloc_topic_take(topic, &size);
		if (!message && errno != EAGAIN)
			err(1, "cannot take a message");
		missed = netmalloc_topic_missed(topic);
		if (missed > told)
			warnx("missed %ld, and %ld in all", missed - told,
			      missed);
		told = missed;
		if (!message)
			continue;
		write_whole(message, size);
		netmalloc_topic_release(topic, message);
		count--;
	}
	return !!netmalloc_topic_close(topic);
}

static unsigned long number_option(const char *option, unsigned long most)
{
	char *end;
	unsigned long number = strtoul(optarg, &end, 10);

	if (*end || strchr(optarg, '-') || !number || number > most)
		usage_error("%s takes a number from 1 to %lu", option, most);
	return number;
}

int topic_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "count", required_argument, NULL, 'c' },
		{ "depth", required_argument, NULL, 'd' },
		{ 0 }
	};
	unsigned long count = ULONG_MAX, depth = DEFAULT_DEPTH;
	bool has_options = false;
	const char *verb;
	int letter, words;

	while ((letter = next_option(argc, argv, ":", options)) != -1) {
		has_options = true;
		if (letter == 'c')
			count = number_option("--count", LONG_MAX);
		else
			depth = number_option("--depth",
					      NETMALLOC_TOPIC_DEPTH_MAX);
	}
	verb = argv[optind] ?: "";
	words = argc - optind - 1;
	if (!strcmp(verb, "receive") && words == 1)
		return receive(argv[optind + 1], count, depth);
	if (has_options && strcmp(verb, "receive") != 0)
		usage_error("--count and --depth are for receive");
	if (!strcmp(verb, "send") && words >= 1)
		return send_files(argv[optind + 1], argv + optind + 2);
	if (!strcmp(verb, "list") && !words)
		return list();
	usage_error("give list, or send or receive and the name of one topic");
}
