// SPDX-License-Identifier: MIT
/* The subcommands and their help. */
#include <stdarg.h>

#include "cli.h"

#define NO_COMPRESS "  --no-compress  send every evicted page to the store\n"

static const struct command {
	const char *name, *arguments, *summary, *details;
	int (*run)(int argc, char **argv);
} commands[] = {
	{ "run",
	  "[--all] [--local SIZE] [--no-compress] [--stats] [--quiet] -- CMD...",
	  "Run a program, and its children, with their heaps on far memory.",
	  "  --all          all the memory of any program, by swap: see 'netmalloc swap'\n"
	  "  --local SIZE   each process's window, or with --all the whole job's budget,\n"
	  "                 such as 512M or 1.5G (default: half of the available memory\n"
	  "                 or of the cgroup's limit); or auto[:PERCENT], which finds the\n"
	  "                 size at which it waits that share of its time (default 5)\n" NO_COMPRESS
	  "  --stats        print a summary at exit\n"
	  "  --quiet        do not remark on memory that stays local\n",
	  run_command },
	{ "load", "[--module FILE] [SERVER] [NAME=VALUE...]",
	  "Load the module.",
	  "  SERVER         HOST[:PORT], several with commas, local or @BACKEND\n"
	  "                 (default 127.0.0.1:12345)\n"
	  "  NAME=VALUE     module parameters: see netmalloc(4)\n"
	  "  --module FILE  load this file instead of the installed module\n",
	  load_command },
	{ "unload", "", "Unload the module.", "", unload_command },
	{ "swap", "on [--priority N] [SIZE] | off [--force | --shutdown]",
	  "Let the whole machine swap to the store, as 'run --all' needs.",
	  "  SIZE          how much (default: what the store has free)\n"
	  "  --priority N  from -1, after all other devices, to 32767 (the default)\n"
	  "  --force       go on if the store does not answer, and lose its pages;\n"
	  "                lift any memory limit that the pages would not fit\n"
	  "  --shutdown    as --force, but first wait for jobs that are ending\n",
	  swap_command },
	{ "topic",
	  "list | send NAME [FILE...] | receive [--count N] [--depth N] NAME",
	  "List topics, publish files, or write messages to standard output.",
	  "  FILE       each is one message (default: standard input)\n"
	  "  --count N  stop after so many messages (default: never)\n"
	  "  --depth N  how many messages may wait to be written (default 64)\n",
	  topic_command },
	{ "doctor", "[SERVER]",
	  "Check the set-up, measure the link, and say what to do.",
	  "  SERVER  the server to try if the module is not loaded\n",
	  doctor_command },
	{ "stat", "[--pid PID] [--json] [INTERVAL [COUNT]]",
	  "Show the counters of the machine or of one process.",
	  "  --pid PID  one of your processes\n"
	  "  --json     print JSON, an object a line\n"
	  "  INTERVAL   print a line every so many seconds\n",
	  stat_command },
	{ "sweep",
	  "[--all] [--local LIST] [--no-compress] [--output NAME] -- CMD...",
	  "Time a program at several sizes of window, and plot its slowdown.",
	  "  --all          run it as 'run --all' does\n"
	  "  --local LIST   shares of its peak heap, or sizes (default 10%,25%,50%,100%)\n" NO_COMPRESS
	  "  --output NAME  write NAME.csv and NAME.png (default sweep)\n",
	  sweep_command },
	{ "trace",
	  "[--local SIZE] [--no-compress] [--buffer SIZE] [--output FILE] -- CMD...",
	  "Run a program as run does, and record its faults.",
	  "  --local SIZE   each process's window, or auto[:PERCENT]\n" NO_COMPRESS
	  "  --buffer SIZE  room for faults that are not yet written (default 8M)\n"
	  "  --output FILE  where to write them (default netmalloc.trace)\n",
	  trace_command },
	{ "plot", "[--output IMAGE] FILE",
	  "Draw a trace, or the CSV of a sweep.",
	  "  --output IMAGE  a .png, .svg or .pdf file (default FILE.png)\n",
	  plot_command },
};

static const struct command *current;

static void print_help(FILE *out)
{
	if (current) {
		fprintf(out, "usage: netmalloc %s %s\n%s\n%s", current->name,
			current->arguments, current->summary, current->details);
		return;
	}
	fputs("usage: netmalloc COMMAND [--help]\n\n", out);
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		fprintf(out, "  %-7s %s\n", commands[i].name,
			commands[i].summary);
}

void usage_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	vwarnx(format, arguments);
	va_end(arguments);
	print_help(stderr);
	exit(EXIT_USAGE);
}

static void answer_if_asked(const char *word)
{
	if (!strcmp(word, "--help") || !strcmp(word, "-h"))
		print_help(stdout);
	else if (!strcmp(word, "--version"))
		puts("netmalloc " NETMALLOC_VERSION);
	else
		return;
	exit(0);
}

/* getopt_long(), with the options and errors that every subcommand has. */
int next_option(int argc, char **argv, const char *letters,
		const struct option *options)
{
	int letter = getopt_long(argc, argv, letters, options, NULL);

	if (letter == ':')
		usage_error("%s needs a value", argv[optind - 1]);
	if (letter == '?') {
		answer_if_asked(argv[optind - 1]);
		usage_error("unknown option %s",
			    optopt ? (char[]){ '-', (char)optopt, 0 } :
				     argv[optind - 1]);
	}
	return letter;
}

int main(int argc, char **argv)
{
	if (argc < 2)
		usage_error("no command given");
	answer_if_asked(argv[1]);
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		if (!strcmp(argv[1], commands[i].name))
			current = &commands[i];
	if (!current)
		usage_error("unknown command '%s'", argv[1]);
	return current->run(argc - 1, argv + 1);
}
