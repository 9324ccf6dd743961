// SPDX-License-Identifier: GPL-2.0
/* The store's start and end, and the backend that server= chooses by name. */
#include <linux/slab.h>

#include "internal.h"
#include "net/net.h"
#include "params.h"

#define NAME_SIZE 32

struct backend {
	struct list_head link;
	char name[NAME_SIZE];
	struct storage_ops ops;
};

static DEFINE_MUTEX(lock);
static LIST_HEAD(backends);
static char wanted[NAME_SIZE];
static const char *wanted_param;

static struct backend *find(const char *name)
{
	struct backend *backend;

	lockdep_assert_held(&lock);
	list_for_each_entry(backend, &backends, link)
		if (!strcmp(backend->name, name))
			return backend;
	return NULL;
}

static bool is_complete(const struct storage_ops *ops)
{
	return ops->init && ops->release &&
	       (ops->submit || (ops->save && ops->load && ops->remove));
}

int __netmalloc_register_storage(const char *name,
				 const struct storage_ops *ops,
				 struct module *owner)
{
	struct backend *backend;
	int error = 0;

	if (!*name || strlen(name) >= NAME_SIZE || !is_complete(ops)) {
		pr_err("a backend needs a name of 1 to %d bytes, and init, save, load, remove and release\n",
		       NAME_SIZE - 1);
		return -EINVAL;
	}
	backend = kzalloc(sizeof(*backend), GFP_KERNEL);
	if (!backend)
		return -ENOMEM;
	strscpy(backend->name, name, sizeof(backend->name));
	backend->ops = *ops;
	backend->ops.owner = owner;

	mutex_lock(&lock);
	if (find(name))
		error = -EEXIST;
	else if (!strcmp(name, wanted))
		error = nm_store_attach(&backend->ops, wanted_param);
	if (error)
		kfree(backend);
	else
		list_add(&backend->link, &backends);
	mutex_unlock(&lock);
	return error;
}
EXPORT_SYMBOL_GPL(__netmalloc_register_storage);

void netmalloc_unregister_storage(const char *name)
{
	struct backend *backend;

	mutex_lock(&lock);
	backend = find(name);
	if (backend) {
		if (!strcmp(name, wanted))
			nm_store_detach();
		list_del(&backend->link);
		kfree(backend);
	}
	mutex_unlock(&lock);
}
EXPORT_SYMBOL_GPL(netmalloc_unregister_storage);

static int choose(const char *server)
{
	size_t length;

	if (server[0] != '@') {
		strscpy(wanted, strcmp(server, "local") ? "tcp" : "local",
			sizeof(wanted));
		wanted_param = server;
		return 0;
	}
	length = strcspn(++server, ":");
	if (!length || length >= NAME_SIZE) {
		pr_err("server=@%*pE: a backend's name has 1 to %d bytes\n",
		       (int)strlen(server), server, NAME_SIZE - 1);
		return -EINVAL;
	}
	memcpy(wanted, server, length);
	wanted_param = server + length + !!server[length];
	pr_info("allocations need the backend %*pE\n", (int)length, wanted);
	return 0;
}

int nm_store_open(void)
{
	int error = netmalloc_register_storage("tcp", &nm_storage_net);

	if (!error)
		error = netmalloc_register_storage("local", &nm_storage_local);
	if (error)
		nm_store_close();
	return error;
}

/* Other modules' backends are gone: they depend on our symbols. */
void nm_store_close(void)
{
	netmalloc_unregister_storage("local");
	netmalloc_unregister_storage("tcp");
}

int nm_store_init(void)
{
	int error = choose(nm_params.server);

	if (!nm_params.encrypt_given)
		nm_params.encrypt = !strcmp(wanted, "tcp");
	error = error ?: nm_integrity_init(nm_params.encrypt);
	if (error)
		return error;
	if (nm_params.encrypt)
		error = nm_bounce_init();
	error = error ?: nm_pools_init() ?: nm_signals_init();
	if (error)
		goto no_signals;
	error = nm_extents_init();
	if (!error)
		return 0;

	nm_signals_exit();
no_signals:
	nm_pools_exit();
	nm_bounce_exit();
	nm_integrity_exit();
	return error;
}

/* The store is closed, and every owner retired. */
void nm_store_exit(void)
{
	nm_extents_exit();
	nm_signals_exit();
	nm_pools_exit();
	nm_bounce_exit();
	nm_integrity_exit();
}
