// SPDX-License-Identifier: MIT
/* The functions of <netmalloc_heap.h>. */
#include <string.h>

#include <netmalloc.h>

#include "heap.h"

static int result_of(int error)
{
	if (error)
		errno = error;
	return error ? -1 : 0;
}

static bool is_live(const struct netmalloc_heap *heap)
{
	return heap > nm_heaps && heap < nm_heaps + NM_MAX_HEAPS &&
	       heap->number;
}

static int create(const char *name, unsigned int flags,
		  struct netmalloc_heap **made)
{
	struct netmalloc_heap *heap = NULL;
	int error;

	for (int i = NM_MAX_HEAPS - 1; i > 0; i--) {
		if (!nm_heaps[i].number)
			heap = &nm_heaps[i];
		else if (!strcmp(nm_heaps[i].name, name))
			return EEXIST;
	}
	if (!heap)
		return ENOSPC;
	*heap = (struct netmalloc_heap){ .flags = flags, .key = NM_NO_KEY };
	memcpy(heap->name, name, strlen(name));
	error = flags & NETMALLOC_HEAP_ISOLATED ? nm_key_create(heap) : 0;
	if (error)
		return error;
	if (nm_arena_create(heap, &heap->arena)) {
		nm_key_destroy(heap);
		return ENOMEM;
	}
	heap->number = heap - nm_heaps;
	*made = heap;
	return 0;
}

struct netmalloc_heap *netmalloc_heap_create(const char *name,
					     unsigned int flags)
{
	struct netmalloc_heap *heap = NULL;
	int error = EINVAL;

	nm_start_thread();
	if (name && *name && strlen(name) < sizeof(heap->name) &&
	    !(flags & ~(NETMALLOC_HEAP_LOCAL | NETMALLOC_HEAP_ISOLATED))) {
		pthread_mutex_lock(&nm_heaps_lock);
		error = create(name, flags, &heap);
		pthread_mutex_unlock(&nm_heaps_lock);
	}
	result_of(error);
	return heap;
}

static int destroy(struct netmalloc_heap *heap)
{
	char *start = NULL;
	size_t size = 0;

	if (!is_live(heap))
		return EINVAL;
	for (struct nm_cache *cache = heap->caches; cache; cache = cache->next)
		if (LOAD(cache->entered))
			return EBUSY;
	while (heap->caches)
		nm_cache_destroy(heap->caches, false);
	if (nm_arena_command(heap->arena, "destroy"))
		return EBUSY;
	while ((start = nm_map_next(heap, start + size, &size))) {
		nm_map_remove(start, size);
		nm_release_memory(heap, start, size);
	}
	nm_key_destroy(heap);
	heap->number = 0;
	return 0;
}

int netmalloc_heap_destroy(struct netmalloc_heap *heap)
{
	int error;

	nm_start_thread();
	pthread_mutex_lock(&nm_heaps_lock);
	error = destroy(heap);
	pthread_mutex_unlock(&nm_heaps_lock);
	return result_of(error);
}

void *netmalloc_heap_alloc(struct netmalloc_heap *heap, size_t size)
{
	void *ptr = NULL;

	if (!netmalloc_heap_enter(heap)) {
		ptr = malloc(size);
		netmalloc_heap_leave();
	}
	return ptr;
}

int netmalloc_heap_enter(struct netmalloc_heap *heap)
{
	struct nm_cache *cache = NULL;

	if (heap && !is_live(heap))
		return result_of(EINVAL);
	if (nm_self.depth == NM_MAX_NESTING)
		return result_of(EOVERFLOW);
	if (heap) {
		if (!nm_self.ready)
			nm_start_thread();
		cache = nm_cache_for(heap);
		if (!cache)
			return result_of(ENOMEM);
		STORE(cache->entered, cache->entered + 1);
	}
	nm_self.outer[nm_self.depth].inside = nm_self.inside;
	nm_self.outer[nm_self.depth++].isolated_in = nm_self.isolated_in;
	nm_self.inside = cache;
	/* Entering a heap that is not isolated lifts no restriction. */
	if (heap && heap->denied)
		nm_isolate(heap);
	return 0;
}

int netmalloc_heap_leave(void)
{
	struct nm_cache *cache = nm_self.inside;

	if (!nm_self.depth)
		return result_of(EINVAL);
	nm_self.inside = nm_self.outer[--nm_self.depth].inside;
	if (nm_self.isolated_in != nm_self.outer[nm_self.depth].isolated_in)
		nm_isolate(nm_self.outer[nm_self.depth].isolated_in);
	if (cache)
		STORE(cache->entered, cache->entered - 1);
	return 0;
}

struct netmalloc_heap *netmalloc_heap_of(const void *ptr)
{
	struct nm_chunk *chunk = nm_chunk_of(ptr);

	return chunk && !((uintptr_t)ptr >> NM_ADDRESS_BITS) ?
		       LOAD(chunk->heap) :
		       NULL;
}

int netmalloc_heap_get_stats(struct netmalloc_heap *heap,
			     struct netmalloc_heap_stats *stats, size_t size)
{
	struct netmalloc_heap_stats all = { 0 };
	struct nm_usage usage;

	if (!is_live(heap))
		return result_of(EINVAL);
	if (nm_arena_usage(heap->arena, &usage))
		return result_of(ENOTSUP);
	memcpy(all.name, heap->name, sizeof(all.name));
	all.allocated_bytes = usage.allocated;
	all.active_bytes = usage.active;
	all.mapped_bytes = LOAD(heap->mapped);
	memset(stats, 0, size);
	memcpy(stats, &all, size < sizeof(all) ? size : sizeof(all));
	return 0;
}

int netmalloc_heap_advise(struct netmalloc_heap *heap, int advice)
{
	char *start = NULL;
	size_t size = 0;

	if (!is_live(heap) || (heap->flags & NETMALLOC_HEAP_LOCAL) ||
	    (advice != NETMALLOC_EVICT && advice != NETMALLOC_WILLNEED))
		return result_of(EINVAL);
	/* Freed pages are not worth moving. */
	nm_arena_command(heap->arena, "purge");
	while ((start = nm_map_next(heap, start + size, &size)))
		if (netmalloc_advise(start, size, advice))
			return -1;
	return 0;
}
