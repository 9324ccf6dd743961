/* SPDX-License-Identifier: MIT */
/* Loading and unloading the module without starting a process each time. */
#pragma once
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "far.h"

static void *image;
static size_t image_size;

static inline void read_module(const char *path)
{
	int file = open(path, O_RDONLY);
	struct stat info;

	must(file >= 0 && !fstat(file, &info));
	image_size = info.st_size;
	image = mmap(NULL, image_size, PROT_READ, MAP_PRIVATE | MAP_POPULATE,
		     file, 0);
	must(image != MAP_FAILED && !close(file));
}

static inline bool load_module(const char *parameters)
{
	return !syscall(SYS_init_module, image, image_size, parameters);
}

static inline bool unload_module(void)
{
	return !syscall(SYS_delete_module, "netmalloc", O_NONBLOCK);
}
