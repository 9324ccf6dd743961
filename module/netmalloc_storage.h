/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a storage backend implements. docs/extending.md is the guide.
 *
 * A page is named by @pid and @address. @pid is an owner number, not a process
 * id: the module never reuses one while pages bear it. Functions return 0 or a
 * negative errno: -ENOENT for a page that is not there, -ENOSPC when full.
 * A removal may name pages that are not there.
 * The module checks each page that it gets back, so a backend need not.
 */
#ifndef NETMALLOC_STORAGE_H
#define NETMALLOC_STORAGE_H

#include <linux/list.h>
#include <linux/module.h>
#include <linux/types.h>

#define STORAGE_MAX_PAGES 64
#define STORAGE_MAX_REMOVE 4096
#define STORAGE_UNLIMITED U64_MAX

enum storage_op {
	STORAGE_LOAD, /* fill @pages from @addresses, all or none */
	STORAGE_SAVE, /* store @pages at @addresses */
	STORAGE_REMOVE, /* forget @count pages in a row from @addresses[0] */
	STORAGE_DROP, /* @pid is finished with; its pages were all removed */
};

struct storage_request {
	enum storage_op op;
	bool urgent; /* a thread is waiting for it */
	u32 pid;
	u32 count;
	unsigned long *addresses;
	struct page **pages;
	struct mem_cgroup *memcg; /* whom to charge for a SAVE */
	/* Call once, from any context but a hard interrupt. */
	void (*done)(struct storage_request *request, int error);
	/* The backend's own, until it calls @done. */
	struct list_head link;
	u64 scratch[2];
	/* Optional: how much of this machine's memory a SAVE has taken. */
	u32 local_bytes;
	/* It should fail once the store is overdue, even if others wait on. */
	bool failfast;
};

enum storage_state {
	STORAGE_UP,
	STORAGE_RECONNECTING, /* requests wait */
	STORAGE_DOWN, /* requests are likely to fail */
};

/* Arrives filled in for a store that is up and has no limit. */
struct storage_status {
	enum storage_state state;
	u64 capacity, free; /* in pages */
	u32 epoch; /* change it whenever stored pages have been lost */
	bool compresses; /* so more than @capacity pages may fit */
	/* It has been away for long, even if it is not down. */
	bool overdue;
};

struct storage_ops {
	/*
	 * These five make a backend. They are called one at a time and may
	 * sleep, but must not allocate with __GFP_IO. __GFP_ACCOUNT in save()
	 * charges the page's owner. release() forgets every page.
	 */
	int (*init)(const char *param);
	int (*save)(u32 pid, unsigned long address, const void *buffer);
	int (*load)(u32 pid, unsigned long address, void *buffer);
	int (*remove)(u32 pid, unsigned long address);
	void (*release)(void);

	/*
	 * Optional; takes the place of save(), load() and remove(). It is
	 * called from many threads at once, and may sleep but not wait for I/O.
	 * A REMOVE must not undo a SAVE that was submitted after it. release()
	 * must complete every request that is still in flight.
	 */
	void (*submit)(struct storage_request *request);
	/* Optional. Called often; must not sleep. */
	void (*status)(struct storage_status *status);

	/* Set by netmalloc_register_storage(). */
	struct module *owner;
};

/*
 * Offers a backend. It is put to use if netmalloc was loaded with server=@NAME
 * or server=@NAME:PARAM, and then its module stays loaded while any process
 * has netmalloc memory. Returns init()'s error, -EEXIST or -EINVAL.
 */
#define netmalloc_register_storage(name, ops) \
	__netmalloc_register_storage(name, ops, THIS_MODULE)
int __netmalloc_register_storage(const char *name,
				 const struct storage_ops *ops,
				 struct module *owner);
void netmalloc_unregister_storage(const char *name);

#endif
