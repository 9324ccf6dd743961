// SPDX-License-Identifier: GPL-2.0
/* server=local: pages stay in this machine's memory, compressed with LZO. */
#include <linux/mm.h>
#include <linux/lzo.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/xarray.h>

#include "internal.h"
#include "params.h"

/* Saving frees a page, so it must not wait for memory to be freed. */
#define GFP_SAVE (GFP_NOWAIT | __GFP_ACCOUNT | __GFP_NOWARN)

/* kmalloc's powers of two would waste a quarter of what LZO saves. */
#define CLASS_STEP 128
#define CLASSES (PAGE_SIZE / CLASS_STEP - 4)

/* A page that compresses too little is kept as it is, and tagged RAW. */
#define RAW 1

struct blob {
	u16 size;
	u8 data[];
};

/* Each CPU has one, which is used with preemption off. */
struct workspace {
	u8 dictionary[LZO1X_1_MEM_COMPRESS] __aligned(8);
	u8 output[lzo1x_worst_compress(PAGE_SIZE)];
};

/*
 * Each owner's pages, by page number. The pager never uses one page twice at
 * a time, and drops an owner last, so the arrays' own locks are enough.
 */
static DEFINE_XARRAY_FLAGS(owners, XA_FLAGS_ACCOUNT);
static struct kmem_cache *classes[CLASSES];
static struct workspace *workspaces;
static atomic_long_t used; /* bytes */

static long capacity(void)
{
	return min_t(unsigned long, LONG_MAX,
		     READ_ONCE(nm_params.local_capacity) ?:
			     totalram_pages() / 2 * PAGE_SIZE);
}

static unsigned int class_of(size_t size)
{
	return (sizeof(struct blob) + size - 1) / CLASS_STEP;
}

static long size_of(void *entry)
{
	struct blob *blob = xa_untag_pointer(entry);

	if (xa_pointer_tag(entry) == RAW)
		return PAGE_SIZE;
	return blob ? (class_of(blob->size) + 1) * CLASS_STEP : 0;
}

static void free_entry(void *entry)
{
	struct blob *blob = xa_untag_pointer(entry);

	atomic_long_sub(size_of(entry), &used);
	if (xa_pointer_tag(entry) == RAW)
		free_page((unsigned long)blob);
	else if (blob)
		kmem_cache_free(classes[class_of(blob->size)], blob);
}

static void *make_entry(const void *page)
{
	struct workspace *space = &workspaces[get_cpu()];
	struct blob *blob = NULL;
	size_t size;
	void *raw;

	if (lzo1x_1_compress(page, PAGE_SIZE, space->output, &size,
			     space->dictionary) == LZO_E_OK &&
	    class_of(size) < CLASSES)
		blob = kmem_cache_alloc(classes[class_of(size)], GFP_SAVE);
	if (blob) {
		blob->size = size;
		memcpy(blob->data, space->output, size);
	}
	put_cpu();
	if (blob)
		return blob;

	raw = (void *)__get_free_page(GFP_SAVE);
	if (!raw)
		return NULL;
	memcpy(raw, page, PAGE_SIZE);
	return xa_tag_pointer(raw, RAW);
}

static struct xarray *find_or_add_owner(u32 pid)
{
	struct xarray *pages = xa_load(&owners, pid), *old;

	if (pages)
		return pages;
	pages = kmalloc(sizeof(*pages), GFP_SAVE);
	if (!pages)
		return NULL;
	xa_init_flags(pages, XA_FLAGS_ACCOUNT);
	old = xa_cmpxchg(&owners, pid, NULL, pages, GFP_SAVE);
	if (!old)
		return pages;
	kfree(pages);
	return xa_is_err(old) ? NULL : old;
}

/* Returns the bytes that the page takes, or -errno. */
static long save_page(u32 pid, pgoff_t index, const void *buffer)
{
	struct xarray *pages = find_or_add_owner(pid);
	void *entry = pages ? make_entry(buffer) : NULL, *old;
	long size = size_of(entry), total, growth;

	if (!entry)
		return -ENOMEM;
	total = atomic_long_add_return(size, &used);
	growth = size - size_of(xa_load(pages, index));
	if (growth > 0 && total - size + growth > capacity()) {
		free_entry(entry);
		return -ENOSPC;
	}
	old = xa_store(pages, index, entry, GFP_SAVE);
	free_entry(xa_is_err(old) ? entry : old);
	return xa_err(old) ?: size;
}

static void save_all(struct storage_request *request)
{
	struct mem_cgroup *old_memcg = set_active_memcg(request->memcg);
	long size = 0;
	u32 i;

	for (i = 0; i < request->count && size >= 0; i++) {
		size = save_page(request->pid, PFN_DOWN(request->addresses[i]),
				 page_address(request->pages[i]));
		request->local_bytes += max(size, 0L);
		cond_resched();
	}
	set_active_memcg(old_memcg);
	request->done(request, min(size, 0L));
}

static int local_load(u32 pid, unsigned long address, void *buffer)
{
	struct xarray *pages = xa_load(&owners, pid);
	void *entry = pages ? xa_load(pages, address >> PAGE_SHIFT) : NULL;
	struct blob *blob = xa_untag_pointer(entry);
	size_t size = PAGE_SIZE;

	if (!entry)
		return -ENOENT;
	if (xa_pointer_tag(entry) == RAW) {
		memcpy(buffer, xa_untag_pointer(entry), PAGE_SIZE);
		return 0;
	}
	if (lzo1x_decompress_safe(blob->data, blob->size, buffer, &size))
		return -EBADMSG;
	return 0;
}

static int local_remove(u32 pid, unsigned long address)
{
	struct xarray *pages = xa_load(&owners, pid);

	if (pages)
		free_entry(xa_erase(pages, address >> PAGE_SHIFT));
	return 0;
}

static void drop_owner(u32 pid)
{
	struct xarray *pages = xa_erase(&owners, pid);
	unsigned long index;
	void *entry;

	if (!pages)
		return;
	xa_for_each(pages, index, entry) {
		free_entry(entry);
		cond_resched();
	}
	xa_destroy(pages);
	kfree(pages);
}

/* Nothing here waits for I/O, so requests run in the caller's thread. */
static void local_submit(struct storage_request *request)
{
	if (request->op == STORAGE_DROP)
		drop_owner(request->pid);
	if (request->op == STORAGE_SAVE)
		save_all(request);
	else
		nm_store_perform(&nm_storage_local, request);
}

static void local_status(struct storage_status *status)
{
	long bytes = capacity();

	status->capacity = bytes / PAGE_SIZE;
	status->free = max(bytes - atomic_long_read(&used), 0L) / PAGE_SIZE;
	status->compresses = true;
}

static void local_release(void)
{
	unsigned long i;
	void *pages;

	xa_for_each(&owners, i, pages)
		drop_owner(i);
	for (i = 0; i < CLASSES; i++)
		kmem_cache_destroy(classes[i]);
	kvfree(workspaces);
}

static int local_init(const char *param)
{
	unsigned int i, size;
	char name[32];

	workspaces = kvcalloc(nr_cpu_ids, sizeof(*workspaces), GFP_KERNEL);
	if (!workspaces)
		return -ENOMEM;
	for (i = 0; i < CLASSES; i++) {
		size = (i + 1) * CLASS_STEP;
		snprintf(name, sizeof(name), "netmalloc_lzo_%u", size);
		classes[i] = kmem_cache_create(name, size, 8, SLAB_ACCOUNT,
					       NULL);
		if (!classes[i]) {
			local_release();
			return -ENOMEM;
		}
	}
	return 0;
}

const struct storage_ops nm_storage_local = {
	.init = local_init,
	.load = local_load,
	.remove = local_remove,
	.release = local_release,
	.submit = local_submit,
	.status = local_status,
};
