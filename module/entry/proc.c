// SPDX-License-Identifier: GPL-2.0
/* /proc/netmalloc/. docs/experiments.md gives the formats. */
#include <linux/pid_namespace.h>
#include <linux/proc_fs.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/string_helpers.h>

#include "areas/areas.h"
#include "compat.h"
#include "entry.h"
#include "store/store.h"
#include "swap/swap.h"
#include "topics/topics.h"

static struct proc_dir_entry *directory;

static int show_counters(struct seq_file *out, void *unused)
{
	static const char *const states[] = { "up", "reconnecting", "down" };
	struct storage_status store;

	nm_store_status(&store);
	seq_printf(out, "state %s\n", states[store.state]);
	if (store.capacity != STORAGE_UNLIMITED)
		seq_printf(out, "store_capacity %llu\nstore_free %llu\n",
			   store.capacity, store.free);
	seq_printf(out, "swap_waiting %lu\nswap_unreadable %lu\n",
		   nm_swap_waiting(), nm_swap_unreadable());
	nm_counters_show(out, NULL);
	return 0;
}

static int show_cipher(struct seq_file *out, void *unused)
{
	seq_printf(out, "%s\n", nm_store_cipher() ?: "none");
	return 0;
}

static int open_notices(struct inode *inode, struct file *file)
{
	file->private_data = nm_listener_new();
	return file->private_data ? 0 : -ENOMEM;
}

static ssize_t read_notices(struct file *file, char __user *buffer, size_t size,
			    loff_t *position)
{
	return nm_listener_read(file->private_data, buffer, size, position);
}

static int release_notices(struct inode *inode, struct file *file)
{
	nm_listener_free(file->private_data);
	return 0;
}

/*
 * Unlike the device, this file does not keep the module loaded. It cannot be
 * polled, since a sleeper would then be left on a queue that has been unloaded.
 */
static const struct proc_ops notices_ops = { .proc_open = open_notices,
					     .proc_read = read_notices,
					     .proc_lseek = default_llseek,
					     .proc_release = release_notices };

/* The rule of /proc/PID/maps, whose own check modules cannot call. */
static bool may_see(const struct file *file, struct task_struct *task,
		    struct mm_struct *mm)
{
	const struct cred *reader = file->f_cred, *cred = get_task_cred(task);
	bool peer = uid_eq(reader->fsuid, cred->uid) &&
		    uid_eq(reader->fsuid, cred->euid) &&
		    uid_eq(reader->fsuid, cred->suid) &&
		    gid_eq(reader->fsgid, cred->gid) &&
		    gid_eq(reader->fsgid, cred->egid) &&
		    gid_eq(reader->fsgid, cred->sgid) &&
		    reader->user_ns == cred->user_ns &&
		    cap_issubset(cred->cap_permitted, reader->cap_permitted);
	bool open, allowed;
	struct user_namespace *ns = compat_exec_state(task, mm, &open);

	allowed = (peer && open) || mm == current->mm ||
		  file_ns_capable(file, ns, CAP_SYS_PTRACE);
	put_user_ns(ns);
	put_cred(cred);
	/* If it has called exec since, all that was about another program. */
	return allowed && READ_ONCE(task->mm) == mm;
}

/* Any thread will do: the leader may have exited before the others. */
static struct task_struct *get_user_of_ours(struct pid *pid)
{
	struct task_struct *task, *leader = pid_task(pid, PIDTYPE_TGID);

	if (!leader)
		return NULL;
	for_each_thread(leader, task)
		if (nm_space_find(READ_ONCE(task->mm)))
			return get_task_struct(task);
	return NULL;
}

/* The position in these files is a pid, in the reader's namespace. */
static void *find_process(struct seq_file *out, loff_t *position)
{
	struct pid_namespace *ns = task_active_pid_ns(current);
	struct task_struct *found = NULL;
	struct pid *pid;

	rcu_read_lock();
	while (*position < PID_MAX_LIMIT && !found) {
		pid = find_ge_pid(*position, ns);
		if (!pid)
			break;
		found = get_user_of_ours(pid);
		*position = max_t(loff_t, *position, pid_nr_ns(pid, ns)) +
			    !found;
	}
	rcu_read_unlock();
	return found;
}

static void put_process(struct seq_file *out, void *task)
{
	if (task)
		put_task_struct(task);
}

static void *next_process(struct seq_file *out, void *task, loff_t *position)
{
	put_process(out, task);
	++*position;
	return find_process(out, position);
}

static void show_process(struct seq_file *out, struct task_struct *task,
			 void (*show)(struct seq_file *, struct nm_space *))
{
	struct mm_struct *mm = get_task_mm(task);
	struct nm_space *space = mm ? nm_space_find(mm) : NULL;
	char name[TASK_COMM_LEN];

	if (space && may_see(out->file, task, mm)) {
		get_task_comm(name, task);
		seq_printf(out, "process %d ", task_tgid_vnr(task));
		seq_escape_str(out, name,
			       ESCAPE_HEX | ESCAPE_NAP | ESCAPE_APPEND, "\\");
		seq_putc(out, '\n');
		show(out, space);
	}
	if (mm)
		mmput(mm);
}

static void show_space_counters(struct seq_file *out, struct nm_space *space)
{
	seq_printf(out, "window %lu\n",
		   nm_pager_window_now(nm_space_pager(space)));
	nm_counters_show(out, nm_space_counters(space));
}

static int show_processes(struct seq_file *out, void *task)
{
	show_process(out, task, show_space_counters);
	return 0;
}

static int show_maps(struct seq_file *out, void *task)
{
	show_process(out, task, nm_space_show_areas);
	return 0;
}

static const struct seq_operations processes_ops = {
	.start = find_process,
	.next = next_process,
	.stop = put_process,
	.show = show_processes,
};

static const struct seq_operations maps_ops = {
	.start = find_process,
	.next = next_process,
	.stop = put_process,
	.show = show_maps,
};

int nm_proc_init(void)
{
	directory = proc_mkdir("netmalloc", NULL);
	if (directory &&
	    proc_create_single("counters", 0444, directory, show_counters) &&
	    proc_create_single("cipher", 0444, directory, show_cipher) &&
	    proc_create("notices", 0444, directory, &notices_ops) &&
	    proc_create_single("topics", 0444, directory, nm_topics_show) &&
	    proc_create_single("all_topics", 0400, directory,
			       nm_topics_show_all) &&
	    proc_create_seq("processes", 0444, directory, &processes_ops) &&
	    proc_create_seq("maps", 0444, directory, &maps_ops))
		return 0;
	proc_remove(directory);
	return -ENOMEM;
}

void nm_proc_exit(void)
{
	proc_remove(directory);
}
