// SPDX-License-Identifier: MIT
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include <netmalloc.h>

#include "control.h"
#include "sizes.h"

#define CGROUPS "/sys/fs/cgroup"
#define PERCENT 10000UL
#define DEFAULT_SHARE (5 * PERCENT)

static bool is_digit(char c)
{
	return c >= '0' && c <= '9';
}

/* Takes 512M, 512m, 1.5G, 2GiB or "64 MB". Every unit is a power of 1024. */
bool nm_parse_size(const char *text, uint64_t *bytes)
{
	static const char units[] = "kmgt";
	unsigned __int128 value = 0, scale = 1;
	const char *unit;
	bool point = false;
	int digits = 0;

	for (text += strspn(text, " \t"); digits < 22; text++) {
		if (*text == '.' && !point) {
			point = true;
			continue;
		}
		if (!is_digit(*text))
			break;
		value = value * 10 + (*text - '0');
		scale *= point ? 10 : 1;
		digits++;
	}
	text += strspn(text, " \t");
	unit = *text ? strchr(units, *text | ' ') : NULL;
	if (unit) {
		value <<= 10 * (unit - units + 1);
		text += (text[1] | ' ') == 'i' ? 2 : 1;
	}
	text += (*text | ' ') == 'b';
	value /= scale;
	*bytes = (uint64_t)value;
	return digits && value <= INT64_MAX && !text[strspn(text, " \t\r\n")];
}

bool nm_is_auto(const char *text)
{
	return !strncasecmp(text + strspn(text, " \t"), "auto", strlen("auto"));
}

/* Takes auto, auto:2 or auto:0.5%. Returns millionths, or 0 for a bad text. */
uint32_t nm_parse_auto(const char *text)
{
	uint64_t wait_ppm = 0, unit = PERCENT;

	text += strspn(text, " \t") + strlen("auto");
	text += strspn(text, " \t\r\n");
	if (!*text)
		return DEFAULT_SHARE;
	if (*text++ != ':')
		return 0;
	for (text += strspn(text, " \t");
	     is_digit(*text) && wait_ppm < 100 * PERCENT; text++)
		wait_ppm = wait_ppm * 10 + (*text - '0') * PERCENT;
	if (*text == '.')
		for (text++; is_digit(*text); text++)
			wait_ppm += (*text - '0') * (unit /= 10);
	text += strspn(text, " \t");
	text += *text == '%';
	if (text[strspn(text, " \t\r\n")] || wait_ppm < PERCENT / 1000 ||
	    wait_ppm > 99 * PERCENT)
		return 0;
	return (uint32_t)wait_ppm;
}

static bool read_text(const char *path, char *text, size_t size)
{
	int file = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = file < 0 ? -1 : read(file, text, size - 1);

	if (file >= 0)
		close(file);
	text[length > 0 ? length : 0] = '\0';
	return length > 0;
}

/* Lowers @limit to the least value of file @name in a cgroup or above it. */
static void apply_limits(const char *root, const char *group, const char *name,
			 uint64_t *limit)
{
	size_t length = strcspn(group, "\n");
	char path[PATH_MAX], text[32], *end;
	uint64_t value;

	if (length > sizeof(path) - 64)
		return;
	end = mempcpy(stpcpy(path, root), group, length);
	while (end && end >= path + strlen(root)) {
		stpcpy(stpcpy(end, "/"), name);
		if (read_text(path, text, sizeof(text)) &&
		    nm_parse_size(text, &value) && value < *limit)
			*limit = value;
		*end = '\0';
		end = strrchr(path, '/');
	}
}

/* In bytes: half of the available memory or of the cgroup's limit. */
uint64_t nm_default_window(void)
{
	uint64_t limit = (uint64_t)sysconf(_SC_AVPHYS_PAGES) * getpagesize();
	char text[4096] = "\n";
	const char *at;

	read_text("/proc/meminfo", text + 1, sizeof(text) - 1);
	at = strstr(text, "\nMemAvailable:");
	if (at)
		limit = strtoull(strchr(at, ':') + 1, NULL, 10) << 10;

	read_text("/proc/self/cgroup", text + 1, sizeof(text) - 1);
	at = strstr(text, "\n0::");
	if (at) {
		apply_limits(CGROUPS, strchr(at, ':') + 2, "memory.max",
			     &limit);
		apply_limits(CGROUPS, strchr(at, ':') + 2, "memory.high",
			     &limit);
	}
	at = strstr(text, ":memory:");
	if (at)
		apply_limits(CGROUPS "/memory", strchr(at + 1, ':') + 1,
			     "memory.limit_in_bytes", &limit);
	return limit / 2 > NM_MIN_WINDOW ? limit / 2 : NM_MIN_WINDOW;
}

/* Takes a size, auto, or NULL for the default. Returns any complaint. */
const char *nm_parse_window(const char *text, struct nm_window *window)
{
	*window = (struct nm_window){ 0 };
	if (text && !nm_is_auto(text)) {
		if (nm_parse_size(text, &window->bytes) &&
		    window->bytes >= NM_MIN_WINDOW)
			return NULL;
		return "not a size of at least 8K, such as 512M";
	}
	window->bytes = nm_default_window();
	window->wait_ppm = text ? nm_parse_auto(text) : 0;
	return text && !window->wait_ppm ? NM_AUTO_RULE : NULL;
}

/* Fails with -1 and errno. ENOTTY: the module is too old for auto. */
int nm_apply_window(const struct nm_window *window)
{
	__u64 wait_ppm = window->wait_ppm;

	if (netmalloc_set_window(window->bytes / NM_PAGE))
		return -1;
	return wait_ppm ? nm_control(NETMALLOC_IOC_AUTO_WINDOW, &wait_ppm) : 0;
}

/*
 * Takes "0" or "1". Fails with -1 and errno, which is EINVAL for another text.
 * A module from before the pool sends every page, which is correct too.
 */
int nm_apply_compression(const char *text)
{
	__u64 on = !strcmp(text, "1");

	if (!on && strcmp(text, "0") != 0) {
		errno = EINVAL;
		return -1;
	}
	if (nm_control(NETMALLOC_IOC_COMPRESS, &on) && errno != ENOTTY)
		return -1;
	return 0;
}
