// SPDX-License-Identifier: MIT
/*
 * As memory_driver.c, for the topic that is its argument. A line is a verb and
 * up to three numbers.
 */
#include <fcntl.h>
#include <sys/resource.h>

#include "topic.h"

static struct netmalloc_topic *publisher, *subscriber;
static const char *name, *held;
static size_t held_size;
static sigjmp_buf on_bus_error;

static void ignore(int number)
{
}

static void bus_error(int number)
{
	siglongjmp(on_bus_error, 1);
}

static const char *result(bool failed)
{
	return failed ? strerrorname_np(errno) : "ok";
}

static const char *publish(long size, long first_seed, long count)
{
	publisher = publisher ?: netmalloc_topic_advertise(name);
	for (long seed = first_seed; publisher && seed < first_seed + count;
	     seed++)
		publish_filled(publisher, size, seed);
	return result(!publisher);
}

/* Publishes messages without touching them. */
static const char *flood(long size, long count)
{
	publisher = publisher ?: netmalloc_topic_advertise(name);
	while (count--)
		if (netmalloc_topic_publish(
			    publisher, netmalloc_topic_borrow(publisher, size)))
			return result(true);
	return "ok";
}

/* Publishes so many messages on each of so many other topics, which stay open.
 */
static const char *spread(long topics, long count)
{
	static struct netmalloc_topic *opened[NETMALLOC_TOPICS_MAX];
	char number[24];

	must(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 4096, 4096 }));
	for (long n = 0; n < topics; n++) {
		snprintf(number, sizeof(number), "%ld", n);
		opened[n] = opened[n] ?: netmalloc_topic_advertise(number);
		must(opened[n]);
		for (long seed = 1; seed <= count; seed++)
			publish_filled(opened[n], 8, seed);
	}
	return "ok";
}

/* Opens another user's topic, as the manual tells a privileged publisher to. */
static const char *serve(uid_t user)
{
	must(!seteuid(user));
	publisher = netmalloc_topic_advertise(name);
	must(!seteuid(0));
	return result(!publisher);
}

static const char *list(long times)
{
	char first;
	int file;

	while (times--) {
		file = open("/proc/netmalloc/topics", O_RDONLY);
		must(read(file, &first, 1) == 1 && !close(file));
	}
	return "ok";
}

/* Prints the seeds of what comes, up to @last or a pause. */
static const char *drain(long last, int milliseconds)
{
	for (long seed = -1;
	     seed != last && is_readable(subscriber, milliseconds);)
		if ((seed = next_seed(subscriber)) >= 0)
			printf("%ld ", seed);
	printf("missed %ld", netmalloc_topic_missed(subscriber));
	return "";
}

static const char *check(long first, long pages, long stride)
{
	uint64_t seed = *(const volatile uint64_t *)held;

	for (long page = first; pages--; page += stride)
		if (!holds_from(held, page * PAGE + 8, (page + 1) * PAGE, seed))
			return "WRONG";
	return "ok";
}

/* One message's life, with any call allowed to fail. False if one did. */
static bool pass_one(uint64_t seed)
{
	struct netmalloc_topic *in = netmalloc_topic_subscribe("own", 2);
	struct netmalloc_topic *out = netmalloc_topic_advertise("own");
	char *loan = netmalloc_topic_borrow(out, 3 * PAGE);
	const void *message = NULL;

	if (loan)
		fill(loan, 3 * PAGE, seed);
	if (!netmalloc_topic_publish(out, loan))
		message = netmalloc_topic_take(in, NULL);
	must(!message || holds(message, 3 * PAGE, seed));
	netmalloc_topic_close(out);
	netmalloc_topic_close(in);
	return message;
}

/* Reads the message that it holds and passes others, while allocations fail. */
static const char *starve(long rounds)
{
	int knob = open("/proc/self/make-it-fail", O_WRONLY);
	const char *verdict;
	long passed = 0;

	must(pass_one(1) && write(knob, "1", 1) == 1);
	verdict = check(0, (long)held_size / PAGE, 1);
	for (long seed = 1; seed <= rounds; seed++)
		passed += pass_one(seed);
	must(eventually(write(knob, "0", 1) == 1));
	return passed && passed < rounds ? verdict : "ALL OR NONE";
}

static const char *obey(const char *verb, const long *n)
{
	if (!strcmp(verb, "publish"))
		return publish(n[0], n[1], n[2] ?: 1);
	if (!strcmp(verb, "flood"))
		return flood(n[0], n[1]);
	if (!strcmp(verb, "spread"))
		return spread(n[0], n[1]);
	if (!strcmp(verb, "serve"))
		return serve(n[0]);
	if (!strcmp(verb, "list"))
		return list(n[0]);
	if (!strcmp(verb, "borrow"))
		return result(!netmalloc_topic_borrow(
			netmalloc_topic_advertise(name), n[0]));
	if (!strcmp(verb, "subscribe"))
		return result(
			!(subscriber = netmalloc_topic_subscribe(name, n[0])));
	if (!strcmp(verb, "drain"))
		return drain(n[0], (int)n[1] ?: 60000);
	if (!strcmp(verb, "wait"))
		return is_readable(subscriber, 60000) ? "ok" : "NONE";
	if (!strcmp(verb, "take") && is_readable(subscriber, 60000))
		return result(
			!(held = netmalloc_topic_take(subscriber, &held_size)));
	if (!strcmp(verb, "check"))
		return check(n[0], n[1], n[2] ?: 1);
	if (!strcmp(verb, "handle-sigint"))
		return result(signal(SIGINT, ignore) == SIG_ERR);
	if (!strcmp(verb, "starve"))
		return starve(n[0]);
	if (!strcmp(verb, "scribble"))
		return result(outcome(in_child(++*(volatile char *)held)) !=
			      -SIGSEGV);
	if (!strcmp(verb, "release"))
		return result(netmalloc_topic_release(subscriber, held));
	return "NONE";
}

int main(int argc, char **argv)
{
	char line[100] = "", *rest;
	long numbers[3];

	name = argv[1];
	signal(SIGBUS, bus_error);
	while (fgets(line, sizeof(line) - 1, stdin)) {
		rest = line + strcspn(line, " \n");
		*rest++ = '\0';
		for (int i = 0; i < 3; i++)
			numbers[i] = strtol(rest, &rest, 0);
		if (sigsetjmp(on_bus_error, 1))
			puts("SIGBUS");
		else
			puts(obey(line, numbers));
		fflush(stdout);
		memset(line, 0, sizeof(line));
	}
	return 0;
}
