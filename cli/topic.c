// SPDX-License-Identifier: MIT
/* netmalloc topic list, send and receive. */
#include <fcntl.h>
#include <netmalloc_topic.h>
#include <poll.h>
#include <pwd.h>
#include <sys/stat.h>

#include "cli.h"

#define DEFAULT_DEPTH 64
#define ALL_TOPICS "/proc/netmalloc/all_topics"
#define UNSET "(null)\n"
/* How long send waits to hear of subscribers on other machines. */
#define ANSWER_MILLISECONDS 1000
#define TOPICS_OFF "the module was loaded with topics=off"

/* Why topics stay on this machine, or NULL. */
const char *topics_confinement(void)
{
	static char why[128];
	char *text = read_file(TOPICS);
	bool confined = text && sscanf(text, "confined %127[^\n]", why) == 1;

	free(text);
	return confined ? why : NULL;
}

bool topics_are_off(void)
{
	return file_has(PARAMETERS "/topics", "off");
}

/* Returns a warning if users can reach each other's topics, or else NULL. */
const char *topics_exposure(void)
{
	if (access(TOPICS, F_OK) || topics_confinement() ||
	    !file_has(PARAMETERS "/key_file", UNSET) ||
	    !file_has(PARAMETERS "/topic_key_file", UNSET))
		return NULL;
	return "there is no key, so anyone who can reach the server, local users included, can read and forge every user's topics, root's too";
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
	if (errno == EOPNOTSUPP)
		errx(1, TOPICS_OFF);
	if (errno == ENOSPC)
		errx(1, "a user may have at most %d topics",
		     NETMALLOC_TOPICS_MAX);
	err(1, "cannot open the topic");
}

/* Returns the user's name and number, until the next call. */
static const char *user_text(uid_t uid)
{
	const struct passwd *account = getpwuid(uid);
	static char text[300];

	if (account)
		snprintf(text, sizeof(text), "%s (%u)", account->pw_name, uid);
	else
		snprintf(text, sizeof(text), "%u", uid);
	return text;
}

/*
 * Prints a row for each topic in @text. A line "user" begins a table of that
 * user's, unless it is the caller. Names come with their odd bytes escaped.
 */
static void print_rows(char *text)
{
	static const char *const columns[] = { "publishers", "subscribers",
					       "published", "received",
					       "unsent" };
	const char *name = "", *key;
	bool wanted = true;
	char *value;
	uid_t user;

	while ((value = strsep(&text, "\n"))) {
		key = strsep(&value, " ");
		if (!strcmp(key, "user")) {
			user = strtoul(value, NULL, 10);
			wanted = user != geteuid();
			if (wanted)
				printf("\nTopics of the user %s:\n",
				       user_text(user));
		}
		if (!strcmp(key, "topic"))
			name = value;
		for (size_t i = 0; wanted && i < ARRAY_SIZE(columns); i++)
			if (!strcmp(key, columns[i]))
				printf(i ? " %11s" : "%11s", value);
		if (wanted && !strcmp(key, columns[ARRAY_SIZE(columns) - 1]))
			printf("  %s\n", name);
	}
}

/* Only root can read the topics of other users. */
static int list(void)
{
	char *own = read_file(TOPICS), *all;

	if (!own)
		explain_refusal();
	if (topics_are_off())
		errx(1, TOPICS_OFF);
	mention_confinement();
	puts(" PUBLISHERS SUBSCRIBERS   PUBLISHED    RECEIVED      UNSENT  NAME");
	print_rows(own);
	all = read_file(ALL_TOPICS);
	print_rows(all);
	free(all);
	free(own);
	return 0;
}

/* Returns a field of the caller's topic, or else NO_NUMBER. */
static uint64_t figure_of(const char *name, const char *field)
{
	char heading[4 * NETMALLOC_TOPIC_NAME_MAX + 9],
		*end = stpcpy(heading, "topic ");
	char *text = read_file(TOPICS), *at;
	uint64_t figure;

	for (const unsigned char *byte = (const void *)name; *byte; byte++)
		end += sprintf(end,
			       *byte > '~' || *byte == '\\' ? "\\x%02x" : "%c",
			       *byte);
	stpcpy(end, "\n");
	at = text ? strstr(text, heading) : NULL;
	while (at && at != text && at[-1] != '\n')
		at = strstr(at + 1, heading);
	figure = number_after(at, field);
	free(text);
	return figure;
}

static void mention_owner(const char *name, const char *lack)
{
	warnx("the topic '%s' of the user %s %s; each user has topics of their own",
	      name, user_text(geteuid()), lack);
}

/* Whether other machines subscribe is known once the server has answered. */
static void mention_lack_of_subscribers(const char *name)
{
	bool answered = false;

	for (int waited = 0; !answered && waited < ANSWER_MILLISECONDS;
	     waited += 10) {
		answered = !figure_of(name, "unsent");
		if (figure_of(name, "subscribers") ||
		    figure_of(name, "remote_depth"))
			return;
		poll(NULL, 0, answered ? 0 : 10);
	}
	mention_owner(
		name,
		answered ?
			"has no subscriber" :
			"has no subscriber on this machine, and the server has not answered yet");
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
		err(1,
		    "%s: no room for a message of %zu bytes, in memory or within the module's topic_user_limit",
		    path, size);
	return message;
}

/* Returns NULL, with the file as it was, if its stated size is not true. */
static char *read_directly(struct netmalloc_topic *topic, FILE *file,
			   const char *path)
{
	long start = ftell(file);
	struct stat about;
	char *message;
	size_t size;

	if (start < 0 || fstat(fileno(file), &about) || about.st_size <= start)
		return NULL;
	size = about.st_size - start;
	message = borrow(topic, path, size);
	if (fread(message, 1, size, file) == size && getc(file) == EOF &&
	    !ferror(file))
		return message;
	if (ferror(file) || fseek(file, start, SEEK_SET))
		err(1, "%s", path);
	netmalloc_topic_release(topic, message);
	return NULL;
}

/*
 * A pipe's size is not known, and a file of /proc or /sys gives a wrong one.
 * Those grow in ordinary memory, which is outside the user's limit for topics.
 */
static char *read_whole(struct netmalloc_topic *topic, FILE *file,
			const char *path)
{
	char *buffer = NULL, *message = read_directly(topic, file, path);
	size_t size = 0;

	if (message)
		return message;
	for (size_t room = 16 * PAGE; !buffer || !feof(file);
	     room += room / 2) {
		buffer = realloc(buffer, room);
		if (!buffer)
			err(1, "%s", path);
		size += fread(buffer + size, 1, room - size, file);
		if (ferror(file))
			err(1, "%s", path);
		check_size(path, size);
	}
	message = memcpy(borrow(topic, path, size), buffer, size);
	free(buffer);
	return message;
}

/* Sets *@heard if this machine has a subscriber, which may leave at once. */
static void send_file(struct netmalloc_topic *topic, const char *name,
		      const char *path, bool *heard)
{
	FILE *file = strcmp(path, "-") != 0 ? fopen(path, "re") : stdin;
	char *message = file ? read_whole(topic, file, path) : NULL;

	if (message && !*heard)
		*heard = figure_of(name, "subscribers");
	if (!message || netmalloc_topic_publish(topic, message))
		err(1, "%s", path);
	if (file != stdin)
		fclose(file);
}

static int send_files(const char *name, char **paths)
{
	struct netmalloc_topic *topic = netmalloc_topic_advertise(name);
	bool heard = false;

	if (!topic)
		explain_refusal();
	mention_confinement();
	for (char **path = paths; *path; path++)
		if (strcmp(*path, "-") != 0 && access(*path, R_OK))
			err(1, "%s", *path);
	if (!*paths)
		send_file(topic, name, "-", &heard);
	for (; *paths; paths++)
		send_file(topic, name, *paths, &heard);
	if (!heard)
		mention_lack_of_subscribers(name);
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
	bool waited = false;
	const void *message;
	size_t size;

	if (!topic)
		explain_refusal();
	mention_confinement();
	ready.fd = netmalloc_topic_fd(topic);
	while (count) {
		if (!poll(&ready, 1, 1000) && !waited &&
		    !figure_of(name, "publishers"))
			mention_owner(
				name,
				"has no publisher on this machine, and nothing has come from another");
		waited = true;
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
