// SPDX-License-Identifier: GPL-2.0
/*
 * A space is all that we keep for one address space. Its process's first call
 * makes it. A worker, the reaper, frees it once its mm has no users and its
 * last transfer has ended. So whoever keeps an mm alive may use its space with
 * no reference of their own.
 *
 * A space does not pin the module. Only mapped areas do, through their files.
 */
#include <linux/anon_inodes.h>
#include <linux/file.h>
#include <linux/hashtable.h>
#include <linux/mount.h>
#include <linux/sched/mm.h>

#include "space.h"

static void reap(struct work_struct *work);

/*
 * The kernel's own anonymous-inode filesystem. One of ours could be destroyed,
 * by the last file's mntput(), just after that file had released the module.
 */
struct vfsmount *nm_space_mount;

/* Changed under table_lock, read under RCU. Faults go by the VMA instead. */
static DEFINE_HASHTABLE(spaces, 10);
static DEFINE_MUTEX(table_lock);
static struct workqueue_struct *reaper_queue;
static DECLARE_DELAYED_WORK(reaper, reap);
/* Spaces that are out of the table or never were in it, under table_lock. */
static LIST_HEAD(dead_spaces);
static bool unloading;

struct nm_space *nm_space_find(struct mm_struct *mm)
{
	struct nm_space *space;

	rcu_read_lock();
	hash_for_each_possible_rcu(spaces, space, link, (unsigned long)mm)
		if (space->mm == mm)
			break;
	rcu_read_unlock();
	return space;
}

struct nm_pager *nm_space_pager(struct nm_space *space)
{
	return space->pager;
}

struct nm_counters *nm_space_counters(struct nm_space *space)
{
	return &space->counters;
}

void nm_space_show_areas(struct seq_file *out, struct nm_space *space)
{
	nm_areas_show(out, &space->areas);
}

static struct inode *new_file_inode(void)
{
	struct inode *inode = alloc_anon_inode(nm_space_mount->mnt_sb);

	if (IS_ERR(inode))
		return NULL;
	/* Core dumps include shared mappings of files that have no name. */
	clear_nlink(inode);
	inode->i_mode = S_IFREG;
	return inode;
}

/* Takes over the reference to @inode. */
static struct nm_space *new_space(struct mm_struct *mm, struct inode *inode)
{
	struct nm_space *space = kvzalloc(sizeof(*space), GFP_KERNEL_ACCOUNT);

	if (space)
		space->pager = nm_pager_new(mm, inode, &space->counters);
	if (!space || !space->pager) {
		kvfree(space);
		iput(inode);
		return NULL;
	}
	mmgrab(mm);
	space->mm = mm;
	space->inode = inode;
	mutex_init(&space->layout);
	mutex_init(&space->areas.lock);
	space->areas.pager = space->pager;
	space->areas.counters = &space->counters;
	nm_count_machine(NM_processes, 1);
	return space;
}

static void free_space(struct nm_space *space)
{
	nm_areas_destroy(&space->areas);
	nm_pager_free(space->pager);
	nm_job_put(space->counters.job);
	iput(space->inode);
	mmdrop(space->mm);
	kvfree(space);
	nm_count_machine(NM_processes, -1);
}

/* Returns the space that its mm has now: another thread may have been first. */
static struct nm_space *publish(struct nm_space *space)
{
	struct nm_space *other;

	mutex_lock(&table_lock);
	other = nm_space_find(space->mm);
	if (!other)
		hash_add_rcu(spaces, &space->link, (unsigned long)space->mm);
	mutex_unlock(&table_lock);
	if (other)
		free_space(space);
	queue_delayed_work(reaper_queue, &reaper, HZ);
	return other ?: space;
}

static void inherit(struct nm_space *space, struct nm_space *from)
{
	nm_pager_inherit_window(space->pager, from->pager);
	space->counters.job = nm_job_get(READ_ONCE(from->counters.job));
}

/* We are not told of a fork by a process that has no area mapped. */
static void inherit_late(struct nm_space *space)
{
	struct task_struct *parent;
	struct nm_space *from;

	if (!(current->group_leader->flags & PF_FORKNOEXEC))
		return;
	rcu_read_lock();
	parent = rcu_dereference(current->real_parent);
	from = nm_space_find(READ_ONCE(parent->mm));
	if (from)
		inherit(space, from);
	rcu_read_unlock();
}

/* Returns the caller's space, made if need be, or NULL. */
struct nm_space *nm_space_current(void)
{
	struct nm_space *space = nm_space_find(current->mm);
	struct inode *inode;

	if (space || !current->mm)
		return space;
	inode = new_file_inode();
	space = inode ? new_space(current->mm, inode) : NULL;
	if (!space)
		return NULL;
	inherit_late(space);
	return publish(space);
}

/* Returns a snapshot of @parent for the new @mm, or NULL. */
struct nm_space *nm_space_fork(struct nm_space *parent, struct mm_struct *mm)
{
	struct nm_space *space;
	int error;

	ihold(parent->inode);
	space = new_space(mm, parent->inode);
	if (!space)
		return NULL;
	inherit(space, parent);

	/* The lock keeps netfree() from coming between the two copies. */
	mutex_lock(&parent->areas.lock);
	error = nm_areas_copy(&space->areas, &parent->areas) ?:
			nm_pager_fork(space->pager, parent->pager);
	mutex_unlock(&parent->areas.lock);
	if (!error)
		return publish(space);

	nm_pager_discard(space->pager, 0, ULONG_MAX);
	mutex_lock(&table_lock);
	list_add(&space->dying, &dead_spaces);
	mutex_unlock(&table_lock);
	queue_delayed_work(reaper_queue, &reaper, HZ);
	return NULL;
}

/* One of the space's VMAs is gone. The space may be freed from here on. */
void nm_space_unmapped(struct nm_space *space)
{
	bool exiting = !atomic_read(&space->mm->mm_users);

	if (atomic_dec_and_test(&space->vmas) && exiting)
		mod_delayed_work(reaper_queue, &reaper, 1);
}

static bool is_dead(struct nm_space *space)
{
	return (READ_ONCE(unloading) || !atomic_read(&space->mm->mm_users)) &&
	       !atomic_read(&space->vmas);
}

/* Moves the dead spaces to @dead, and polls the others. */
static void collect_dead(struct list_head *dead)
{
	struct hlist_node *next;
	struct nm_space *space;
	int bucket;

	mutex_lock(&table_lock);
	list_splice_init(&dead_spaces, dead);
	hash_for_each_safe(spaces, bucket, next, space, link) {
		if (is_dead(space)) {
			hash_del_rcu(&space->link);
			list_add(&space->dying, dead);
		} else {
			nm_pager_poll(space->pager);
		}
	}
	mutex_unlock(&table_lock);
}

/* Returns true if any space is left. */
static bool reap_finished(void)
{
	struct nm_space *space, *after;
	LIST_HEAD(drained);
	LIST_HEAD(dead);
	bool left;

	collect_dead(&dead);
	/* This may copy a whole pool, and every fork needs the table's lock. */
	list_for_each_entry_safe(space, after, &dead, dying)
		if (nm_pager_drain(space->pager))
			list_move(&space->dying, &drained);
	if (!list_empty(&drained))
		synchronize_rcu();
	list_for_each_entry_safe(space, after, &drained, dying)
		free_space(space);

	mutex_lock(&table_lock);
	list_splice(&dead, &dead_spaces);
	left = !list_empty(&dead_spaces) || !hash_empty(spaces);
	mutex_unlock(&table_lock);
	return left;
}

/* A process with nothing mapped exits unannounced, so this polls. */
static void reap(struct work_struct *work)
{
	if (reap_finished())
		queue_delayed_work(reaper_queue, &reaper, HZ);
}

int nm_spaces_init(void)
{
	/* It is closed later, so it must use no code of ours. */
	struct file *file = anon_inode_getfile("[netmalloc]", &generic_ro_fops,
					       NULL, O_RDONLY);

	if (IS_ERR(file))
		return PTR_ERR(file);
	nm_space_mount = mntget(file->f_path.mnt);
	fput(file);
	reaper_queue = alloc_ordered_workqueue("netmalloc-reap", 0);
	if (!reaper_queue)
		goto no_queue;
	if (nm_region_host_init())
		goto no_regions;
	if (!nm_pagers_init(nm_space_mount->mnt_sb))
		return 0;

	nm_region_host_exit();
no_regions:
	destroy_workqueue(reaper_queue);
no_queue:
	mntput(nm_space_mount);
	return -ENOMEM;
}

/* No area is mapped, no call is running, and the store is closed. */
void nm_spaces_exit(void)
{
	cancel_delayed_work_sync(&reaper);
	WRITE_ONCE(unloading, true);
	while (reap_finished())
		cond_resched();
	nm_pagers_exit();
	nm_region_host_exit();
	destroy_workqueue(reaper_queue);
	mntput(nm_space_mount);
}
