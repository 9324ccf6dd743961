/* SPDX-License-Identifier: MIT */
/*
 * Inside libnetmalloc-heap. Each file calls only those below it:
 *
 *   named.c     <netmalloc_heap.h>
 *   info.c      mallinfo2() and its kin
 *   malloc.c    the malloc family
 *   start.c     setting up the process and each thread
 *   cache.c     each thread's cache for each named heap
 *   keys.c      isolation
 *   arena.c     jemalloc arenas that take their memory from us
 *   marks.c     madvise(), and the marks that go with an object
 *   map.c       from an address to its named heap
 *   pages.c     from an address to whose it is
 *   complain.c  messages
 *   next.c      the functions that ours hide
 *
 * Ordinary allocations use jemalloc's own fast path, the thread being bound to
 * a far arena. A named heap is one more arena, and its objects never enter
 * jemalloc's automatic thread cache.
 */
#ifndef NM_HEAP_H
#define NM_HEAP_H

#include <jemalloc/jemalloc.h>
#include <malloc.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/param.h>

#include <netmalloc_heap.h>

#include "lock.h"

#pragma GCC visibility push(hidden)

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

#define NM_MAX_HEAPS 256 /* number 0 is not used */
#define NM_MAX_NESTING 32
#define NM_NO_KEY (-1)
#define NM_NO_TCACHE (~0U)

/* Memory is given to a heap in aligned chunks of a multiple of this size. */
#define NM_CHUNK_SHIFT 21
#define NM_CHUNK (1UL << NM_CHUNK_SHIFT)
#define NM_LEAF_BITS 13
#define NM_ADDRESS_BITS 47
#define NM_LEAVES (1UL << (NM_ADDRESS_BITS - NM_CHUNK_SHIFT - NM_LEAF_BITS))
#define NM_LEAF_PAGES ((NM_CHUNK << NM_LEAF_BITS) / NM_PAGE)

/* Objects up to this size are cached in front of jemalloc. */
#define NM_CACHED_SIZE 512
#define NM_CACHE_BINS (NM_CACHED_SIZE / 16 + 1)
#define NM_CACHE_DEPTH 31

struct netmalloc_heap {
	extent_hooks_t hooks; /* first: jemalloc hands this back to us */
	unsigned int number, arena, flags;
	int key;
	uint32_t denied; /* the PKRU bits of its key */
	size_t mapped;
	struct nm_cache *caches; /* guarded by nm_heaps_lock */
	char name[sizeof(((struct netmalloc_heap_stats *)0)->name)];
};

struct nm_bin {
	size_t count;
	void *objects[NM_CACHE_DEPTH];
};

/* One thread's dealings with one named heap. */
struct nm_cache {
	struct netmalloc_heap *heap;
	struct nm_cache **table; /* its thread's */
	struct nm_cache *next;
	unsigned int tcache, entered;
	int flags; /* for mallocx() */
	struct nm_bin bins[NM_CACHE_BINS];
};

struct nm_thread {
	bool ready, starting, exiting;
	struct nm_cache *inside; /* NULL in the ordinary heap */
	struct netmalloc_heap *isolated_in;
	/* jemalloc's counts for the thread, and their greatest difference. */
	const uint64_t *allocated, *freed;
	int64_t peak;
	struct nm_cache **caches; /* by heap number; made on first use */
	unsigned int depth;
	struct {
		struct nm_cache *inside;
		struct netmalloc_heap *isolated_in;
	} outer[NM_MAX_NESTING];
};

/* What is known of the pages of one chunk of a named heap. */
struct nm_chunk {
	struct netmalloc_heap *heap;
	size_t size; /* of the whole allocation, in its first chunk; else 0 */
	uint8_t bins[NM_CHUNK /
		     NM_PAGE]; /* the bin of a page's objects, or 0 */
};

enum nm_page_kind {
	NM_FOREIGN,
	NM_LOCAL, /* jemalloc's own arena, or one that the program has made */
	NM_FAR
};

/* Of 64 pages. */
struct nm_page_bits {
	uint64_t jemallocs, far;
};

struct nm_usage {
	size_t allocated, active, purgeable; /* bytes */
};

struct nm_next {
	long (*syscall)(long number, long a, long b, long c, long d, long e,
			long f);
	void *(*mmap)(void *at, size_t size, int protection, int flags,
		      int file, off_t offset);
	int (*munmap)(void *start, size_t size);
};

struct nm_glibc {
	void (*free)(void *ptr);
	void *(*realloc)(void *ptr, size_t size);
	size_t (*usable_size)(void *ptr);
	struct mallinfo2 (*info)(void);
};

struct nm_jemalloc {
	void *(*malloc)(size_t size);
	void (*free)(void *ptr);
};

extern __thread struct nm_thread nm_self
	__attribute__((tls_model("initial-exec")));
extern struct nm_jemalloc nm_jemalloc;
extern int64_t nm_purge_slack;
extern struct nm_next nm_next;
extern struct nm_chunk **nm_map[NM_LEAVES];
extern struct nm_page_bits *nm_pages[NM_LEAVES];
extern pthread_mutex_t nm_heaps_lock;
extern struct netmalloc_heap nm_heaps[NM_MAX_HEAPS];

static inline struct nm_chunk *nm_chunk_of(const void *ptr)
{
	uintptr_t n = (uintptr_t)ptr % (1UL << NM_ADDRESS_BITS) >>
		      NM_CHUNK_SHIFT;
	struct nm_chunk **leaf = LOAD(nm_map[n >> NM_LEAF_BITS]);
	struct nm_chunk *chunk = leaf ? LOAD(leaf[n % (1UL << NM_LEAF_BITS)]) :
					NULL;

	return chunk && LOAD(chunk->heap) ? chunk : NULL;
}

static inline const struct nm_page_bits *nm_bits_of(const void *ptr)
{
	uintptr_t page = (uintptr_t)ptr / NM_PAGE;
	const struct nm_page_bits *leaf =
		LOAD(nm_pages[page / NM_LEAF_PAGES % NM_LEAVES]);

	return leaf ? leaf + page % NM_LEAF_PAGES / 64 : NULL;
}

/* False for the pages of a named heap that is local. */
static inline bool nm_is_jemallocs(const void *ptr)
{
	const struct nm_page_bits *bits = nm_bits_of(ptr);

	return bits &&
	       LOAD(bits->jemallocs) >> (uintptr_t)ptr / NM_PAGE % 64 & 1;
}

static inline bool nm_is_far(const void *ptr)
{
	const struct nm_page_bits *bits = nm_bits_of(ptr);

	return bits && !((uintptr_t)ptr >> NM_ADDRESS_BITS) &&
	       LOAD(bits->far) >> (uintptr_t)ptr / NM_PAGE % 64 & 1;
}

static inline uint8_t *nm_bin_of(struct nm_chunk *chunk, const void *ptr)
{
	return &chunk->bins[(uintptr_t)ptr % NM_CHUNK / NM_PAGE];
}

/* jemalloc's size class: steps of 16 up to 128, then four to each doubling. */
static inline size_t nm_cached_size(size_t size)
{
	size_t last = size - !!size;

	return (last | (last < 128 ? 15 : last < 256 ? 31 : 63)) + 1;
}

/* start.c */
void nm_start_thread(void);

/* complain.c */
void nm_complain(const char *first, ...) __attribute__((sentinel));

/* next.c */
const struct nm_glibc *nm_glibc(void);
void nm_find_hidden(void);

/* pages.c */
void *nm_local_pages(size_t size);
void *nm_sparse_table(void **link, size_t size);
bool nm_pages_record(void *start, size_t size, enum nm_page_kind kind);
uintptr_t nm_pages_run(uintptr_t at, uintptr_t end, bool *far);

/* marks.c */
bool nm_wipe(void *start, size_t size);
bool nm_is_locked(void *start, size_t size);
void nm_unmark(void *object, size_t size);

/* arena.c */
int nm_arena_create(struct netmalloc_heap *heap, unsigned int *arena);
int nm_arena_command(unsigned int arena, const char *command);
int nm_arena_usage(unsigned int arena, struct nm_usage *usage);
void nm_arenas_purge(void);
void nm_release_memory(struct netmalloc_heap *heap, void *start, size_t size);

/* map.c */
bool nm_map_add(struct netmalloc_heap *heap, void *start, size_t size);
void nm_map_remove(void *start, size_t size);
void *nm_map_next(const struct netmalloc_heap *heap, void *from, size_t *size);

/* cache.c */
void nm_caches_start(void);
struct nm_cache *nm_cache_for(struct netmalloc_heap *heap);
void *nm_heap_alloc(struct netmalloc_heap *heap, size_t size, int flags);
void nm_heap_free(struct netmalloc_heap *heap, void *ptr);
void nm_cache_destroy(struct nm_cache *cache, bool flush);

/* keys.c */
int nm_key_create(struct netmalloc_heap *heap);
void nm_key_destroy(struct netmalloc_heap *heap);
void nm_isolate(struct netmalloc_heap *heap);

#pragma GCC visibility pop

#endif
