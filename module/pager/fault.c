// SPDX-License-Identifier: GPL-2.0
/*
 * A page fault, in the order in which it happens. In the common case the page
 * is in the store, and the fault goes round the loop of nm_pager_fault() twice:
 *
 *   1. It gets a free page, makes a frame of it and sends the read. While the
 *      read is in flight, it reads ahead and evicts. Then it waits, and
 *      verifies the reply.
 *   2. It completes the read, finds the frame ready, and maps it.
 *
 * A page that is local, is in the pool or was never written is mapped in the
 * first round. The rare cases follow the common one, and the ways of waiting
 * come last.
 */
#include <linux/workqueue.h> /* psi.h needs it */
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/psi.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>

#include "compat.h"
#include "internal.h"

/* An exiting thread waits only so long for memory. */
#define EXIT_TIMEOUT (HZ / 4)
/* A fault sleeps for this long before it drops its VMA's lock. */
#define VMA_LOCK_TIMEOUT (HZ / 100 + 1)
/* A fault evicts at most so many pages while its read is in flight. */
#define FAULT_BATCH 32

/* How far a fault has come, or what it needs before it can go on. */
enum step {
	MAPPED,
	HAS_FRAME,
	NEEDS_PAGE, /* The fault must allocate a page, outside the lock. */
	NEEDS_IO, /* The fault must wait for fault->io. */
	NEEDS_MEMORY, /* An allocation failed, so the fault must wait. */
	FAILED
};

/* One call of the fault handler. */
struct fault {
	struct nm_pager *pager;
	struct vm_fault *vmf;
	pgoff_t index;
	/* The thread's record outlives this call. It is NULL at first. */
	struct nm_thread *thread;
	struct page *spare; /* a free page, for the frame or for a copy */
	struct nm_io *io; /* a reference to the I/O that it must wait for */
	/* A reference to its own read, once that is answered and verified. */
	struct nm_io *answered_io;
	/* This keeps the module loaded after the fault has dropped its lock. */
	struct file *file;
	/* Why it has stopped waiting for the store, as nm_wait_check() says. */
	int gave_up;
	int failure; /* the error that log_sigbus() has logged */
	/* How long an exiting thread has waited for memory. */
	unsigned int nomem_jiffies;
};

static enum step try_fault(struct fault *fault);
static enum step try_fault_locked(struct fault *fault);
static void begin_fault(struct fault *fault, bool is_local);
static enum step start_read(struct fault *fault, struct nm_slot *slot);
static enum step map_frame(struct fault *fault, struct nm_frame *frame);
static void read_ahead_and_kick(struct fault *fault, enum step step,
				bool needs_eviction);
static vm_fault_t end_fault(struct fault *fault, vm_fault_t result);
static enum step log_sigbus(struct fault *fault, int error);
static bool read_error_is_final(struct fault *fault);
static bool dumps_without_store(struct nm_pager *pager);
static bool is_hole_in_core(struct nm_pager *pager, void *entry);
static enum step direct_reclaim(struct fault *fault);
static vm_fault_t fault_wait(struct fault *fault);

vm_fault_t nm_pager_fault(struct nm_pager *pager, struct vm_fault *vmf)
{
	struct fault fault = { .pager = pager,
			       .vmf = vmf,
			       .index = vmf->pgoff };
	struct mem_cgroup *old_memcg = nm_charge_begin(pager);
	vm_fault_t result = 0;
	enum step step;

	while (!result) {
		step = try_fault(&fault);
		if (step == MAPPED)
			result = VM_FAULT_NOPAGE;
		else if (step == FAILED)
			result = VM_FAULT_SIGBUS;
		else
			result = fault_wait(&fault);
	}
	result |= end_fault(&fault, result);
	nm_charge_end(old_memcg);
	if (unlikely(fault.failure))
		nm_notify_failure(nm_store_strerror(fault.failure));
	if (fault.file)
		fput(fault.file);
	return result;
}

/*
 * Bookkeeping and page tables are allocated under pager->lock, where
 * allocations ignore every memory limit. A program whose faults only reuse its
 * evicted pages could pile them up without end. So now and then a fault
 * allocates a page that it may not need, which throttles it until its cgroup is
 * below the limit.
 */
static bool should_allocate(struct fault *fault)
{
	struct nm_pager *pager = fault->pager;

	if (fault->spare || fault->answered_io)
		return false;
	return READ_ONCE(pager->frames.unthrottled) >= NM_BATCH ||
	       (!READ_ONCE(pager->frames.spare_count) &&
		!nm_frame_at(pager, fault->index));
}

/* Does one round, which ends when the fault is over or has to wait. */
static enum step try_fault(struct fault *fault)
{
	struct nm_pager *pager = fault->pager;
	bool needs_eviction, needs_page = should_allocate(fault);
	enum step step;

	do {
		/* This may wait for memory, so it comes before the lock. */
		if (needs_page)
			fault->spare = nm_page_alloc(false);
		if (unlikely(needs_page && !fault->spare)) {
			step = direct_reclaim(fault);
			if (step != NEEDS_PAGE)
				return step;
		}
		nm_lock(pager);
		if (needs_page && fault->spare)
			WRITE_ONCE(pager->frames.unthrottled, 0);
		step = try_fault_locked(fault);
		needs_eviction = nm_needs_eviction(pager);
		if (step == NEEDS_IO && !fault->thread->waiting_since &&
		    fault->io->transfer.route != NM_TO_POOL &&
		    !READ_ONCE(fault->io->answered.done))
			fault->thread->waiting_since = ktime_get_ns();
		nm_unlock(pager); /* This submits the read. */
		needs_page = !fault->spare;
	} while (step == NEEDS_PAGE);

	if (step == MAPPED || step == NEEDS_IO)
		read_ahead_and_kick(fault, step, needs_eviction);
	return step;
}

/* Takes the fault as far as it can go under pager->lock. */
static enum step try_fault_locked(struct fault *fault)
{
	struct nm_pager *pager = fault->pager;
	struct nm_frame *frame;
	enum step step;
	void *entry;

	if (fault->answered_io) {
		nm_io_complete_locked(fault->answered_io);
		nm_io_put(fault->answered_io);
		fault->answered_io = NULL;
	}
	entry = xa_load(&pager->pages, fault->index);
	frame = nm_as_frame(entry);
	if (unlikely(pager->oom_reaping))
		return FAILED;
	fault->thread = fault->thread ?: nm_thread_enter(pager);
	if (unlikely(!fault->thread))
		return NEEDS_MEMORY;
	if (unlikely(current->flags & PF_DUMPCORE) &&
	    is_hole_in_core(pager, entry))
		return FAILED;

	if (!fault->thread->retrying || fault->thread->index != fault->index)
		begin_fault(fault, frame);
	if (!frame) {
		step = start_read(fault, entry);
		if (step != HAS_FRAME)
			return step;
		frame = nm_frame_at(pager, fault->index);
	}
	nm_thread_hold(pager, fault->thread, frame);
	if (frame->state != NM_LOADING)
		return map_frame(fault, frame);
	fault->io = nm_io_get(frame->io);
	return NEEDS_IO;
}

/* Shows a new fault to the policies, once, in its first round. */
static void begin_fault(struct fault *fault, bool is_local)
{
	struct nm_thread *thread = fault->thread;

	thread->index = fault->index;
	thread->retrying = true;
	thread->error = 0;
	thread->attempts = 0;
	thread->waiting_since = 0;
	thread->pool_hit_at = 0;
	if (!is_local) {
		nm_thread_miss(fault->pager, thread);
		nm_adjust_reserve(fault->pager, -1);
	}
	nm_plan_ahead(fault->pager, thread, is_local);
}

/* Gives the page a frame, and starts to read it if it is in the store. */
static enum step start_read(struct fault *fault, struct nm_slot *slot)
{
	struct page *page;

	if (unlikely(fault->thread->error) && read_error_is_final(fault))
		return FAILED;
	if (slot && nm_pool_has(slot) && !fault->thread->pool_hit_at)
		fault->thread->pool_hit_at = ktime_get_ns();
	if (!dumps_without_store(fault->pager))
		fault->io = nm_evict_direct(fault->pager);
	if (fault->io)
		return NEEDS_IO;
	page = fault->spare ?: nm_page_reuse(fault->pager);
	if (!page)
		return NEEDS_PAGE;
	fault->spare = NULL;
	if (nm_page_in(fault->pager, fault->index, page, true))
		return NEEDS_MEMORY;
	return HAS_FRAME;
}

/* Maps a frame that has its contents. Another thread may have been first. */
static enum step map_frame(struct fault *fault, struct nm_frame *frame)
{
	int error;

	if (!nm_frame_thaw(fault->pager, frame, &fault->spare))
		return NEEDS_PAGE;
	if (fault->vmf->flags & FAULT_FLAG_WRITE)
		nm_frame_unpool(frame, false);
	error = vm_insert_page(fault->vmf->vma, fault->vmf->address,
			       frame->page);
	if (likely(!error || error == -EBUSY))
		return MAPPED;
	return error == -ENOMEM ? NEEDS_MEMORY : log_sigbus(fault, error);
}

/*
 * The faulting page is mapped or is being read. This reads the pages that are
 * expected next, and refills the reserve or kicks the worker to do that.
 */
static void read_ahead_and_kick(struct fault *fault, enum step step,
				bool needs_eviction)
{
	struct nm_thread *thread = fault->thread;
	struct nm_pager *pager = fault->pager;

	if (thread->plan.count) {
		nm_fetch_ahead(pager, thread, fault->vmf->vma);
		needs_eviction = true;
	}
	if (step == MAPPED && thread->plan.map)
		nm_map_ahead(pager, thread, fault->vmf->vma);
	if (!needs_eviction)
		return;

	/*
	 * A fault that must wait anyway has time to evict. One that is over
	 * only ages the queues, which is too quick to wake the worker for.
	 */
	nm_lock(pager);
	if (step == NEEDS_IO || !thread->plan.map)
		nm_evict_background(pager, step == MAPPED ? 0 : FAULT_BATCH);
	if (nm_needs_eviction(pager))
		nm_kick(pager);
	nm_unlock(pager);
}

/* A hit in the pool is no wait for the store, but it takes time too. */
static u32 time_pool_hit(struct nm_pager *pager, struct nm_thread *thread)
{
	if (!thread->waiting_since) {
		nm_poll_sample(&pager->compression.load_ns,
			       ktime_get_ns() - thread->pool_hit_at);
		nm_sizing_waited(pager, thread->pool_hit_at);
	}
	return NETMALLOC_FAULT_POOL;
}

/*
 * Counts the fault, unless the result is VM_FAULT_RETRY, which leaves that to a
 * later call. Returns VM_FAULT_MAJOR if the fault is over and has waited for
 * the store.
 */
static vm_fault_t end_fault(struct fault *fault, vm_fault_t result)
{
	u32 flags = result == VM_FAULT_NOPAGE ? 0 : NETMALLOC_FAULT_FAILED;
	struct nm_thread *thread = fault->thread;
	u64 since = 0;

	if (thread && result != VM_FAULT_RETRY) {
		since = thread->waiting_since;
		if (fault->vmf->flags & FAULT_FLAG_WRITE)
			flags |= NETMALLOC_FAULT_WRITE;
		if (thread->pool_hit_at)
			flags |= time_pool_hit(fault->pager, thread);
		nm_count_fault(fault->pager->counters, fault->vmf->address,
			       since ? ktime_get_ns() - since : 0, flags);
		thread->waiting_since = 0;
		thread->retrying = false;
	}
	if (thread)
		nm_thread_leave(thread);
	if (fault->spare)
		put_page(fault->spare);
	if (!since)
		return 0;
	nm_sizing_waited(fault->pager, since);
	count_vm_event(PGMAJFAULT);
	return VM_FAULT_MAJOR;
}

/* The rare cases of a fault: failed reads, core dumps, and lack of memory. */

static enum step log_sigbus(struct fault *fault, int error)
{
	pr_err_ratelimited("%*pE[%d]: bus error at %#lx: %s (%pe)\n",
			   (int)strnlen(current->comm, TASK_COMM_LEN),
			   current->comm, task_pid_nr(current),
			   fault->vmf->address, nm_store_strerror(error),
			   ERR_PTR(error));
	nm_count(fault->pager->counters, NM_failed_faults, 1);
	fault->failure = error;
	return FAILED;
}

/* The thread's latest read has failed. Returns false if it may try again. */
static bool read_error_is_final(struct fault *fault)
{
	int error = fault->thread->error;

	fault->thread->error = 0;
	if (error == -ENOMEM ||
	    (error == -EBADMSG && ++fault->thread->attempts < NM_MAX_ATTEMPTS))
		return false;
	log_sigbus(fault, error);
	return true;
}

static void give_up_dump(struct nm_pager *pager)
{
	if (!xchg(&pager->dump_gave_up, true))
		pr_warn_ratelimited(
			"the store is away, so the core file of process %d has zeros in place of its pages\n",
			task_tgid_nr(current));
}

/* Is this a core dump that will wait for the store no more? */
static bool dumps_without_store(struct nm_pager *pager)
{
	struct storage_status store;

	if (likely(!(current->flags & PF_DUMPCORE)))
		return false;
	nm_store_status(&store);
	if (store.overdue)
		give_up_dump(pager);
	return READ_ONCE(pager->dump_gave_up);
}

/*
 * A core file gets a hole for a page that was never written, and for one that
 * only a store that is overdue could give.
 */
static bool is_hole_in_core(struct nm_pager *pager, void *entry)
{
	struct nm_frame *frame = nm_as_frame(entry);

	if (frame)
		return frame->state == NM_LOADING && dumps_without_store(pager);
	return !entry || (nm_is_stored(entry) && !nm_pool_has(entry) &&
			  dumps_without_store(pager));
}

/*
 * A page could not be allocated. The fault shrinks its own window first, and
 * allows the OOM killer only when the window has nothing left to give.
 */
static enum step direct_reclaim(struct fault *fault)
{
	struct nm_pager *pager = fault->pager;
	bool shrunk = false;

	nm_lock(pager);
	if (!nm_is_writing(pager))
		shrunk = nm_shrink_window(pager, NUMA_NO_NODE,
					  pager->frames.resident / 32 + 1);
	fault->io = nm_oldest_write(pager);
	nm_unlock(pager);
	if (fault->io)
		return NEEDS_IO;
	if (!shrunk)
		fault->spare = nm_page_alloc(true);
	return shrunk || fault->spare ? NEEDS_PAGE : NEEDS_MEMORY;
}

/* Spins until the answer comes, for as long as that is better than sleeping. */
static void poll_io(struct nm_io *io)
{
	struct nm_pager *pager = io->pager;
	u64 deadline = nm_poll_deadline(&pager->io.poll_stats,
					READ_ONCE(pager->threads.active));

	while (!READ_ONCE(io->answered.done) && single_task_running() &&
	       !need_resched() && !mmap_lock_is_contended(pager->mm) &&
	       ktime_get_ns() < deadline)
		cpu_relax();
}

static bool is_read_of(const struct nm_io *io, pgoff_t index)
{
	u32 n;

	for (n = 0; n < io->transfer.request.count; n++)
		if (io->transfer.indices[n] == index)
			return io->transfer.request.op == STORAGE_LOAD;
	return false;
}

/*
 * Waits for as long as the fault may keep its lock. Returns true if answered.
 */
static bool wait_briefly(struct fault *fault)
{
	struct nm_io *io = fault->io;

	if (io->transfer.request.urgent)
		poll_io(io);
	if (completion_done(&io->answered))
		return true;
	if (!(fault->vmf->flags & FAULT_FLAG_VMA_LOCK) ||
	    wait_for_completion_interruptible_timeout(&io->answered,
						      VMA_LOCK_TIMEOUT) <= 0)
		return false;
	nm_io_sample_wake_up(io);
	return true;
}

/*
 * Verifies the I/O that the fault has waited for. If that is the fault's own
 * read and the fault @continues in this call, the next round completes it, and
 * so takes pager->lock only once.
 */
static void complete_io(struct fault *fault, bool continues)
{
	struct nm_io *io = fault->io;
	struct storage_request *request = &io->transfer.request;
	struct nm_thread *thread = fault->thread;
	bool own = is_read_of(io, fault->index);
	int error = nm_io_verify(io);

	/* A read of several pages may have failed because of another page. */
	if (error && own && thread && thread->index == fault->index &&
	    ((request->urgent && request->count == 1) || error == -ETIMEDOUT))
		thread->error = error;
	if (own && continues)
		fault->answered_io = nm_io_get(io);
	else
		nm_io_complete(io);
}

/* Returns false if the wait was cut short, or has gone on for too long. */
static bool wait_for_memory(struct fault *fault)
{
	schedule_timeout_killable(1);
	fault->nomem_jiffies += !!(current->flags & PF_EXITING);
	return !fatal_signal_pending(current) &&
	       fault->nomem_jiffies < EXIT_TIMEOUT;
}

/*
 * Waits for the fault's I/O, or else for memory. On entry *@unlock says whether
 * the fault's lock may be dropped, and on return whether it was. Returns false
 * if the wait was cut short.
 *
 * Any signal ends the wait of a fault from user space that has dropped its
 * lock. The thread then goes back there, where it can be stopped or frozen, and
 * faults again afterwards.
 */
static bool do_wait(struct fault *fault, bool *unlock)
{
	const unsigned int user_flags = FAULT_FLAG_USER |
					FAULT_FLAG_INTERRUPTIBLE;
	unsigned int flags = fault->vmf->flags;
	u64 since = fault->thread ? fault->thread->waiting_since : 0;
	int error;

	if (fault->io && wait_briefly(fault)) {
		*unlock = false;
		return true;
	}
	since = since ?: ktime_get_ns();
	/* Only a call that has kept its lock can return SIGBUS. */
	fault->gave_up = fault->io ? nm_wait_check(since) : 0;
	if (fault->gave_up) {
		*unlock = false;
		return false;
	}
	if ((current->flags & PF_EXITING) && (!fault->io || !fault->thread))
		*unlock = false;
	if (*unlock) {
		fault->file = get_file(fault->vmf->vma->vm_file);
		release_fault_lock(fault->vmf);
	}
	if (!fault->io)
		return wait_for_memory(fault);
	error = nm_wait_for_answer(&fault->io->answered, since,
				   *unlock &&
					   (flags & user_flags) == user_flags);
	if (!error)
		nm_io_sample_wake_up(fault->io);
	else if (error != -ERESTARTSYS)
		fault->gave_up = error;
	return !error;
}

/* Counts the wait in the kernel's pressure stall information (PSI). */
static bool wait_as_memstall(struct fault *fault, bool *unlock)
{
	unsigned long pflags;
	bool waited;

	psi_memstall_enter(&pflags);
	waited = do_wait(fault, unlock);
	psi_memstall_leave(&pflags);
	return waited;
}

/*
 * Waits for I/O or for memory. Returns 0 if the fault may go on in this call.
 *
 * The fault's lock is mmap_lock or its VMA's lock. After VM_FAULT_RETRY, that
 * lock is gone and the kernel calls the fault handler again, under mmap_lock.
 * The thread's record carries the fault from one call to the next. The first
 * row that applies says what happens:
 *
 *   The fault                          Its wait              Its result
 *   ---------------------------------  --------------------  ----------------
 *   is killed, and timed out before    none                  SIGBUS
 *   has FAULT_FLAG_RETRY_NOWAIT        none; keeps its lock  RETRY
 *   is answered while it spins         keeps its lock        goes on
 *   has the VMA's lock, and is         keeps its lock        goes on
 *     answered within 10 ms
 *   has given up, as after Ctrl-C      none                  SIGBUS
 *   has FAULT_FLAG_ALLOW_RETRY         drops its lock        RETRY
 *   is any other                       keeps its lock        goes on, or
 *                                                            SIGBUS if killed
 *
 * An exiting thread also keeps its lock while it waits for memory, or if it has
 * no record, because a later call could not tell how long it had waited.
 */
static vm_fault_t fault_wait(struct fault *fault)
{
	unsigned int flags = fault->vmf->flags;
	bool unlock = flags & FAULT_FLAG_ALLOW_RETRY, waited = false;

	if (fault->thread && fault->thread->timed_out && nm_is_killed(current))
		unlock = false;
	else if (!unlock || !(flags & FAULT_FLAG_RETRY_NOWAIT))
		waited = wait_as_memstall(fault, &unlock);
	if (fault->io && waited)
		complete_io(fault, !unlock);
	if (fault->io)
		nm_io_put(fault->io);
	fault->io = NULL;
	if (waited && !unlock)
		return 0;
	/* This call has dropped its lock, so the next one returns SIGBUS. */
	if (!waited && nm_is_killed(current) && fault->thread)
		fault->thread->timed_out = true;
	if (fault->gave_up == -ETIMEDOUT)
		give_up_dump(fault->pager);
	if (fault->gave_up == -EINTR && !unlock)
		log_sigbus(fault, -EINTR);
	return unlock ? VM_FAULT_RETRY : VM_FAULT_SIGBUS;
}
