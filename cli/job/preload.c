// SPDX-License-Identifier: MIT
/*
 * What the preloaded heap library cannot serve. We refuse a program that the
 * dynamic linker would run without the library, and we warn of a program that
 * takes most of its memory from mmap instead of malloc.
 */
#include <elf.h>
#include <fcntl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "job.h"

#define MAX_INTERPRETERS 5
#define HINT "; 'netmalloc run --all' takes any program"

/* Finds what execvp() would run. Returns NULL to leave the error to it. */
static char *search_path(const char *name)
{
	const char *path = getenv("PATH") ?: "/bin:/usr/bin";
	struct stat info;
	char *candidate;
	int length;

	if (strchr(name, '/'))
		return strdup(name);
	do {
		length = (int)strcspn(path, ":");
		candidate = text_of("%.*s%s%s", length, path, length ? "/" : "",
				    name);
		if (!access(candidate, X_OK) && !stat(candidate, &info) &&
		    S_ISREG(info.st_mode))
			return candidate;
		free(candidate);
		path += length;
	} while (*path++);
	return NULL;
}

static _Noreturn void refuse(const char *path, const char *why)
{
	errx(EXIT_CANNOT_RUN, "%s %s, so it would run on local memory" HINT,
	     path, why);
}

static void check_elf(const char *path, int file, const Elf64_Ehdr *header)
{
	struct stat info;
	Elf64_Phdr segment;

	if (header->e_ident[EI_CLASS] != ELFCLASS64 ||
	    header->e_machine != EM_X86_64)
		refuse(path, "is not an x86-64 program");
	if (!fstat(file, &info) &&
	    (((info.st_mode & S_ISUID) && info.st_uid != getuid()) ||
	     ((info.st_mode & S_ISGID) && info.st_gid != getgid())))
		refuse(path, "is setuid or setgid");
	if (getuid() && getxattr(path, "security.capability", NULL, 0) > 0)
		refuse(path, "has file capabilities");
	for (int i = 0; i < header->e_phnum; i++)
		if (pread(file, &segment, sizeof(segment),
			  (off_t)(header->e_phoff + i * sizeof(segment))) ==
			    sizeof(segment) &&
		    segment.p_type == PT_INTERP)
			return;
	refuse(path, "is statically linked");
}

/* Returns the interpreter of a script, to be checked next, or NULL. */
static char *check_file(const char *path)
{
	union {
		Elf64_Ehdr elf;
		char text[257];
	} head = { .text = "" };
	int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	char *word, *rest, *next = NULL;

	if (file < 0 && errno == EACCES && !access(path, X_OK))
		errx(EXIT_CANNOT_RUN,
		     "%s cannot be read, so it might run on local memory" HINT,
		     path);
	if (file < 0)
		return NULL;
	if (read(file, &head, sizeof(head.text) - 1) > 0 &&
	    !memcmp(head.text, ELFMAG, SELFMAG)) {
		check_elf(path, file, &head.elf);
	} else if (!strncmp(head.text, "#!", 2)) {
		head.text[strcspn(head.text, "\n")] = '\0';
		word = strtok_r(head.text + 2, " \t", &rest);
		if (word && !strcmp(basename(word), "env"))
			word = strtok_r(NULL, " \t", &rest);
		next = word ? search_path(word) : NULL;
	}
	close(file);
	return next;
}

/* Exits with a message unless the program would load the heap library. */
void check_preloadable(const char *name)
{
	char *path = search_path(name), *next;

	for (int depth = 0; path && depth < MAX_INTERPRETERS; depth++) {
		next = check_file(path);
		free(path);
		path = next;
	}
	free(path);
}

/* The mmap warning follows. */

/* Any program has some stacks and static data. */
#define USUAL_LOCAL_BYTES (16UL << 20)
#define MAX_PROCESSES 256

/* The heap's pages are those of a file, so they are not among these. */
static uint64_t local_bytes(long pid)
{
	char *path = text_of("/proc/%ld/status", pid);
	uint64_t kibibytes = number_in(path, "RssAnon:");

	free(path);
	return kibibytes == NO_NUMBER ? 0 : kibibytes << 10;
}

static uint64_t heap_bytes(long pid)
{
	char *text = read_file(PROCESS_COUNTERS), *rest = text;
	struct counters process;

	while (next_process(&rest, &process) && process.pid != pid)
		;
	free(text);
	return (counter(&process, "resident") + counter(&process, "stored") +
		counter(&process, "pooled")) *
	       PAGE;
}

/* Returns the new count. */
static size_t add_children(long pid, long *pids, size_t count)
{
	char *path = text_of("/proc/%ld/task/%ld/children", pid, pid);
	char *text = read_file(path), *rest = text;

	while (rest && count < MAX_PROCESSES &&
	       (pids[count] = strtol(rest, &rest, 10)))
		count++;
	free(text);
	free(path);
	return count;
}

/* Returns true if it has printed the warning, for @first or a descendant. */
bool warn_of_mmap(long first, uint64_t window)
{
	long pids[MAX_PROCESSES] = { first };
	uint64_t local;
	char size[16];

	for (size_t i = 0, count = 1; i < count; i++) {
		local = local_bytes(pids[i]);
		if (local > MAX(USUAL_LOCAL_BYTES, window + window / 2) &&
		    local > heap_bytes(pids[i])) {
			warnx("process %ld keeps %s local that is not from malloc; 'netmalloc run --all' sends that too (--quiet hides this line)",
			      pids[i], human_size(size, (double)local));
			return true;
		}
		count = add_children(pids[i], pids, count);
	}
	return false;
}
