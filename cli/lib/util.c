// SPDX-License-Identifier: MIT
/* Small helpers. The command is short-lived, and frees little. */
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <sys/wait.h>
#include <time.h>

#include "lib.h"
#include "sizes.h"

char *text_of(const char *format, ...)
{
	va_list arguments;
	char *text;
	int length;

	va_start(arguments, format);
	length = vasprintf(&text, format, arguments);
	va_end(arguments);
	if (length < 0)
		err(EXIT_OURS, "formatting");
	return text;
}

/* Closes @file, which may be NULL. */
static char *read_to_end(FILE *file)
{
	char *text = NULL;
	size_t size = 0;

	if (!file)
		return NULL;
	if (getdelim(&text, &size, '\0', file) < 0) {
		free(text);
		text = ferror(file) ? NULL : strdup("");
	}
	fclose(file);
	return text;
}

/* Returns a text file's contents, to be freed, or NULL. */
char *read_file(const char *path)
{
	return read_to_end(fopen(path, "re"));
}

bool file_has(const char *path, const char *text)
{
	char *contents = read_file(path);
	bool found = contents && strstr(contents, text);

	free(contents);
	return found;
}

/* The number after @key at the start of a line, or else NO_NUMBER. */
uint64_t number_after(const char *text, const char *key)
{
	size_t length = strlen(key);
	uint64_t number;
	char *end;

	while (text && strncmp(text, key, length) != 0) {
		text = strchr(text, '\n');
		text = text ? text + 1 : NULL;
	}
	if (!text)
		return NO_NUMBER;
	number = strtoull(text + length, &end, 10);
	return end == text + length ? NO_NUMBER : number;
}

/* The same, for a file. */
uint64_t number_in(const char *path, const char *key)
{
	char *text = read_file(path);
	uint64_t number = number_after(text, key);

	free(text);
	return number;
}

/* For the kernel's files, which take a value in one write. */
bool write_file(const char *directory, const char *name, const char *text)
{
	char *path = text_of("%s/%s", directory, name);
	int file = open(path, O_WRONLY | O_CLOEXEC);
	bool written = file >= 0 && write(file, text, strlen(text)) >= 0;

	if (file >= 0)
		close(file);
	free(path);
	return written;
}

/* Looks in directories relative to this program's, so any prefix works. */
char *find_beside_us(const char *name, const char *const *directories)
{
	char *here = realpath("/proc/self/exe", NULL), *path, *found = NULL;

	if (!here)
		return NULL;
	*strrchr(here, '/') = '\0';
	for (; *directories && !found; directories++) {
		path = text_of("%s/%s/%s", **directories == '/' ? "" : here,
			       *directories, name);
		found = realpath(path, NULL);
		free(path);
	}
	free(here);
	return found;
}

char *find_heap_library(void)
{
	static const char *const places[] = {
		".",	    "../lib",	      "../lib/x86_64-linux-gnu",
		"../lib64", NETMALLOC_LIBDIR, NULL
	};

	return find_beside_us(HEAP_LIBRARY, places);
}

const char *human_size(char text[static 16], double bytes)
{
	const char *unit = "KMGTPE";

	for (bytes /= 1024; bytes >= 1024 && unit[1]; unit++)
		bytes /= 1024;
	snprintf(text, 16, "%.*f%c", *unit == 'K' ? 0 : 1, bytes, *unit);
	return text;
}

uint64_t window_option(const char *text)
{
	uint64_t bytes;

	if (!nm_parse_size(text, &bytes))
		usage_error("'%s' is not a size such as 512M or 1.5G", text);
	if (bytes < NM_MIN_WINDOW)
		usage_error(
			"'%s' is less than 8K, which is two pages; is its unit missing?",
			text);
	return bytes;
}

/* Returns what a program prints, or NULL if it fails. Its errors are hidden. */
char *output_of(const char *const *command, const char *const *environment)
{
	sighandler_t on_child = signal(SIGCHLD, SIG_DFL);
	posix_spawn_file_actions_t actions;
	int ends[2], status = -1;
	char *output;
	pid_t child;

	if (pipe2(ends, O_CLOEXEC))
		err(EXIT_OURS, "pipe");
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
	posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null",
					 O_WRONLY, 0);
	if (posix_spawnp(&child, command[0], &actions, NULL, (char **)command,
			 (char **)environment))
		child = 0;
	posix_spawn_file_actions_destroy(&actions);
	close(ends[1]);
	output = read_to_end(fdopen(ends[0], "r"));
	if (child)
		waitpid(child, &status, 0);
	signal(SIGCHLD, on_child);
	if (!status)
		return output;
	free(output);
	return NULL;
}

/* Leaves us @input as standard input, and otherwise at most standard error. */
void leave_terminal(int input, bool speaks)
{
	setsid();
	dup2(input, STDIN_FILENO);
	if (input < 0)
		close(STDIN_FILENO);
	close(STDOUT_FILENO);
	closefrom(STDERR_FILENO + speaks);
	if (chdir("/"))
		_exit(0);
}

/* As fork(), but the new process is nobody's child and has left the terminal.
 */
bool detach(int input, bool speaks)
{
	pid_t child = fork();

	if (child < 0)
		err(EXIT_OURS, "fork");
	if (child) {
		waitpid(child, NULL, 0);
		return true;
	}
	leave_terminal(input, speaks);
	if (fork())
		_exit(0);
	return false;
}

double seconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}
