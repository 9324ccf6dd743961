// SPDX-License-Identifier: GPL-2.0
/* /dev/netmalloc. netmalloc_ioctl.h describes the calls. */
#include <linux/miscdevice.h>
#include <linux/uaccess.h>

#include "entry.h"
#include "generic_malloc.h"
#include "params.h"

#define ANY_SIZE(command) ((command) & ~IOCSIZE_MASK)

union argument {
	struct netmalloc_region region;
	struct netmalloc_range range;
	struct netmalloc_stats stats;
	__u64 pages;
};

static long do_size(union argument *arg)
{
	long size = generic_malloc_size(arg->region.address);

	arg->region.size = size;
	return min(size, 0L);
}

static long do_alloc(union argument *arg)
{
	long address = generic_malloc(arg->region.size, arg->region.alignment);

	if (address < 0)
		return address;
	arg->region.address = address;
	return do_size(arg);
}

static long do_free(union argument *arg)
{
	return generic_free(arg->region.address);
}

static long do_advise(union argument *arg)
{
	return generic_malloc_advise(arg->range.address, arg->range.size,
				     arg->range.advice);
}

static long do_set_window(union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (arg->pages && arg->pages < NM_MIN_WINDOW)
		return -EINVAL;
	if (!space)
		return -ENOMEM;
	nm_pager_set_window(space->pager,
			    min_t(u64, arg->pages, NM_MAX_WINDOW));
	return 0;
}

static long do_stats(union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (!space)
		return -ENOMEM;
	nm_counters_read(&space->counters, &arg->stats);
	arg->stats.window = nm_pager_window(space->pager);
	return 0;
}

static long do_get_window(union argument *arg)
{
	long error = do_stats(arg);

	arg->pages = arg->stats.window;
	return error;
}

static const struct call {
	unsigned int command;
	long (*run)(union argument *arg);
} calls[] = {
	{ NETMALLOC_IOC_ALLOC, do_alloc },
	{ NETMALLOC_IOC_FREE, do_free },
	{ NETMALLOC_IOC_SIZE, do_size },
	{ NETMALLOC_IOC_SET_WINDOW, do_set_window },
	{ NETMALLOC_IOC_GET_WINDOW, do_get_window },
	{ NETMALLOC_IOC_STATS, do_stats },
	{ NETMALLOC_IOC_ADVISE, do_advise },
};

static long perform(const struct call *call, void __user *user, size_t theirs)
{
	size_t ours = _IOC_SIZE(call->command), both = min(ours, theirs);
	union argument arg;
	long error = 0;

	memset(&arg, 0, sizeof(arg));
	if (call->command & IOC_IN)
		error = copy_struct_from_user(&arg, ours, user, theirs);
	if (!error)
		error = call->run(&arg);
	if (error || !(call->command & IOC_OUT))
		return error;
	if (!copy_to_user(user, &arg, both) &&
	    !clear_user(user + both, theirs - both))
		return 0;
	if (call->run == do_alloc)
		generic_free(arg.region.address);
	return -EFAULT;
}

static long device_ioctl(struct file *file, unsigned int command,
			 unsigned long user)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(calls); i++)
		if (ANY_SIZE(calls[i].command) == ANY_SIZE(command))
			return perform(&calls[i], (void __user *)user,
				       _IOC_SIZE(command));
	return -ENOTTY;
}

static const struct file_operations device_ops = {
	.owner = THIS_MODULE,
	.unlocked_ioctl = device_ioctl,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "netmalloc",
	.fops = &device_ops,
	.mode = 0666,
};

int nm_device_init(void)
{
	return misc_register(&device);
}

void nm_device_exit(void)
{
	misc_deregister(&device);
}
