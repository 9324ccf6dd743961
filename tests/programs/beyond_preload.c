// SPDX-License-Identifier: MIT
/*
 * beyond_preload sandbox|plugin|stack: does what no preloaded allocator can
 * serve, with 24 MiB that it checks.
 */
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "far.h"

#define SIZE (24 * MIB)
#define PERMIT(name)                                           \
	BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1), \
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

static void enter_sandbox(void)
{
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
		PERMIT(exit_group),
		PERMIT(getrandom),
		PERMIT(munmap),
		PERMIT(mmap),
		PERMIT(brk),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
	};
	struct sock_fprog filter = { sizeof(rules) / sizeof(*rules), rules };

	must(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter));
}

static int use(void *memory, void (*release)(void *))
{
	bool right;

	must(memory);
	fill(memory, SIZE, 1);
	right = holds(memory, SIZE, 1);
	if (release)
		release(memory);
	return !right;
}

static void *use_the_stack(void *unused)
{
	static char wrong;
	char array[SIZE];

	return use(array, NULL) ? &wrong : NULL;
}

static int on_a_stack(void)
{
	pthread_attr_t roomy;
	pthread_t thread;
	void *wrong;

	pthread_attr_init(&roomy);
	pthread_attr_setstacksize(&roomy, 2 * SIZE);
	must(!pthread_create(&thread, &roomy, use_the_stack, NULL));
	must(!pthread_join(thread, &wrong));
	return !!wrong;
}

int main(int argc, char **argv)
{
	void *library;

	must(argc == 2);
	if (!strcmp(argv[1], "stack"))
		return on_a_stack();
	if (!strcmp(argv[1], "sandbox")) {
		enter_sandbox();
		return use(malloc(SIZE), free);
	}
	/* This is the free() that a plugin with RTLD_DEEPBIND gets. */
	library = dlopen("libc.so.6", RTLD_NOW | RTLD_DEEPBIND);
	must(library && !strcmp(argv[1], "plugin"));
	return use(malloc(SIZE), dlsym(library, "free"));
}
