// SPDX-License-Identifier: GPL-2.0
/*
 * A pool keeps pages on this machine, compressed with LZO.
 *
 * A compressed page is an object, and belongs to one slot. While a slot has an
 * object, every read of the slot is served from it. An object is clean if the
 * backend has the page too. A dirty object must be written back to the backend
 * before it can be dropped.
 *
 * Each pager has a pool, and decides what enters and leaves it. The pagers of a
 * family share slots, so they read each other's objects. When a pool retires, a
 * relative's pool takes over the objects whose slots are still held.
 *
 * With server=local there is no backend behind the pools. Every transfer then
 * ends here, and a page that does not compress is kept as it is.
 */
#include <linux/memcontrol.h>
#include <linux/lzo.h>
#include <linux/sched/mm.h>

#include "counters/counters.h"
#include "internal.h"
#include "params.h"

/* A page that does not shrink to this size is not worth its place. */
#define MAX_COMPRESSED (PAGE_SIZE * 3 / 4 - sizeof(struct nm_object))

/* An object begins with this header, and the compressed page follows. */
struct nm_object {
	/* in pool->objects, or in no list while it is written back */
	struct list_head link;
	struct nm_pool *pool;
	struct nm_slot *slot;
	u32 epoch; /* if it is clean, the store's epoch that has the page */
	u16 length; /* PAGE_SIZE for a page that is kept as it is */
	bool dirty;
	/* The pool's process has no frame for it, so it counts as "pooled". */
	bool only_copy;
};

static_assert(sizeof(struct nm_object) <= NM_CLASS_STEP);

/* Each CPU has one, which is used with preemption off. */
struct workspace {
	u8 dictionary[LZO1X_1_MEM_COMPRESS] __aligned(8);
	u8 buffer[lzo1x_worst_compress(PAGE_SIZE)];
};

static struct workspace *workspaces;
bool nm_store_is_local __read_mostly;
static atomic_long_t local_bytes; /* the size of all objects, if it is */

static size_t object_size(size_t length)
{
	return round_up(sizeof(struct nm_object) + length, NM_CLASS_STEP);
}

static struct nm_size_class *class_of(struct nm_pool *pool, size_t size)
{
	return &pool->classes[size / NM_CLASS_STEP - 1];
}

/*
 * A slot's entry in this array is its object, or a shadow. A shadow is the
 * value of pool->dropped at the time when the page was pushed out or kept out.
 */
static struct xarray *objects_of(struct nm_slot *slot)
{
	return &nm_slot_extent(slot)->owner->objects;
}

static void *entry_of(struct nm_slot *slot)
{
	return xa_load(objects_of(slot), nm_slot_index(slot));
}

static void *set_entry(struct nm_slot *slot, void *entry)
{
	return xa_store(objects_of(slot), nm_slot_index(slot), entry,
			GFP_NOWAIT | __GFP_NOWARN);
}

static struct nm_object *object_of(struct nm_slot *slot)
{
	void *entry = entry_of(slot);

	return xa_is_value(entry) ? NULL : entry;
}

/* The class has changed by one object, and had @before bytes. */
static void account(struct nm_pool *pool, struct nm_size_class *class,
		    size_t before)
{
	long pages = PFN_UP(class->bytes) - PFN_UP(before);

	if (nm_store_is_local)
		atomic_long_add(class->bytes - before, &local_bytes);
	WRITE_ONCE(pool->count, pool->count + (class->bytes > before ? 1 : -1));
	if (!pages)
		return;
	WRITE_ONCE(pool->pages, pool->pages + pages);
	nm_count(pool->counters, NM_pool_size, pages);
	nm_count_peak(pool->counters, NM_peak_pool_size, pool->pages);
}

static struct nm_object *alloc_object(struct nm_pool *pool, size_t length)
{
	struct nm_size_class *class = class_of(pool, object_size(length));
	size_t before = class->bytes;
	struct nm_object *object = nm_class_push(class, object_size(length));

	if (!object)
		return NULL;
	node_set(page_to_nid(virt_to_page(object)), pool->nodes);
	account(pool, class, before);
	return object;
}

/* Frees an object that nothing points to. Another object may move. */
static void free_object(struct nm_pool *pool, struct nm_object *object)
{
	size_t size = object_size(object->length);
	struct nm_size_class *class = class_of(pool, size);
	struct nm_object *last = nm_class_last(class, size);

	if (last != object) {
		nm_object_copy(object, last, sizeof(*last) + last->length);
		if (list_empty(&last->link))
			INIT_LIST_HEAD(&object->link);
		else
			list_replace(&last->link, &object->link);
		set_entry(object->slot, object);
	}
	nm_class_pop(class, size);
	account(pool, class, class->bytes + size);
}

static void set_only_copy(struct nm_object *object, bool only_copy)
{
	long change = only_copy - object->only_copy;

	if (!change)
		return;
	object->only_copy = only_copy;
	nm_count(object->pool->counters, NM_pooled, change);
	nm_count(object->pool->counters, NM_stored, -change);
}

/* Frees an object, and leaves @entry in its place. */
static void replace_object(struct nm_object *object, void *entry)
{
	lockdep_assert_held(&object->pool->family->lock);
	set_only_copy(object, false);
	set_entry(object->slot, entry);
	list_del(&object->link);
	free_object(object->pool, object);
}

static void *new_shadow(struct nm_pool *pool, size_t size)
{
	WRITE_ONCE(pool->dropped, pool->dropped + size);
	return xa_mk_value(pool->dropped);
}

/* Frees an object whose page the backend has, and leaves a shadow. */
static void push_out(struct nm_object *object)
{
	replace_object(object,
		       new_shadow(object->pool, object_size(object->length)));
}

/* The slot's contents are of no more use. The caller has the family's lock. */
void nm_pool_invalidate(struct nm_slot *slot)
{
	void *entry = entry_of(slot);

	if (xa_is_value(entry))
		set_entry(slot, NULL);
	else if (entry)
		replace_object(entry, NULL);
}

/* Returns the length of the result in @buffer, or 0 if it would be too long. */
static size_t compress(struct page *page, void *buffer)
{
	struct workspace *space = &workspaces[get_cpu()];
	size_t length;

	if (lzo1x_1_compress(page_address(page), PAGE_SIZE, space->buffer,
			     &length, space->dictionary) != LZO_E_OK ||
	    length > MAX_COMPRESSED)
		length = 0;
	memcpy(buffer, space->buffer, length);
	put_cpu();
	return length;
}

static int insert(const struct nm_object *header, const void *data)
{
	struct nm_pool *pool = header->pool;
	struct nm_object *object = alloc_object(pool, header->length);

	if (!object)
		return -ENOMEM;
	*object = *header;
	if (xa_is_err(set_entry(header->slot, object))) {
		free_object(pool, object);
		return -ENOMEM;
	}
	list_add_tail(&object->link, &pool->objects);
	nm_object_write(object, sizeof(*object), data, header->length);
	return 0;
}

static long local_capacity(void)
{
	return min_t(unsigned long, LONG_MAX,
		     READ_ONCE(nm_params.local_capacity) ?:
			     totalram_pages() / 2 * PAGE_SIZE);
}

static long local_room(void)
{
	return max(local_capacity() - atomic_long_read(&local_bytes), 0L);
}

/*
 * Compresses page @n of a transfer into its pool, using a @buffer of PAGE_SIZE
 * bytes. The slot has no object yet. Returns the bytes that the object takes,
 * -E2BIG if the page does not compress, -ENOMEM or -ENOSPC.
 */
int nm_pool_store(struct nm_transfer *transfer, unsigned int n, void *buffer)
{
	struct page *page = transfer->request.pages[n];
	struct nm_pool *pool = transfer->pool;
	struct nm_object header = { .pool = pool,
				    .slot = transfer->slots[n],
				    .epoch = transfer->epoch,
				    .length = compress(page, buffer),
				    .dirty = !test_bit(n, &transfer->clean) };
	int error;

	if (header.length) {
		nm_count(pool->counters, NM_compressed, 1);
		nm_count(pool->counters, NM_compressed_bytes,
			 object_size(header.length));
	} else {
		nm_count(pool->counters, NM_incompressible, 1);
		if (!nm_store_is_local)
			return -E2BIG;
		header.length = PAGE_SIZE;
		buffer = page_address(page);
	}
	if (nm_store_is_local && object_size(header.length) > local_room())
		return -ENOSPC;
	if (header.dirty)
		nm_slot_set_checksum(header.slot, page);

	mutex_lock(&pool->family->lock);
	error = insert(&header, buffer);
	nm_family_unlock(pool->family);
	return error ?: object_size(header.length);
}

static bool decompress(const void *data, size_t length, struct page *page)
{
	size_t size = PAGE_SIZE;

	if (length == PAGE_SIZE) {
		memcpy(page_address(page), data, PAGE_SIZE);
		return true;
	}
	return lzo1x_decompress_safe(data, length, page_address(page), &size) ==
		       LZO_E_OK &&
	       size == PAGE_SIZE;
}

/*
 * Fills @page from the slot's object, and verifies it. Fails with -ENOENT if
 * there is none, and with -EBADMSG if it is damaged, which drops it.
 *
 * A @reader is the pool of a pager that makes a frame of the page, or NULL. If
 * the object is clean, *@epoch is set to its epoch.
 */
int nm_pool_load(struct nm_pool *reader, struct nm_slot *slot,
		 struct page *page, u32 *epoch)
{
	struct nm_family *family = nm_slot_family(slot);
	struct nm_object *object;
	size_t length;
	void *buffer;
	bool good;

	mutex_lock(&family->lock);
	object = object_of(slot);
	if (!object) {
		nm_family_unlock(family);
		return -ENOENT;
	}
	if (object->pool == reader)
		set_only_copy(object, false);
	if (reader && !object->dirty)
		*epoch = object->epoch;
	length = object->length;
	buffer = workspaces[get_cpu()].buffer;
	nm_object_read(object, sizeof(*object), buffer, length);
	nm_family_unlock(family);
	good = decompress(buffer, length, page);
	put_cpu();
	if (likely(good && nm_slot_matches(slot, page)))
		return 0;

	pr_err_ratelimited("a page in the compressed pool is damaged\n");
	mutex_lock(&family->lock);
	nm_pool_invalidate(slot);
	nm_family_unlock(family);
	return -EBADMSG;
}

/*
 * Does a pool have the slot's page, in front of a backend? The answer is only a
 * hint, because a relative may push the object out at any time.
 */
bool nm_pool_has(struct nm_slot *slot)
{
	return !nm_store_is_local && !xa_empty(objects_of(slot)) &&
	       object_of(slot);
}

/*
 * Says whether the pool's process depends on the slot's object, as it does once
 * it has freed its frame. Such an object becomes the pool's newest.
 */
void nm_pool_set_only_copy(struct nm_pool *pool, struct nm_slot *slot,
			   bool only_copy)
{
	struct nm_object *object;

	if (!nm_pool_has(slot))
		return;
	mutex_lock(&pool->family->lock);
	object = object_of(slot);
	if (object && object->pool == pool) {
		set_only_copy(object, only_copy);
		if (only_copy && !list_empty(&object->link))
			list_move_tail(&object->link, &pool->objects);
	}
	nm_family_unlock(pool->family);
}

/*
 * Drops the slot's object, for a caller that has the page. Returns 1 if the
 * backend lacks the page, 0 if not, and -EBUSY if others hold the slot too.
 */
int nm_pool_remove(struct nm_slot *slot)
{
	struct nm_family *family = nm_slot_family(slot);
	struct nm_object *object;
	int result;

	mutex_lock(&family->lock);
	object = object_of(slot);
	result = nm_slot_shared(slot) ? -EBUSY : object && object->dirty;
	if (object && result >= 0)
		replace_object(object, NULL);
	nm_family_unlock(family);
	return result;
}

/* The slot's page goes to the backend, as the pool has no room for it. */
void nm_pool_bypass(struct nm_pool *pool, struct nm_slot *slot)
{
	mutex_lock(&pool->family->lock);
	if (pool->count && !object_of(slot))
		set_entry(slot, new_shadow(pool, pool->pages * PAGE_SIZE /
							 pool->count));
	nm_family_unlock(pool->family);
}

/*
 * Returns how many more pages of memory the pool would have needed in order to
 * still have the slot's page, or a negative number if that is not known.
 */
long nm_pool_distance(struct nm_pool *pool, struct nm_slot *slot)
{
	void *entry = xa_empty(objects_of(slot)) ? NULL : entry_of(slot);

	if (!xa_is_value(entry))
		return -1;
	return (long)(READ_ONCE(pool->dropped) - xa_to_value(entry)) >>
	       PAGE_SHIFT;
}

/*
 * Pushes out the object of @slot, or the pool's oldest if @slot is NULL. The
 * backend must be up, and in this @epoch.
 *
 * Returns NULL if the object was clean, and is gone. For a dirty one it returns
 * a reference to the slot, and the caller must write the page back and call
 * nm_pool_end_writeback(). Fails with -ENOENT if this pool has no such object,
 * and with -EBUSY if it is being written back already.
 */
struct nm_slot *nm_pool_evict(struct nm_pool *pool, struct nm_slot *slot,
			      u32 epoch)
{
	struct nm_object *object;

	mutex_lock(&pool->family->lock);
	object = slot ? object_of(slot) :
			list_first_entry_or_null(&pool->objects,
						 struct nm_object, link);
	if (!object || object->pool != pool) {
		slot = ERR_PTR(-ENOENT);
	} else if (list_empty(&object->link)) {
		slot = ERR_PTR(-EBUSY);
	} else if (!object->dirty && object->epoch == epoch) {
		push_out(object);
		slot = NULL;
	} else {
		object->dirty = true;
		list_del_init(&object->link);
		slot = object->slot;
		slot->holders++;
	}
	nm_family_unlock(pool->family);
	return slot;
}

/* The object goes if its page was @written, or else is the oldest again. */
void nm_pool_end_writeback(struct nm_pool *pool, struct nm_slot *slot,
			   bool written)
{
	struct nm_object *object;

	mutex_lock(&pool->family->lock);
	object = object_of(slot);
	if (object && written)
		push_out(object);
	else if (object)
		list_add(&object->link, &pool->objects);
	nm_family_unlock(pool->family);
}

static void join_family(struct nm_pool *pool, struct nm_family *family)
{
	pool->family = family;
	mutex_lock(&family->lock);
	list_add_tail(&pool->sibling, &family->pools);
	nm_family_unlock(family);
}

/*
 * Makes a pool with a family of its own. @counters and @mm must outlive it, and
 * @mm may be NULL if it never gets relatives.
 */
struct nm_pool *nm_pool_new(struct nm_counters *counters, struct mm_struct *mm)
{
	struct nm_family *family = kmalloc(sizeof(*family), GFP_KERNEL_ACCOUNT);
	struct nm_pool *pool = kzalloc(sizeof(*pool), GFP_KERNEL_ACCOUNT);
	unsigned int i;

	if (!family || !pool) {
		kfree(family);
		kfree(pool);
		return NULL;
	}
	refcount_set(&family->refs, 1);
	mutex_init(&family->lock);
	INIT_LIST_HEAD(&family->pools);
	pool->counters = counters;
	pool->mm = mm;
	INIT_LIST_HEAD(&pool->objects);
	for (i = 0; i < ARRAY_SIZE(pool->classes); i++)
		INIT_LIST_HEAD(&pool->classes[i].pages);
	join_family(pool, family);
	return pool;
}

/* Moves a pool that has never been used into the family of @parent. */
void nm_pool_fork(struct nm_pool *child, struct nm_pool *parent)
{
	nm_family_put(child->family);
	refcount_inc(&parent->family->refs);
	join_family(child, parent->family);
}

/*
 * Moves the pool's newest object to the old end of its family's oldest pool.
 * Returns false if either is lacking, or if memory is short.
 */
static bool hand_over(struct nm_pool *pool)
{
	struct nm_pool *heir = list_first_entry_or_null(&pool->family->pools,
							struct nm_pool,
							sibling);
	struct nm_object *copy, *object;
	struct mem_cgroup *old_memcg;

	if (!heir || list_empty(&pool->objects))
		return false;
	object = list_last_entry(&pool->objects, struct nm_object, link);
	old_memcg = set_active_memcg(get_mem_cgroup_from_mm(heir->mm));
	copy = alloc_object(heir, object->length);
	mem_cgroup_put(set_active_memcg(old_memcg));
	if (!copy)
		return false;
	nm_object_copy(copy, object, sizeof(*object) + object->length);
	copy->pool = heir;
	copy->only_copy = false;
	list_add(&copy->link, &heir->objects);
	replace_object(object, copy);
	return true;
}

/*
 * The pool's user has put all its slots. The pool inherits nothing from now on,
 * and hands its objects to a relative. Returns true if it is empty. If it is
 * not, a transfer is in flight or memory is short, and the caller tries again.
 */
bool nm_pool_retire(struct nm_pool *pool)
{
	unsigned int flags = memalloc_noreclaim_save();
	bool moved, empty;

	do {
		mutex_lock(&pool->family->lock);
		list_del_init(&pool->sibling);
		moved = hand_over(pool);
		empty = !pool->count;
		nm_family_unlock(pool->family);
		cond_resched();
	} while (moved);
	memalloc_noreclaim_restore(flags);
	return empty;
}

/* The pool is empty, and no transfer of its user is in flight. */
void nm_pool_free(struct nm_pool *pool)
{
	if (WARN_ON_ONCE(!nm_pool_retire(pool)))
		return;
	nm_family_put(pool->family);
	kfree(pool);
}

int nm_pools_init(void)
{
	workspaces = kvcalloc(nr_cpu_ids, sizeof(*workspaces), GFP_KERNEL);
	return workspaces ? 0 : -ENOMEM;
}

void nm_pools_exit(void)
{
	kvfree(workspaces);
}

/* The backend of server=local holds nothing, and reports the pools' room. */

static int local_init(const char *param)
{
	nm_store_is_local = true;
	return 0;
}

/* Only removals get here, and their objects went when the slots were put. */
static void local_submit(struct storage_request *request)
{
	request->done(request, 0);
}

static void local_status(struct storage_status *status)
{
	status->capacity = local_capacity() / PAGE_SIZE;
	status->free = local_room() / PAGE_SIZE;
	status->compresses = true;
}

static void local_release(void)
{
}

const struct storage_ops nm_storage_local = {
	.init = local_init,
	.release = local_release,
	.submit = local_submit,
	.status = local_status,
};
