// SPDX-License-Identifier: MIT
/*
 * sort_lines FILE: prints what "LC_ALL=C sort FILE" prints, keeping only a
 * quarter of the file's size in local memory. Far memory is fastest in order,
 * so it sorts pieces that fit the window and then merges them.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include <netmalloc.h>

#define PAGE 4096
#define MAX_PIECES 64

struct line {
	const char *text;
	size_t length; /* without its newline */
};

static struct line line_at(const char *text)
{
	return (struct line){ text, (char *)rawmemchr(text, '\n') - text };
}

static int compare(const void *left, const void *right)
{
	const struct line *a = left, *b = right;
	int order = memcmp(a->text, b->text,
			   a->length < b->length ? a->length : b->length);

	return order ? order :
		       (a->length > b->length) - (a->length < b->length);
}

static void *need(void *memory)
{
	if (!memory)
		err(1, "netmalloc");
	return memory;
}

static void sort_piece(const char *from, const char *end, char *to)
{
	size_t i, count = 0;
	struct line *lines;
	const char *at;

	for (at = from; at < end; at += line_at(at).length + 1)
		count++;
	lines = need(netcalloc(count, sizeof(*lines)));
	for (i = 0, at = from; i < count; at += lines[i++].length + 1)
		lines[i] = line_at(at);
	qsort(lines, count, sizeof(*lines), compare);
	for (i = 0; i < count; i++)
		to = mempcpy(to, lines[i].text, lines[i].length + 1);
	netfree(lines);
}

static void merge(const char *a, const char *b, const char *end, char *to)
{
	const char *middle = b;

	while (a < middle && b < end) {
		struct line left = line_at(a), right = line_at(b);

		if (compare(&left, &right) <= 0) {
			to = mempcpy(to, a, left.length + 1);
			a += left.length + 1;
		} else {
			to = mempcpy(to, b, right.length + 1);
			b += right.length + 1;
		}
	}
	memcpy(mempcpy(to, a, middle - a), b, end - b);
}

/* Frees @text, and returns its lines in order. */
static char *sort(char *text, size_t size)
{
	size_t cut[2 * MAX_PIECES + 1] = { 0 }, pieces = 0, width, i;
	char *sorted = need(netmalloc(size));

	while (cut[pieces] < size) {
		size_t end = cut[pieces] + size / 32;

		end = end < size ? end + line_at(text + end).length + 1 : size;
		sort_piece(text + cut[pieces], text + end,
			   sorted + cut[pieces]);
		cut[++pieces] = end;
	}
	for (i = pieces; i < sizeof(cut) / sizeof(*cut); i++)
		cut[i] = size;

	for (width = 1; width < pieces; width *= 2) {
		/* New memory is never fetched, unlike memory used again. */
		netfree(text);
		text = sorted;
		sorted = need(netmalloc(size));
		for (i = 0; i < pieces; i += 2 * width)
			merge(text + cut[i], text + cut[i + width],
			      text + cut[i + 2 * width], sorted + cut[i]);
	}
	netfree(text);
	return sorted;
}

int main(int argc, char **argv)
{
	struct netmalloc_stats stats;
	struct stat info;
	size_t size;
	FILE *file;
	char *text;

	if (argc != 2)
		errx(2, "usage: sort_lines FILE");
	file = fopen(argv[1], "rb");
	if (!file || fstat(fileno(file), &info))
		err(1, "%s", argv[1]);
	size = info.st_size;
	if (netmalloc_set_window(size / 4 / PAGE > 2 ? size / 4 / PAGE : 2))
		err(1, "netmalloc_set_window");

	text = need(netmalloc(size + 1));
	if (fread(text, 1, size, file) != size)
		errx(1, "%s: cannot read all of it", argv[1]);
	if (size && text[size - 1] != '\n')
		text[size++] = '\n';
	text = sort(text, size);
	if (fwrite(text, 1, size, stdout) != size || fflush(stdout))
		err(1, "writing");

	if (netmalloc_get_stats(&stats, sizeof(stats)))
		err(1, "netmalloc_get_stats");
	fprintf(stderr,
		"window %llu pages; %llu pages sent in %llu requests; %llu pages fetched in %llu requests\n",
		stats.window, stats.pages_out, stats.writes, stats.pages_in,
		stats.reads);
	return 0;
}
