// SPDX-License-Identifier: GPL-2.0
/* /dev/netmalloc. netmalloc_ioctl.h describes the calls. */
#include <linux/miscdevice.h>
#include <linux/uaccess.h>

#include "areas/areas.h"
#include "entry.h"
#include "params.h"
#include "swap/swap.h"
#include "topics/topics.h"

#define ANY_SIZE(command) ((command) & ~IOCSIZE_MASK)

/* What an open file has. Each is set at most once. */
struct opened {
	struct nm_job *job;
	struct nm_port *port;
	int forces_swap;
};

union argument {
	struct netmalloc_region region;
	struct netmalloc_range range;
	struct netmalloc_move move;
	struct netmalloc_stats stats;
	struct netmalloc_job job;
	struct netmalloc_job_stats job_stats;
	struct netmalloc_port port;
	__u64 pages, token, millionths, missed, flags, on;
};

static struct opened *opened(struct file *file)
{
	return file->private_data;
}

static struct nm_port *port_of(struct file *file)
{
	return READ_ONCE(opened(file)->port);
}

static long do_size(struct file *file, union argument *arg)
{
	long size = generic_malloc_size(arg->region.address);

	arg->region.size = size;
	return min(size, 0L);
}

static long do_alloc(struct file *file, union argument *arg)
{
	long address = generic_malloc(arg->region.size, arg->region.alignment);

	if (address < 0)
		return address;
	arg->region.address = address;
	return do_size(file, arg);
}

static long do_free(struct file *file, union argument *arg)
{
	return generic_free(arg->region.address);
}

static long do_advise(struct file *file, union argument *arg)
{
	return generic_malloc_advise(arg->range.address, arg->range.size,
				     arg->range.advice);
}

static long do_mark(struct file *file, union argument *arg)
{
	return generic_malloc_mark(arg->range.address, arg->range.size,
				   arg->range.advice);
}

static long do_move(struct file *file, union argument *arg)
{
	long size = generic_malloc_move(arg->move.to, arg->move.from,
					arg->move.size);

	arg->move.size = size;
	return min(size, 0L);
}

static long do_set_window(struct file *file, union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (arg->pages && arg->pages < NM_MIN_WINDOW)
		return -EINVAL;
	if (!space)
		return -ENOMEM;
	nm_pager_set_window(nm_space_pager(space),
			    min_t(u64, arg->pages, NM_MAX_WINDOW));
	return 0;
}

static long do_auto_window(struct file *file, union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (arg->millionths >= 1000000)
		return -EINVAL;
	if (!space)
		return -ENOMEM;
	nm_pager_set_auto_window(nm_space_pager(space), arg->millionths);
	return 0;
}

static long do_compress(struct file *file, union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (arg->on > 1)
		return -EINVAL;
	if (!space)
		return -ENOMEM;
	nm_pager_set_compression(nm_space_pager(space), arg->on);
	return 0;
}

static long do_stats(struct file *file, union argument *arg)
{
	struct nm_space *space = nm_space_current();

	if (!space)
		return -ENOMEM;
	nm_counters_read(nm_space_counters(space), &arg->stats);
	arg->stats.window = nm_pager_window_now(nm_space_pager(space));
	return 0;
}

static long do_get_window(struct file *file, union argument *arg)
{
	long error = do_stats(file, arg);

	arg->pages = arg->stats.window;
	return error;
}

static long do_new_job(struct file *file, union argument *arg)
{
	struct nm_job *job;

	if (arg->job.records > NETMALLOC_MAX_RECORDS)
		return -EINVAL;
	job = nm_job_new(arg->job.records);
	if (!job)
		return -ENOMEM;
	arg->job.token = job->token;
	if (!cmpxchg(&opened(file)->job, NULL, job))
		return 0;
	nm_job_put(job);
	return -EBUSY;
}

static long do_join_job(struct file *file, union argument *arg)
{
	struct nm_space *space = nm_space_current();
	struct nm_job *job = space ? nm_job_find(arg->token) : NULL;

	if (!job)
		return space ? -ESRCH : -ENOMEM;
	if (!cmpxchg(&nm_space_counters(space)->job, NULL, job))
		return 0;
	nm_job_put(job);
	return -EBUSY;
}

static long do_job_stats(struct file *file, union argument *arg)
{
	struct nm_job *job = READ_ONCE(opened(file)->job);

	if (!job)
		return -ESRCH;
	arg->job_stats.dropped = atomic_long_read(&job->dropped);
	nm_job_read_totals(job, &arg->job_stats.totals);
	return 0;
}

static long do_job_cgroup(struct file *file, union argument *arg)
{
	struct nm_job *job = READ_ONCE(opened(file)->job);

	return job ? nm_job_add_cgroup(job) : -ESRCH;
}

static long do_swap_size(struct file *file, union argument *arg)
{
	return capable(CAP_SYS_ADMIN) ? nm_swap_set_size(arg->pages) : -EPERM;
}

static long do_swap_force(struct file *file, union argument *arg)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (arg->flags & ~(u64)NETMALLOC_FORCE_UNTIL_OFF)
		return -EINVAL;
	if (arg->flags)
		nm_swap_force_until_off();
	else if (!xchg(&opened(file)->forces_swap, true))
		nm_swap_force_begin();
	return 0;
}

static long do_topic_open(struct file *file, union argument *arg)
{
	struct nm_port *port = nm_port_open(arg->port.name, arg->port.depth);

	if (IS_ERR(port) || !cmpxchg(&opened(file)->port, NULL, port))
		return PTR_ERR_OR_ZERO(port);
	nm_port_close(port);
	return -EBUSY;
}

static long do_topic_borrow(struct file *file, union argument *arg)
{
	long address = nm_port_borrow(port_of(file), arg->region.size);

	arg->region.address = address;
	return min(address, 0L);
}

static long do_topic_publish(struct file *file, union argument *arg)
{
	return nm_port_publish(port_of(file), arg->region.address);
}

static long do_topic_take(struct file *file, union argument *arg)
{
	long address = nm_port_take(port_of(file), &arg->region.size);

	arg->region.address = address;
	return min(address, 0L);
}

static long do_topic_release(struct file *file, union argument *arg)
{
	return nm_port_release(port_of(file), arg->region.address);
}

static long do_topic_missed(struct file *file, union argument *arg)
{
	return nm_port_missed(port_of(file), &arg->missed);
}

static const struct call {
	unsigned int command;
	long (*run)(struct file *file, union argument *arg);
} calls[] = {
	{ NETMALLOC_IOC_ALLOC, do_alloc },
	{ NETMALLOC_IOC_FREE, do_free },
	{ NETMALLOC_IOC_SIZE, do_size },
	{ NETMALLOC_IOC_SET_WINDOW, do_set_window },
	{ NETMALLOC_IOC_GET_WINDOW, do_get_window },
	{ NETMALLOC_IOC_STATS, do_stats },
	{ NETMALLOC_IOC_ADVISE, do_advise },
	{ NETMALLOC_IOC_NEW_JOB, do_new_job },
	{ NETMALLOC_IOC_JOIN_JOB, do_join_job },
	{ NETMALLOC_IOC_JOB_STATS, do_job_stats },
	{ NETMALLOC_IOC_MARK, do_mark },
	{ NETMALLOC_IOC_MOVE, do_move },
	{ NETMALLOC_IOC_SWAP_SIZE, do_swap_size },
	{ NETMALLOC_IOC_JOB_CGROUP, do_job_cgroup },
	{ NETMALLOC_IOC_AUTO_WINDOW, do_auto_window },
	{ NETMALLOC_IOC_TOPIC_OPEN, do_topic_open },
	{ NETMALLOC_IOC_TOPIC_BORROW, do_topic_borrow },
	{ NETMALLOC_IOC_TOPIC_PUBLISH, do_topic_publish },
	{ NETMALLOC_IOC_TOPIC_TAKE, do_topic_take },
	{ NETMALLOC_IOC_TOPIC_RELEASE, do_topic_release },
	{ NETMALLOC_IOC_TOPIC_MISSED, do_topic_missed },
	{ NETMALLOC_IOC_SWAP_FORCE, do_swap_force },
	{ NETMALLOC_IOC_COMPRESS, do_compress },
};

static long perform(struct file *file, const struct call *call,
		    void __user *user, size_t theirs)
{
	size_t ours = _IOC_SIZE(call->command), both = min(ours, theirs);
	union argument arg;
	long error = 0;

	memset(&arg, 0, sizeof(arg));
	if (call->command & IOC_IN)
		error = copy_struct_from_user(&arg, ours, user, theirs);
	if (!error)
		error = call->run(file, &arg);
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
			return perform(file, &calls[i], (void __user *)user,
				       _IOC_SIZE(command));
	return -ENOTTY;
}

static ssize_t device_read(struct file *file, char __user *buffer, size_t size,
			   loff_t *position)
{
	struct nm_job *job = READ_ONCE(opened(file)->job);

	return job ? nm_job_read(job, buffer, size) : -EINVAL;
}

static __poll_t device_poll(struct file *file, poll_table *table)
{
	struct nm_port *port = port_of(file);

	return port ? nm_port_poll(port, file, table) : DEFAULT_POLLMASK;
}

static int device_open(struct inode *inode, struct file *file)
{
	file->private_data = kzalloc(sizeof(struct opened), GFP_KERNEL_ACCOUNT);
	return file->private_data ? stream_open(inode, file) : -ENOMEM;
}

static int device_release(struct inode *inode, struct file *file)
{
	nm_job_put(opened(file)->job);
	nm_port_close(opened(file)->port);
	if (opened(file)->forces_swap)
		nm_swap_force_end();
	kfree(opened(file));
	return 0;
}

static const struct file_operations device_ops = {
	.owner = THIS_MODULE,
	.open = device_open,
	.release = device_release,
	.read = device_read,
	.poll = device_poll,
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
