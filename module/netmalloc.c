// SPDX-License-Identifier: GPL-2.0
/* Parameters, loading and unloading. */
#include <linux/ctype.h>
#include <linux/module.h>

#include "areas/areas.h"
#include "entry/entry.h"
#include "params.h"
#include "store/store.h"
#include "swap/swap.h"
#include "topics/topics.h"

#define MAX_TIMEOUT 1000000

struct nm_params nm_params = {
	.server = "127.0.0.1:12345",
	.local_pages = NM_MIN_WINDOW,
	.protocol = 2,
};

static int set_window(const char *text, const struct kernel_param *param)
{
	unsigned long pages;

	if (kstrtoul(text, 10, &pages) || pages < NM_MIN_WINDOW ||
	    pages > NM_MAX_WINDOW) {
		pr_err("local_pages must be a number from %lu to %lu\n",
		       NM_MIN_WINDOW, NM_MAX_WINDOW);
		return -EINVAL;
	}
	WRITE_ONCE(nm_params.local_pages, pages);
	return 0;
}

static int set_timeout(const char *text, const struct kernel_param *param)
{
	return param_set_uint_minmax(text, param, 0, MAX_TIMEOUT);
}

static int set_encrypt(const char *text, const struct kernel_param *param)
{
	nm_params.encrypt_given = true;
	return param_set_bool(text, param);
}

static int set_size(const char *text, const struct kernel_param *param)
{
	size_t digits = strspn(text, "0123456789");
	const char *const units = "KMGT", *unit = NULL;
	unsigned long bytes;
	char number[20];

	if (text[digits])
		unit = strchr(units, toupper(text[digits]));
	strscpy(number, text, min(digits + 1, sizeof(number)));
	if (digits < sizeof(number) && !kstrtoul(number, 10, &bytes) &&
	    sysfs_streq(text + digits + !!unit, "") &&
	    !check_shl_overflow(bytes, unit ? 10 * (unit - units + 1) : 0,
				&bytes) &&
	    (!bytes || bytes >= PAGE_SIZE)) {
		WRITE_ONCE(*(unsigned long *)param->arg, bytes);
		return 0;
	}
	pr_err("%s must be 0, or a whole number with K, M, G or T that is at least 4K\n",
	       param->name);
	return -EINVAL;
}

static const char *const topics_words[] = { "on", "local", "off" };

static int set_topics(const char *text, const struct kernel_param *param)
{
	int which = sysfs_match_string(topics_words, text);

	if (which < 0) {
		pr_err("topics must be on, local or off\n");
		return -EINVAL;
	}
	nm_params.topics = which;
	return 0;
}

static int get_topics(char *text, const struct kernel_param *param)
{
	return sprintf(text, "%s\n", topics_words[nm_params.topics]);
}

static const struct kernel_param_ops window_ops = { .set = set_window,
						    .get = param_get_ulong };
static const struct kernel_param_ops timeout_ops = { .set = set_timeout,
						     .get = param_get_uint };
static const struct kernel_param_ops encrypt_ops = {
	.flags = KERNEL_PARAM_OPS_FL_NOARG,
	.set = set_encrypt,
	.get = param_get_bool
};
static const struct kernel_param_ops size_ops = { .set = set_size,
						  .get = param_get_ulong };
static const struct kernel_param_ops topics_ops = { .set = set_topics,
						    .get = get_topics };

module_param_named(server, nm_params.server, charp, 0444);
MODULE_PARM_DESC(
	server,
	"ADDRESS:PORT[,ADDRESS:PORT...] with numeric addresses, local, or @BACKEND[:PARAM] (default 127.0.0.1:12345)");
module_param_cb(local_pages, &window_ops, &nm_params.local_pages, 0644);
MODULE_PARM_DESC(
	local_pages,
	"Pages that a process keeps locally, unless it sets its own window (default 2)");
module_param_named(compress, nm_params.compress, bool, 0644);
MODULE_PARM_DESC(
	compress,
	"Keep a pool of compressed pages in the window, unless a process chooses for itself (default 0)");
module_param_named(protocol, nm_params.protocol, uint, 0444);
MODULE_PARM_DESC(protocol,
		 "Wire protocol: 2, or 1 for a 2014 server (default 2)");
module_param_cb(timeout, &timeout_ops, &nm_params.timeout, 0644);
MODULE_PARM_DESC(
	timeout,
	"Seconds without an answer before a fault gets SIGBUS; 0 waits for ever, as swap always does (default 0)");
module_param_named(key_file, nm_params.key_file, charp, 0444);
MODULE_PARM_DESC(key_file, "File with the key that the server must also have");
module_param_cb(encrypt, &encrypt_ops, &nm_params.encrypt, 0444);
MODULE_PARM_DESC(
	encrypt,
	"Encrypt pages under a key that never leaves this machine (default 1 with a server, or else 0)");
module_param_cb(local_capacity, &size_ops, &nm_params.local_capacity, 0644);
MODULE_PARM_DESC(
	local_capacity,
	"Memory that server=local may take, such as 512M (default 0: half of the machine's)");
module_param_named(topic_key_file, nm_params.topic_key_file, charp, 0444);
MODULE_PARM_DESC(
	topic_key_file,
	"File with a secret that hides topics from the server; machines share it, and the server lacks it");
module_param_cb(topics, &topics_ops, NULL, 0444);
MODULE_PARM_DESC(
	topics,
	"on, local to keep topics on this machine, or off to refuse them (default on)");
module_param_cb(topic_user_limit, &size_ops, &nm_params.topic_user_limit, 0644);
MODULE_PARM_DESC(
	topic_user_limit,
	"Memory that one user's messages may take, such as 512M (default 0: a quarter of the machine's)");

static int check_params(void)
{
	if (nm_params.protocol != 1 && nm_params.protocol != 2)
		pr_err("protocol=%u: it must be 1 or 2\n", nm_params.protocol);
	else if (nm_params.protocol == 1 && nm_params.key_file)
		pr_err("protocol 1 cannot prove a key: leave out protocol=1 or key_file=\n");
	else
		return 0;
	return -EINVAL;
}

/* Nothing may fail after the first way in is open: it can be in use at once. */
static int __init netmalloc_init(void)
{
	int error = check_params() ?: nm_store_init();

	if (error)
		return error;
	error = nm_spaces_init();
	if (error)
		goto no_spaces;
	error = nm_store_open();
	if (error)
		goto no_backend;
	error = nm_topics_init();
	if (error)
		goto no_topics;
	error = nm_proc_init();
	if (error)
		goto no_proc;
	error = nm_device_init();
	if (error)
		goto no_device;
	nm_syscalls_init();
	return 0;

no_device:
	nm_proc_exit();
no_proc:
	nm_topics_exit();
no_topics:
	nm_store_close();
no_backend:
	nm_spaces_exit();
no_spaces:
	nm_store_exit();
	return error;
}

static void __exit netmalloc_exit(void)
{
	nm_syscalls_exit();
	nm_device_exit();
	nm_proc_exit();
	nm_topics_exit();
	nm_swap_exit();
	nm_store_close();
	nm_spaces_exit();
	nm_store_exit();
}

module_init(netmalloc_init);
module_exit(netmalloc_exit);

MODULE_DESCRIPTION("Far memory over TCP");
MODULE_LICENSE("GPL");
MODULE_VERSION(NETMALLOC_VERSION);
