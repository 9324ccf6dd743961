// SPDX-License-Identifier: MIT
/* Any of this may run inside the first malloc(), before any constructor. */
#include <dlfcn.h>
#include <string.h>
#include <sys/mman.h>

#include <netmalloc.h>

#include "heap.h"
#include "sizes.h"

#define MAX_ARENAS 16
#define MIN_SLACK (256L << 10)
#define MAX_SLACK (8L << 20)

/*
 * Its own arena holds only metadata, which huge pages would swell to megabytes
 * of local memory. Freed pages go within a second.
 */
const char *malloc_conf =
	"narenas:1,thp:never,dirty_decay_ms:1000,muzzy_decay_ms:0";

__thread struct nm_thread nm_self;
int64_t nm_purge_slack = MIN_SLACK;

static pthread_once_t started = PTHREAD_ONCE_INIT;
static pthread_mutex_t arenas_lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned int arenas[MAX_ARENAS], arena_count, threads;
static bool configured;

/* A program that was meant for far memory must not quietly run without. */
static _Noreturn void give_up(const char *what, const char *why)
{
	nm_complain(what, ": ", why, NULL);
	_exit(125);
}

static void apply_compression(void)
{
	const char *text = getenv(NM_ENV_COMPRESS);

	if (text && nm_apply_compression(text))
		give_up(NM_ENV_COMPRESS, errno == EINVAL ?
						 NM_COMPRESS_RULE :
						 strerrordesc_np(errno));
}

static _Noreturn void give_up_on_window(int error)
{
	if (error == ENOTTY)
		give_up(NM_ENV_LOCAL, "the loaded module is too old for auto");
	give_up("cannot use far memory",
		error == ENOSYS ?
			"the module is not loaded; try 'netmalloc doctor'" :
			strerrordesc_np(error));
}

static void apply_environment(void)
{
	const char *job = getenv(NM_ENV_JOB), *why;
	struct nm_window window;
	uint64_t bytes;
	__u64 token;

	why = nm_parse_window(getenv(NM_ENV_LOCAL), &window);
	if (why)
		give_up(NM_ENV_LOCAL, why);
	if (nm_apply_window(&window))
		give_up_on_window(errno);
	apply_compression();
	/* The job may be over; that is no reason to stop its stragglers. */
	token = job ? strtoull(job, NULL, 16) : 0;
	if (token)
		nm_control(NETMALLOC_IOC_JOIN_JOB, &token);

	configured = true;
	bytes = window.bytes / 4 < MAX_SLACK ? window.bytes / 4 : MAX_SLACK;
	nm_purge_slack = bytes > MIN_SLACK ? (int64_t)bytes : MIN_SLACK;
}

static void lock_for_fork(void)
{
	pthread_mutex_lock(&arenas_lock);
}

static void unlock_after_fork(void)
{
	pthread_mutex_unlock(&arenas_lock);
}

/* Its static data holds a sparse table of 2 MiB, which "thp:never" misses. */
static void keep_jemalloc_in_small_pages(void)
{
	struct dl_find_object library;

	if (!_dl_find_object((void *)mallocx, &library))
		madvise(library.dlfo_map_start,
			(char *)library.dlfo_map_end -
				(char *)library.dlfo_map_start,
			MADV_NOHUGEPAGE);
}

/*
 * jemalloc starts first, so its fork handlers are registered first. Those that
 * prepare run in reverse: our locks are taken before its, as everywhere else.
 */
static void start_process(void)
{
	keep_jemalloc_in_small_pages();
	mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
	if (environ)
		apply_environment();
	pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork);
	nm_caches_start();
}

/* Threads take turns at the arenas, as they do at jemalloc's own. */
static unsigned int choose_arena(void)
{
	unsigned int turn, arena;

	pthread_mutex_lock(&arenas_lock);
	turn = threads++ % MAX_ARENAS;
	if (turn == arena_count && !nm_arena_create(NULL, &arenas[turn]))
		arena_count++;
	if (!arena_count)
		give_up("cannot start", "jemalloc 5.3 or later is needed");
	arena = arenas[turn % arena_count];
	pthread_mutex_unlock(&arenas_lock);
	return arena;
}

void nm_start_thread(void)
{
	size_t size = sizeof(nm_self.allocated);
	int before = errno;
	unsigned int arena;

	/* What we call here may allocate; that comes from local memory. */
	if (nm_self.starting)
		return;
	nm_self.starting = true;
	pthread_once(&started, start_process);
	arena = choose_arena();
	if (mallctl("thread.arena", NULL, NULL, &arena, sizeof(arena)) ||
	    mallctl("thread.allocatedp", &nm_self.allocated, &size, NULL, 0) ||
	    mallctl("thread.deallocatedp", &nm_self.freed, &size, NULL, 0))
		give_up("cannot start",
			"jemalloc refused to set the thread up");
	mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
	nm_self.ready = true;
	errno = before;
}

__attribute__((constructor)) static void construct(void)
{
	nm_start_thread();
	/* A very early malloc() ran before there was an environment. */
	if (!configured)
		apply_environment();
	nm_find_hidden();
}
