// SPDX-License-Identifier: GPL-2.0
/*
 * A module for emulated guests that have a thread for each CPU.
 *
 * The kernel puts an int3 on an instruction while it patches it, as it does for
 * a static key, a tracepoint or a kprobe. If another CPU translates that code
 * just as the int3 is taken away, QEMU 7.2 keeps the stale translation. The
 * kernel then meets a breakpoint that nobody owns, and dies with "Oops: int3".
 *
 * A write to the byte makes QEMU translate it anew, so this module writes the
 * byte unchanged and runs the instruction again.
 */
#include <linux/kdebug.h>
#include <linux/kprobes.h>
#include <linux/module.h>
#include <asm/text-patching.h>

static DEFINE_PER_CPU(u8 *, last_real);

/* Interrupts are off. write_cr0() would refuse to unprotect the code. */
static __always_inline void rewrite(u8 *code)
{
	unsigned long cr0 = native_read_cr0();

	asm volatile("mov %1, %%cr0; lock orb $0, (%0); mov %2, %%cr0"
		     :
		     : "r"(code), "r"(cr0 & ~X86_CR0_WP), "r"(cr0)
		     : "memory", "cc");
}

static int retry(struct notifier_block *block, unsigned long event, void *data)
{
	struct pt_regs *regs = ((struct die_args *)data)->regs;
	u8 *code;
	bool real;

	if (event != DIE_INT3 || user_mode(regs))
		return NOTIFY_DONE;
	code = (u8 *)regs->ip - INT3_INSN_SIZE;
	real = READ_ONCE(*code) == INT3_INSN_OPCODE;
	/* A real one gets a second try, as the next patch may have begun. */
	if (real && this_cpu_read(last_real) == code)
		return NOTIFY_DONE;
	*this_cpu_ptr(&last_real) = real ? code : NULL;
	rewrite(code);
	regs->ip = (unsigned long)code;
	return NOTIFY_STOP;
}
NOKPROBE_SYMBOL(retry);

static struct notifier_block notifier = { .notifier_call = retry };

static int __init stale_int3_init(void)
{
	return register_die_notifier(&notifier);
}
module_init(stale_int3_init);

MODULE_DESCRIPTION("Survive QEMU's stale translations of int3");
MODULE_LICENSE("GPL");
