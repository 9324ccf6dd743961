// SPDX-License-Identifier: MIT
/*
 * A thread has an explicit jemalloc cache for each named heap that it uses.
 * jemalloc has no fast path for those, so a short stack of freed objects for
 * each small size stands in front. The stacks are in local memory, and never
 * touch the objects.
 */
#include <sys/mman.h>

#include "heap.h"

#define TABLE_SIZE (NM_MAX_HEAPS * sizeof(struct nm_cache *))

static pthread_key_t exit_hook;

/* Call with nm_heaps_lock. The cache's thread is not using it. */
void nm_cache_destroy(struct nm_cache *cache, bool flush)
{
	struct nm_cache **link = &cache->heap->caches;

	for (int i = 0; flush && i < NM_CACHE_BINS; i++)
		while (cache->bins[i].count)
			dallocx(cache->bins[i].objects[--cache->bins[i].count],
				cache->flags);
	if (cache->tcache != NM_NO_TCACHE)
		mallctl("tcache.destroy", NULL, NULL, &cache->tcache,
			sizeof(cache->tcache));
	while (*link != cache)
		link = &(*link)->next;
	*link = cache->next;
	STORE(cache->table[cache->heap->number], NULL);
	munmap(cache, sizeof(*cache));
}

static void thread_exits(void *unused)
{
	nm_self.inside = NULL;
	nm_self.depth = 0;
	nm_self.exiting = true;
	nm_isolate(NULL);
	pthread_mutex_lock(&nm_heaps_lock);
	for (int i = 0; i < NM_MAX_HEAPS; i++)
		if (nm_self.caches[i])
			nm_cache_destroy(nm_self.caches[i], true);
	pthread_mutex_unlock(&nm_heaps_lock);
	munmap(nm_self.caches, TABLE_SIZE);
	nm_self.caches = NULL;
}

static void before_fork(void)
{
	pthread_mutex_lock(&nm_heaps_lock);
}

static void in_parent(void)
{
	pthread_mutex_unlock(&nm_heaps_lock);
}

/* The other threads are gone, and may have been in the middle of a change. */
static void in_child(void)
{
	struct nm_cache **link;

	for (int i = 0; i < NM_MAX_HEAPS; i++) {
		for (link = &nm_heaps[i].caches; *link;) {
			if ((*link)->table == nm_self.caches)
				link = &(*link)->next;
			else
				*link = (*link)->next;
		}
	}
	pthread_mutex_unlock(&nm_heaps_lock);
}

void nm_caches_start(void)
{
	pthread_key_create(&exit_hook, thread_exits);
	pthread_atfork(before_fork, in_parent, in_child);
}

static struct nm_cache *new_cache(struct netmalloc_heap *heap)
{
	struct nm_cache *cache = nm_local_pages(sizeof(*cache));
	size_t size = sizeof(cache->tcache);

	if (!cache)
		return NULL;
	cache->heap = heap;
	cache->table = nm_self.caches;
	cache->flags = MALLOCX_ARENA(heap->arena);
	/* jemalloc allows about 4,000 of them. */
	if (mallctl("tcache.create", &cache->tcache, &size, NULL, 0)) {
		cache->tcache = NM_NO_TCACHE;
		cache->flags |= MALLOCX_TCACHE_NONE;
	} else {
		cache->flags |= MALLOCX_TCACHE(cache->tcache);
	}
	pthread_mutex_lock(&nm_heaps_lock);
	cache->next = heap->caches;
	heap->caches = cache;
	nm_self.caches[heap->number] = cache;
	pthread_mutex_unlock(&nm_heaps_lock);
	return cache;
}

/* Returns this thread's cache for the heap, made if need be, or NULL. */
struct nm_cache *nm_cache_for(struct netmalloc_heap *heap)
{
	if (!nm_self.caches) {
		nm_self.caches = nm_self.exiting ? NULL :
						   nm_local_pages(TABLE_SIZE);
		if (!nm_self.caches)
			return NULL;
		pthread_setspecific(exit_hook, &nm_self);
	}
	return LOAD(nm_self.caches[heap->number]) ?: new_cache(heap);
}

static int flags_for(struct netmalloc_heap *heap)
{
	struct nm_cache *cache = nm_cache_for(heap);

	return cache ? cache->flags :
		       MALLOCX_ARENA(heap->arena) | MALLOCX_TCACHE_NONE;
}

/*
 * Allocates from jemalloc. All objects that begin in a page have one size, so
 * noting it with the page lets free() find the stack without asking.
 */
void *nm_heap_alloc(struct netmalloc_heap *heap, size_t size, int flags)
{
	void *ptr;

	size = size <= NM_CACHED_SIZE ? nm_cached_size(size) : size;
	ptr = mallocx(size, flags_for(heap) | flags);
	if (!ptr) {
		errno = ENOMEM;
		return NULL;
	}
	size = flags ? nallocx(size, flags) : size;
	STORE(*nm_bin_of(nm_chunk_of(ptr), ptr),
	      size <= NM_CACHED_SIZE ? size / 16 : 0);
	return ptr;
}

void nm_heap_free(struct netmalloc_heap *heap, void *ptr)
{
	dallocx(ptr, flags_for(heap));
}
