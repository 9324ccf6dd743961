// SPDX-License-Identifier: GPL-2.0
/*
 * Jobs: see NETMALLOC_IOC_NEW_JOB. Any user can make as many as they can open
 * files, so nothing here walks them all.
 */
#include <linux/memcontrol.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/xarray.h>

#include "counters.h"

/* What a cgroup has swapped. All the jobs that watch the cgroup share it. */
struct nm_cgroup_counters {
	struct mem_cgroup *memcg;
	unsigned long jobs;
	struct rcu_head rcu;
	atomic_long_t value[NM_PROCESS_END];
};

static DEFINE_MUTEX(jobs_lock); /* guards both */
static struct rb_root jobs; /* by token */
static DEFINE_XARRAY(cgroups); /* by css id; may be read under RCU */

static int compare_token(const void *token, const struct rb_node *node)
{
	u64 ours = *(const u64 *)token;
	u64 theirs = rb_entry(node, struct nm_job, node)->token;

	return (ours > theirs) - (ours < theirs);
}

static bool is_before(struct rb_node *node, const struct rb_node *other)
{
	return compare_token(&rb_entry(node, struct nm_job, node)->token,
			     other) < 0;
}

struct nm_job *nm_job_new(unsigned long records)
{
	struct nm_job *job = kzalloc(sizeof(*job), GFP_KERNEL_ACCOUNT);
	size_t size;

	if (!job)
		return NULL;
	if (records) {
		size = roundup_pow_of_two(max(records, 2UL)) *
		       sizeof(struct netmalloc_fault);
		job->buffer = kvmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
		if (!job->buffer ||
		    kfifo_init(&job->faults, job->buffer, size)) {
			kvfree(job->buffer);
			kfree(job);
			return NULL;
		}
	}
	kref_init(&job->refs);
	mutex_init(&job->read_lock);
	spin_lock_init(&job->write_lock);
	job->token = get_random_u64() | 1;
	mutex_lock(&jobs_lock);
	rb_add(&job->node, &jobs, is_before);
	mutex_unlock(&jobs_lock);
	return job;
}

/* Returns a reference, or NULL. */
struct nm_job *nm_job_find(u64 token)
{
	struct nm_job *job;

	mutex_lock(&jobs_lock);
	job = rb_entry_safe(rb_find(&token, &jobs, compare_token),
			    struct nm_job, node);
	if (job && !kref_get_unless_zero(&job->refs))
		job = NULL;
	mutex_unlock(&jobs_lock);
	return job;
}

struct nm_job *nm_job_get(struct nm_job *job)
{
	if (job)
		kref_get(&job->refs);
	return job;
}

/* Returns the counters of @memcg for one more job, or NULL. */
static struct nm_cgroup_counters *watch(struct mem_cgroup *memcg)
{
	struct nm_cgroup_counters *cgroup = xa_load(&cgroups, memcg->css.id);

	lockdep_assert_held(&jobs_lock);
	if (!cgroup) {
		cgroup = kzalloc(sizeof(*cgroup), GFP_KERNEL);
		if (!cgroup ||
		    xa_insert(&cgroups, memcg->css.id, cgroup, GFP_KERNEL)) {
			kfree(cgroup);
			return NULL;
		}
		css_get(&memcg->css);
		cgroup->memcg = memcg;
	}
	cgroup->jobs++;
	return cgroup;
}

static void unwatch(struct nm_cgroup_counters *cgroup)
{
	lockdep_assert_held(&jobs_lock);
	if (!cgroup || --cgroup->jobs)
		return;
	xa_erase(&cgroups, cgroup->memcg->css.id);
	mem_cgroup_put(cgroup->memcg);
	kfree_rcu(cgroup, rcu);
}

static void free_job(struct kref *refs)
{
	struct nm_job *job = container_of(refs, struct nm_job, refs);

	mutex_lock(&jobs_lock);
	rb_erase(&job->node, &jobs);
	unwatch(job->cgroup);
	mutex_unlock(&jobs_lock);
	kvfree(job->buffer);
	kfree(job);
}

void nm_job_put(struct nm_job *job)
{
	if (job)
		kref_put(&job->refs, free_job);
}

/* The job counts from now on, so it takes off what the cgroup has so far. */
int nm_job_add_cgroup(struct nm_job *job)
{
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(current->mm);
	int error = -EBUSY, i;

	if (!memcg)
		return 0;
	mutex_lock(&jobs_lock);
	if (!job->cgroup) {
		job->cgroup = watch(memcg);
		error = job->cgroup ? 0 : -ENOMEM;
	}
	for (i = 0; !error && i < NM_PROCESS_END; i++)
		atomic_long_sub(atomic_long_read(&job->cgroup->value[i]),
				&job->totals.value[i]);
	mutex_unlock(&jobs_lock);
	mem_cgroup_put(memcg);
	return error;
}

static long total(struct nm_job *job, enum nm_process_counter which)
{
	lockdep_assert_held(&jobs_lock);
	return atomic_long_read(&job->totals.value[which]) +
	       (job->cgroup ? atomic_long_read(&job->cgroup->value[which]) : 0);
}

void nm_job_read_totals(struct nm_job *job, struct netmalloc_stats *stats)
{
#define TOTAL(name) .name = total(job, NM_##name),
	mutex_lock(&jobs_lock);
	*stats = (struct netmalloc_stats){ NM_PROCESS_COUNTERS(TOTAL) };
	mutex_unlock(&jobs_lock);
	stats->peak_resident = nm_peak(&job->totals, NM_peak_resident);
	stats->peak_pool_size = nm_peak(&job->totals, NM_peak_pool_size);
}

/* Counts for each watched cgroup that the page is charged to, or is below. */
void nm_jobs_count(struct page *page, enum nm_process_counter which)
{
	struct nm_cgroup_counters *cgroup;
	struct mem_cgroup *memcg;

	rcu_read_lock();
	for (memcg = folio_memcg(page_folio(page)); memcg;
	     memcg = parent_mem_cgroup(memcg)) {
		cgroup = xa_load(&cgroups, memcg->css.id);
		if (cgroup)
			atomic_long_inc(&cgroup->value[which]);
	}
	rcu_read_unlock();
}

/* A fault never waits for the reader: a full buffer drops the record. */
void nm_job_record(struct nm_job *job, unsigned long address, u64 wait_ns,
		   u32 flags)
{
	struct netmalloc_fault fault = { .address = address,
					 .wait_ns = wait_ns,
					 .flags = flags };
	unsigned int recorded;

	if (!job->buffer)
		return;
	fault.pid = task_tgid_vnr(current);
	spin_lock(&job->write_lock);
	fault.time_ns = ktime_get_ns();
	recorded = kfifo_in(&job->faults, &fault, 1);
	spin_unlock(&job->write_lock);
	if (!recorded)
		atomic_long_inc(&job->dropped);
}

ssize_t nm_job_read(struct nm_job *job, char __user *buffer, size_t size)
{
	unsigned int copied = 0;
	int error;

	if (!job->buffer || size < sizeof(struct netmalloc_fault))
		return -EINVAL;
	if (mutex_lock_killable(&job->read_lock))
		return -EINTR;
	error = kfifo_to_user(&job->faults, buffer, size, &copied);
	mutex_unlock(&job->read_lock);
	return copied ? (ssize_t)copied : error;
}
