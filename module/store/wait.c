// SPDX-License-Identifier: GPL-2.0
/*
 * A program's thread waits through any outage. These things end its wait:
 *
 * Ctrl-C. A handler of SIGINT often only sets a flag, as Python's does, and
 * returns to the fault. So a long wait fails if its program got that signal.
 *
 * A core dump, once the store is overdue. The page becomes a hole.
 *
 * A kill. On its way out a thread walks its list of robust mutexes, and marks
 * them as abandoned. If it gives up on a page of that list, they stay locked
 * for ever. So it waits for the store, unless somebody has killed its program.
 *
 * The kernel drops any signal for a program that is exiting already, and only a
 * tracepoint shows that one was sent. We note SIGKILL and SIGINT there. The
 * kernel does not promise that this works, and
 * test_a_program_that_is_killed_does_not_wait_for_its_mutexes would fail if it
 * did not.
 */
#include <linux/oom.h>
#include <linux/sched/signal.h>
#include <linux/tracepoint.h>
#include <trace/events/signal.h>

#include "counters/counters.h"
#include "internal.h"
#include "params.h"

/* A wait is long after this, and "netmalloc run" then hears of it. */
#define LONG_NS (3ULL * NSEC_PER_SEC)
/* A handler that runs this long after Ctrl-C may begin a wait of its own. */
#define HANDLER_NS (1ULL * NSEC_PER_SEC)

/*
 * The latest SIGINT of each process, by its id. If two processes share an
 * entry, one of them needs a second Ctrl-C.
 */
static struct interruption {
	pid_t process;
	u64 at_ns;
} interruptions[256];
static DEFINE_RAW_SPINLOCK(interruptions_lock);

static struct tracepoint *signal_generate;

static struct interruption *interruption_of(struct task_struct *task)
{
	return &interruptions[task->tgid % ARRAY_SIZE(interruptions)];
}

/* It stays fresh, so that it also ends the wait that follows this one. */
static bool was_interrupted(u64 since_ns)
{
	struct interruption *latest = interruption_of(current);
	bool interrupted;

	raw_spin_lock_irq(&interruptions_lock);
	interrupted = latest->process == current->tgid &&
		      latest->at_ns + HANDLER_NS > since_ns;
	if (interrupted)
		latest->at_ns = ktime_get_ns();
	raw_spin_unlock_irq(&interruptions_lock);
	return interrupted;
}

/* Protocol 1 is never overdue while its connection lasts. */
static bool is_overdue(u64 waited_ns)
{
	struct storage_status store;

	nm_store_status(&store);
	return store.overdue || (!READ_ONCE(nm_params.timeout) &&
				 waited_ns > NM_PATIENCE * NSEC_PER_SEC);
}

/*
 * The caller has waited for the store since that time of ktime_get_ns().
 * Returns 0 if it should go on, or else -EINTR or -ETIMEDOUT.
 */
int nm_wait_check(u64 since_ns)
{
	u64 waited_ns = ktime_get_ns() - since_ns;

	if (current->flags & PF_DUMPCORE)
		return is_overdue(waited_ns) ? -ETIMEDOUT : 0;
	if (waited_ns < LONG_NS)
		return 0;
	nm_notify_waiting();
	return was_interrupted(since_ns) ? -EINTR : 0;
}

/* A program that has crashed has ended by itself. */
static bool is_from_outside(int number)
{
	return number && (number == SIGQUIT || !sig_kernel_coredump(number));
}

/* Is the thread exiting, in a program that somebody has killed? */
bool nm_is_killed(struct task_struct *task)
{
	struct signal_struct *signal = task->signal;

	return (task->flags & PF_EXITING) &&
	       (signal->flags & SIGNAL_GROUP_EXIT) &&
	       (is_from_outside(signal->group_exit_code & 0x7f) ||
		sigismember(&signal->shared_pending.signal, SIGKILL) ||
		tsk_is_oom_victim(task));
}

/*
 * Returns 0 once the answer has come, an error of nm_wait_check(), or
 * -ERESTARTSYS if a signal has come. If @restartable, any signal will do.
 */
int nm_wait_for_answer(struct completion *answered, u64 since_ns,
		       bool restartable)
{
	long left = 0;

	while (!left) {
		int error = nm_wait_check(since_ns);

		if (error)
			return error;
		left = restartable ? wait_for_completion_interruptible_timeout(
					     answered, NM_WAIT_STEP) :
				     wait_for_completion_killable_timeout(
					     answered, NM_WAIT_STEP);
		/* No signal wakes a thread whose program is exiting. */
		if (!left && nm_is_killed(current))
			return -ERESTARTSYS;
	}
	return min(left, 0L);
}

/*
 * The sender holds siglock. A SIGKILL stays where kill() leaves it in a
 * program that still runs, and wakes no thread.
 */
static void note_signal(void *unused, int number, struct kernel_siginfo *info,
			struct task_struct *task, int group, int result)
{
	bool is_exiting = task->signal->flags & SIGNAL_GROUP_EXIT;

	if (number == SIGKILL && is_exiting)
		sigaddset(&task->signal->shared_pending.signal, SIGKILL);
	if (number == SIGINT &&
	    (is_exiting || result != TRACE_SIGNAL_IGNORED)) {
		raw_spin_lock(&interruptions_lock);
		*interruption_of(task) =
			(struct interruption){ task->tgid, ktime_get_ns() };
		raw_spin_unlock(&interruptions_lock);
	}
}

static void find_tracepoint(struct tracepoint *tracepoint, void *unused)
{
	if (!strcmp(tracepoint->name, "signal_generate"))
		signal_generate = tracepoint;
}

int nm_signals_init(void)
{
	if (!IS_ENABLED(CONFIG_TRACEPOINTS))
		return 0;
	for_each_kernel_tracepoint(find_tracepoint, NULL);
	if (!signal_generate)
		return -ENOENT;
	return tracepoint_probe_register(signal_generate, note_signal, NULL);
}

void nm_signals_exit(void)
{
	if (!IS_ENABLED(CONFIG_TRACEPOINTS))
		return;
	tracepoint_probe_unregister(signal_generate, note_signal, NULL);
	tracepoint_synchronize_unregister();
}
