// SPDX-License-Identifier: GPL-2.0
/*
 * The smallest useful backend: it keeps pages in kernel memory.
 *
 *   insmod netmalloc.ko server=@ramstore && insmod ramstore.ko
 */
#include <linux/hashtable.h>
#include <linux/slab.h>

#include <netmalloc_storage.h>

struct stored {
	struct hlist_node link;
	u32 pid;
	unsigned long address;
	void *data;
};

/* netmalloc calls us one call at a time, so this needs no lock. */
static DEFINE_HASHTABLE(table, 12);

static struct stored *find(u32 pid, unsigned long address)
{
	struct stored *page;

	hash_for_each_possible(table, page, link, address + pid)
		if (page->pid == pid && page->address == address)
			return page;
	return NULL;
}

static void forget(struct stored *page)
{
	hash_del(&page->link);
	kfree(page->data);
	kfree(page);
}

static int ram_init(const char *param)
{
	return 0;
}

static int ram_remove(u32 pid, unsigned long address)
{
	struct stored *page = find(pid, address);

	if (page)
		forget(page);
	return 0;
}

static int ram_save(u32 pid, unsigned long address, const void *buffer)
{
	struct stored *page = kmalloc(sizeof(*page), GFP_NOIO | __GFP_ACCOUNT);
	void *data = kmemdup(buffer, PAGE_SIZE, GFP_NOIO | __GFP_ACCOUNT);

	if (!page || !data) {
		kfree(page);
		kfree(data);
		return -ENOSPC;
	}
	ram_remove(pid, address);
	*page = (struct stored){ .pid = pid, .address = address, .data = data };
	hash_add(table, &page->link, address + pid);
	return 0;
}

static int ram_load(u32 pid, unsigned long address, void *buffer)
{
	struct stored *page = find(pid, address);

	if (!page)
		return -ENOENT;
	memcpy(buffer, page->data, PAGE_SIZE);
	return 0;
}

static void ram_release(void)
{
	struct hlist_node *next;
	struct stored *page;
	int bucket;

	hash_for_each_safe(table, bucket, next, page, link)
		forget(page);
}

static const struct storage_ops ram_ops = {
	.init = ram_init,
	.save = ram_save,
	.load = ram_load,
	.remove = ram_remove,
	.release = ram_release,
};

static int __init ramstore_init(void)
{
	return netmalloc_register_storage("ramstore", &ram_ops);
}

static void __exit ramstore_exit(void)
{
	netmalloc_unregister_storage("ramstore");
}

module_init(ramstore_init);
module_exit(ramstore_exit);

MODULE_DESCRIPTION("An example netmalloc backend");
MODULE_LICENSE("GPL");
