// SPDX-License-Identifier: GPL-2.0
/*
 * Decides when a thread that is exiting may stop waiting for the store.
 *
 * On its way out a thread walks its list of robust mutexes, and marks them as
 * abandoned. If it gives up on a page of that list, they stay locked for ever.
 * So it waits for the store, unless somebody has killed its program.
 *
 * The kernel drops any signal for a program that is exiting already, and only a
 * tracepoint shows that one was sent. We note a SIGKILL there. The kernel does
 * not promise that this works, and
 * test_a_program_that_is_killed_does_not_wait_for_its_mutexes would fail if it
 * did not.
 */
#include <linux/oom.h>
#include <linux/sched/signal.h>
#include <linux/tracepoint.h>

#include "internal.h"

static struct tracepoint *signal_generate;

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
 * The sender holds siglock. The signal stays where kill() leaves it in a
 * program that still runs, and wakes no thread.
 */
static void note_signal(void *unused, int number, struct kernel_siginfo *info,
			struct task_struct *task, int group, int result)
{
	if (number == SIGKILL && (task->signal->flags & SIGNAL_GROUP_EXIT))
		sigaddset(&task->signal->shared_pending.signal, SIGKILL);
}

static void find_tracepoint(struct tracepoint *tracepoint, void *unused)
{
	if (!strcmp(tracepoint->name, "signal_generate"))
		signal_generate = tracepoint;
}

int nm_kills_init(void)
{
	if (!IS_ENABLED(CONFIG_TRACEPOINTS))
		return 0;
	for_each_kernel_tracepoint(find_tracepoint, NULL);
	if (!signal_generate)
		return -ENOENT;
	return tracepoint_probe_register(signal_generate, note_signal, NULL);
}

void nm_kills_exit(void)
{
	if (!IS_ENABLED(CONFIG_TRACEPOINTS))
		return;
	tracepoint_probe_unregister(signal_generate, note_signal, NULL);
	tracepoint_synchronize_unregister();
}
