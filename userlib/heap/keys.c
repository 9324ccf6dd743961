// SPDX-License-Identifier: MIT
/*
 * Isolation with memory protection keys. A key belongs to the VMA, so it holds
 * for pages in the store too. Rights are bits of the thread's PKRU register.
 */
#include <cpuid.h>
#include <signal.h>
#include <sys/mman.h>

#include "heap.h"

/* Where the kernel's signal frame keeps its XSAVE area's header. */
#define XSAVE_FEATURES 512
#define PKRU_FEATURE 9

static uint32_t all_denied; /* the PKRU bits of every heap's key */
static struct sigaction previous;
static unsigned int pkru_offset;

/* Lets the thread into no isolated heap but @heap, or into all if NULL. */
void nm_isolate(struct netmalloc_heap *heap)
{
	uint32_t all = LOAD(all_denied), rights, wanted;

	nm_self.isolated_in = heap;
	if (!all)
		return;
	asm volatile("rdpkru" : "=a"(rights) : "c"(0) : "rdx");
	wanted = heap ? (rights | all) & ~heap->denied : rights & ~all;
	if (wanted != rights)
		asm volatile("wrpkru"
			     :
			     : "a"(wanted), "c"(0), "d"(0)
			     : "memory");
}

static void pass_on(int number, siginfo_t *info, void *context)
{
	if (previous.sa_handler != SIG_DFL && previous.sa_handler != SIG_IGN) {
		if (previous.sa_flags & SA_SIGINFO)
			previous.sa_sigaction(number, info, context);
		else
			previous.sa_handler(number);
		return;
	}
	/* A fault recurs when we return; a signal that was sent does not. */
	signal(SIGSEGV, SIG_DFL);
	if (info->si_code <= 0)
		raise(SIGSEGV);
}

/*
 * A thread that is older than a key, and any signal handler, starts without the
 * right to it. If it should have that right, grant it and try again.
 */
static void on_segv(int number, siginfo_t *info, void *context)
{
	char *xsave = (char *)((ucontext_t *)context)->uc_mcontext.fpregs;
	struct nm_chunk *chunk = nm_chunk_of(info->si_addr);
	struct netmalloc_heap *own = nm_self.isolated_in;
	uint32_t *rights = (uint32_t *)(xsave + pkru_offset);

	if (info->si_code == SEGV_PKUERR && chunk) {
		if (own && own != chunk->heap) {
			nm_complain("a thread inside heap \"", own->name,
				    "\" touched heap \"", chunk->heap->name,
				    "\"", NULL);
		} else if (*rights & chunk->heap->denied) {
			*rights &= ~chunk->heap->denied;
			*(uint64_t *)(xsave + XSAVE_FEATURES) |=
				1U << PKRU_FEATURE;
			return;
		}
	}
	pass_on(number, info, context);
}

static bool has_keys(void)
{
	unsigned int a, b, c = 0, d;

	return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (c & bit_OSPKE) &&
	       __get_cpuid_count(0xd, PKRU_FEATURE, &a, &pkru_offset, &c, &d);
}

/* Call with nm_heaps_lock. Returns 0 or an errno. */
int nm_key_create(struct netmalloc_heap *heap)
{
	struct sigaction action = { .sa_sigaction = on_segv,
				    .sa_flags = SA_SIGINFO | SA_ONSTACK };
	static bool handling;

	heap->key = has_keys() ? pkey_alloc(0, 0) : (errno = ENOSYS, NM_NO_KEY);
	if (heap->key < 0)
		return errno == ENOSPC ? ENOSPC : ENOTSUP;
	heap->denied = 3U << 2 * heap->key;
	STORE(all_denied, all_denied | heap->denied);
	if (!handling)
		sigaction(SIGSEGV, &action, &previous);
	handling = true;
	/* pkey_alloc() has given this thread the right, wherever it is. */
	nm_isolate(nm_self.isolated_in);
	return 0;
}

void nm_key_destroy(struct netmalloc_heap *heap)
{
	if (heap->key == NM_NO_KEY)
		return;
	STORE(all_denied, all_denied & ~heap->denied);
	pkey_set(heap->key, PKEY_DISABLE_ACCESS);
	pkey_free(heap->key);
}
