// SPDX-License-Identifier: GPL-2.0
/*
 * Writes stall when the store answers none of them. If the machine is also out
 * of free pages, the cause may be here, and not in the network.
 *
 * Our sockets may use all of the kernel's reserves, but the network driver may
 * not. When it finds no page for a receive buffer, it may stop receiving until
 * one of its workers has reclaimed some. So the driver waits for reclaim, and
 * reclaim waits for our writes, whose answers the driver does not receive.
 *
 * A watchdog looks for such a possible deadlock. It then gives back free pages
 * and bios that are lying idle, and write.c refuses every write until the stall
 * ends, so that reclaim in the driver's worker can finish.
 */
#include <linux/mm.h>
#include <linux/percpu.h>

#include "compat.h"
#include "internal.h"

#define CHECK_INTERVAL (HZ / 2)
/* One refill of a CPU's list of free pages is at most this many batches. */
#define DRAIN_BATCHES 64
#define SPARE_BIOS 32

static void check_stall(struct work_struct *work);

static DECLARE_DELAYED_WORK(watchdog, check_stall);
static bool ran_out_of_memory; /* during the present stall */

static struct workqueue_struct *drain_workers;
static DEFINE_PER_CPU(struct work_struct, drain_work);

/* Only the watchdog uses these while the disk is open. */
static struct bio *spare_bios[SPARE_BIOS];
static unsigned int nr_spare_bios;

bool nm_writes_stalled(void)
{
	return nm_write_stall_time() >= NM_STALL_TIME;
}

bool nm_writes_may_deadlock(void)
{
	return READ_ONCE(ran_out_of_memory) && nm_writes_stalled();
}

/* Would an ordinary allocation succeed without reclaim? */
bool nm_has_free_page(void)
{
	struct page *page = alloc_page(GFP_NOWAIT | __GFP_NOMEMALLOC |
				       __GFP_NOWARN);

	if (page)
		__free_page(page);
	return page;
}

/*
 * Free pages on a CPU's own list do not count towards a zone's watermarks. One
 * refill of that list can take most of a small reserve, and a CPU that then
 * goes idle keeps it.
 *
 * Modules cannot call drain_all_pages(). But whenever a CPU frees a page while
 * the zone is under reclaim, it also gives back a batch from its list. The
 * kernel does not promise this, and
 * test_reclaim_and_the_network_do_not_wait_for_each_other would fail if it
 * changed.
 */
static void drain_zone(gfp_t zone)
{
	struct page *pages[DRAIN_BATCHES];
	unsigned int count;

	for (count = 0; count < DRAIN_BATCHES; count++) {
		pages[count] = alloc_page(zone | GFP_NOWAIT | __GFP_MOVABLE |
					  __GFP_MEMALLOC | __GFP_NOWARN);
		if (!pages[count])
			break;
	}
	while (count)
		__free_page(pages[--count]);
}

/* The zone above 4 GiB can be too small to make a difference. */
static void drain_cpu(struct work_struct *work)
{
	drain_zone(0);
	drain_zone(__GFP_DMA32);
}

/*
 * Reclaim needs a bio before it can reach us, and may not use the reserves for
 * one. The kernel's own few spare bios may all belong to stalled writes. kswapd
 * would then wait for a bio, and never undo its zone's watermark boost.
 */
static void get_spare_bios(void)
{
	gfp_t gfp = GFP_NOWAIT | __GFP_NOWARN;
	struct bio *bio;

	while (nr_spare_bios < SPARE_BIOS &&
	       (bio = bio_alloc(NULL, 0, REQ_OP_WRITE, gfp)))
		spare_bios[nr_spare_bios++] = bio;
}

static void put_spare_bios(void)
{
	while (nr_spare_bios)
		bio_put(spare_bios[--nr_spare_bios]);
}

static void check_stall(struct work_struct *work)
{
	unsigned int cpu;

	if (!nm_writes_stalled()) {
		WRITE_ONCE(ran_out_of_memory, false);
		get_spare_bios();
	} else if (!nm_has_free_page()) {
		WRITE_ONCE(ran_out_of_memory, true);
		put_spare_bios();
		for_each_online_cpu(cpu)
			queue_work_on(cpu, drain_workers,
				      &per_cpu(drain_work, cpu));
	}
	queue_delayed_work(nm_swap_workers, &watchdog, CHECK_INTERVAL);
}

int nm_stall_open(void)
{
	unsigned int cpu;

	drain_workers = alloc_workqueue("netmalloc-drain",
					WQ_PERCPU | WQ_MEM_RECLAIM, 0);
	if (!drain_workers)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		INIT_WORK(&per_cpu(drain_work, cpu), drain_cpu);
	queue_delayed_work(nm_swap_workers, &watchdog, 0);
	return 0;
}

void nm_stall_close(void)
{
	cancel_delayed_work_sync(&watchdog);
	destroy_workqueue(drain_workers);
	put_spare_bios();
	WRITE_ONCE(ran_out_of_memory, false);
}
