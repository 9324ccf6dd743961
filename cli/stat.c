// SPDX-License-Identifier: MIT
/* netmalloc stat: shows counters as a table, as lines or as JSON. */
#include <locale.h>
#include <time.h>
#include <wchar.h>

#include "cli.h"

static const unsigned int percentiles[] = { 50, 90, 99 };

static void sample(long pid, struct counters *counters)
{
	struct counters machine;
	char *text, *rest;

	read_machine(pid ? &machine : counters);
	if (!pid)
		return;
	text = rest = read_processes();
	while (next_process(&rest, counters) && counters->pid != pid)
		;
	free(text);
	if (counters->pid != pid)
		errx(1,
		     "process %ld does not exist, does not use far memory, or is not yours",
		     pid);
	memcpy(counters->state, machine.state, sizeof(machine.state));
}

/* Undoes the module's \xNN escapes. What is not UTF-8 becomes U+FFFD. */
static void print_json_name(const char *escaped)
{
	char name[80] = "", *end = name;
	size_t length;
	wchar_t c;

	for (; *escaped; escaped += *escaped == '\\' ? strnlen(escaped, 4) : 1)
		*end++ = (char)(*escaped != '\\' ?
					*escaped :
					strtol((char[]){ escaped[2], escaped[3],
							 0 },
					       NULL, 16));
	putchar('"');
	for (const char *at = name; at < end; at += length) {
		length = mbrtowc(&c, at, end - at, &(mbstate_t){ 0 });
		if (!length || length > 4 || c > 0x10ffff) {
			length = 1;
			fputs("\\ufffd", stdout);
		} else if (c < ' ' || c == '"' || c == '\\') {
			printf("\\u%04x", c);
		} else {
			fwrite(at, 1, length, stdout);
		}
	}
	putchar('"');
}

static void print_json_members(const struct counters *now)
{
	if (now->pid) {
		printf("\"pid\": %ld, \"name\": ", now->pid);
		print_json_name(now->name);
		fputs(", ", stdout);
	}
	for (size_t i = 0; i < now->count; i++)
		printf("\"%s\": %lu, ", now->items[i].name,
		       now->items[i].value);
	printf("\"pool_ratio\": %.2f, ",
	       compression_ratio(counter(now, "compressed"),
				 counter(now, "compressed_bytes")));
	for (size_t i = 0; i < ARRAY_SIZE(percentiles); i++)
		printf("%s\"wait_p%u_us\": %lu", i ? ", " : "", percentiles[i],
		       wait_percentile(now, NULL, percentiles[i]));
}

static void print_json(const struct counters *now)
{
	char *text = now->pid ? NULL : read_processes(), *rest = text;
	struct counters process;

	printf("{\"state\": \"%s\", ", now->state);
	print_json_members(now);
	if (text) {
		fputs(", \"by_process\": [", stdout);
		for (int i = 0; next_process(&rest, &process); i++) {
			fputs(i ? ", {" : "{", stdout);
			print_json_members(&process);
			putchar('}');
		}
		putchar(']');
	}
	puts("}");
	free(text);
}

static const char *pages(char text[static 16], const struct counters *now,
			 const char *name)
{
	return human_size(text, (double)counter(now, name) * PAGE);
}

static void print_processes(void)
{
	char *text = read_processes(), *rest = text, a[16], b[16], c[16], d[16];
	struct counters process;

	for (int i = 0; next_process(&rest, &process); i++) {
		if (!i)
			printf("\n%7s %8s %8s %8s %8s %10s %10s  %s\n", "PID",
			       "WINDOW", "LOCAL", "POOL", "STORED", "FAULTS",
			       "WAITS", "NAME");
		printf("%7ld %8s %8s %8s %8s %10lu %10lu  %s\n", process.pid,
		       pages(a, &process, "window"),
		       pages(b, &process, "resident"),
		       pages(d, &process, "pool_size"),
		       pages(c, &process, "stored"),
		       counter(&process, "faults"), counter(&process, "waits"),
		       process.name);
	}
	free(text);
}

static void print_swap(const struct counters *now)
{
	struct swaps swaps = read_swaps();
	char a[16], b[16];

	if (!swaps.on) {
		puts("swap       off");
		return;
	}
	printf("swap       %s of %s stored, %lu writes refused%s%s\n",
	       pages(a, now, "swap_stored"), pages(b, now, "swap_size"),
	       counter(now, "swap_refused"),
	       zswap_is_on() ? "; zswap is in front" : "",
	       *swaps.before ? "; another device takes pages first" : "");
}

static void print_table(const struct counters *now)
{
	char a[16], b[16];

	if (now->pid)
		printf("process    %ld %s, window %s\n", now->pid, now->name,
		       pages(a, now, "window"));
	printf("connection %s", now->state);
	if (!now->pid)
		printf(", %lu reconnects", counter(now, "reconnects"));
	if (counter(now, "store_capacity"))
		printf("; the store has %s free of %s",
		       pages(a, now, "store_free"),
		       pages(b, now, "store_capacity"));
	printf("\npages      %s local, %s stored\n", pages(a, now, "resident"),
	       pages(b, now, "stored"));
	printf("pool       %s, the only place of %s; ratio %.1f, %lu hits\n",
	       pages(a, now, "pool_size"), pages(b, now, "pooled"),
	       compression_ratio(counter(now, "compressed"),
				 counter(now, "compressed_bytes")),
	       counter(now, "pool_hits"));
	printf("faults     %lu, of which %lu waited and %lu failed\n",
	       counter(now, "faults"), counter(now, "waits"),
	       counter(now, "failed_faults"));
	printf("waits      50%% under %lu us, 90%% under %lu us, 99%% under %lu us\n",
	       wait_percentile(now, NULL, 50), wait_percentile(now, NULL, 90),
	       wait_percentile(now, NULL, 99));
	printf("prefetch   %lu pages: %lu hits, %lu wasted\n",
	       counter(now, "prefetched"), counter(now, "prefetch_hits"),
	       counter(now, "prefetch_wasted"));
	printf("traffic    %s in, %s out\n", pages(a, now, "pages_in"),
	       pages(b, now, "pages_out"));
	if (now->pid)
		return;
	print_swap(now);
	fputs("errors    ", stdout);
	for (size_t i = 0; i < now->count; i++)
		if (!strncmp(now->items[i].name, "errors_", 7))
			printf(" %s=%lu", now->items[i].name + 7,
			       now->items[i].value);
	putchar('\n');
	print_processes();
}

static void print_line(const struct counters *now,
		       const struct counters *before, double seconds, long line)
{
	static const char *const rates[] = { "faults",	      "waits",
					     "prefetch_hits", "prefetch_wasted",
					     "pages_in",      "pages_out" };
	char a[16], b[16];
	double rate;

	if (line % 20 == 0)
		printf("%8s %8s %8s %8s %8s %8s %8s %8s %8s %8s  %s\n", "local",
		       "stored", "faults/s", "waits/s", "hits/s", "wasted/s",
		       "in/s", "out/s", "p50_us", "p99_us", "state");
	printf("%8s %8s", pages(a, now, "resident"),
	       human_size(b, (double)(counter(now, "stored") +
				      counter(now, "swap_stored")) *
				     PAGE));
	for (size_t i = 0; i < ARRAY_SIZE(rates); i++) {
		rate = (double)(int64_t)(counter(now, rates[i]) -
					 counter(before, rates[i])) /
		       seconds;
		if (strncmp(rates[i], "pages_", 6) != 0)
			printf(" %8.0f", rate);
		else
			printf(" %8s", human_size(a, rate * PAGE));
	}
	printf(" %8lu %8lu  %s\n", wait_percentile(now, before, 50),
	       wait_percentile(now, before, 99), now->state);
}

static double positive(const char *text, const char *what, bool whole)
{
	char *end;
	double value = strtod(text, &end);

	if (*end || !(value > 0 && value < 2e9) ||
	    (whole && value != (double)(long)value))
		usage_error("'%s' is not a valid %s", text, what);
	return value;
}

static void watch(long pid, bool json, double interval, long count)
{
	struct timespec pause = { (time_t)interval,
				  (long)((interval - (double)(time_t)interval) *
					 1e9) };
	struct counters now, before;
	double since;

	sample(pid, &now);
	for (long line = 0; line < count; line++) {
		before = now;
		since = seconds_now();
		nanosleep(&pause, NULL);
		sample(pid, &now);
		if (json)
			print_json(&now);
		else
			print_line(&now, &before, seconds_now() - since, line);
		fflush(stdout);
	}
}

int stat_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "pid", required_argument, NULL, 'p' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct counters now;
	bool json = false;
	long pid = 0;
	int letter;

	setlocale(LC_CTYPE, "C.UTF-8");
	while ((letter = next_option(argc, argv, ":p:", options)) != -1) {
		if (letter == 'j')
			json = true;
		else
			pid = (long)positive(optarg, "process id", true);
	}
	if (argc - optind > 2)
		usage_error("unexpected '%s'", argv[optind + 2]);
	if (optind < argc) {
		watch(pid, json, positive(argv[optind], "interval", false),
		      argv[optind + 1] ?
			      (long)positive(argv[optind + 1], "count", true) :
			      LONG_MAX);
		return 0;
	}
	sample(pid, &now);
	(json ? print_json : print_table)(&now);
	return 0;
}
