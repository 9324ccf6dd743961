// SPDX-License-Identifier: GPL-2.0
/*
 * The disk serves the kernel's swap and nothing else: anyone else can read its
 * first page, which is a header that we make up. It holds pages, the backend
 * and the module from its first opening to its last closing.
 */
#include <linux/suspend.h>

#include "compat.h"
#include "internal.h"
#include "swap.h"

/* Bios of one direction that a thread has submitted under one plug. */
struct batch {
	struct blk_plug_cb plug; /* first: the kernel allocates the batch */
	struct work_struct work;
	struct bio_list bios;
	unsigned int pages;
};

static DEFINE_MUTEX(disk_lock); /* guards making it */
static struct gendisk *disk;
static unsigned int openers; /* guarded by its open_mutex, as is its size */

static unsigned long disk_pages(void)
{
	return get_capacity(disk) >> PAGE_SECTORS_SHIFT;
}

/* This takes the list by value, as its batch may be freed while we sleep. */
static void send(struct bio_list bios, bool may_wait)
{
	if (bio_list_empty(&bios))
		return;
	if (op_is_write(bio_op(bios.head)))
		nm_writes_send(&bios);
	else
		nm_reads_send(&bios, may_wait);
}

static void send_later(struct work_struct *work)
{
	struct batch *batch = container_of(work, struct batch, work);

	send(batch->bios, false);
	kfree(batch);
}

static void unplug(struct blk_plug_cb *plug, bool from_scheduler)
{
	struct batch *batch = container_of(plug, struct batch, plug);

	if (from_scheduler && batch->pages) {
		INIT_WORK(&batch->work, send_later);
		queue_work(nm_swap_workers, &batch->work);
		return;
	}
	send(batch->bios, true);
	kfree(batch);
}

static void add_to_plug(struct bio *bio)
{
	void *direction = op_is_write(bio_op(bio)) ? &disk : NULL;
	struct batch *batch = (void *)blk_check_plugged(unplug, direction,
							sizeof(*batch));
	struct bio_list bios = BIO_EMPTY_LIST;

	bio_list_add(batch ? &batch->bios : &bios, bio);
	if (batch) {
		batch->pages += PFN_DOWN(bio->bi_iter.bi_size);
		if (batch->pages < STORAGE_MAX_PAGES)
			return;
		batch->pages = 0;
		swap(bios, batch->bios);
	}
	send(bios, true);
}

static bool is_swapping(struct bio *bio)
{
	struct folio *folio;

	if (bio_op(bio) == REQ_OP_WRITE)
		return bio->bi_opf & REQ_SWAP;
	if (bio_op(bio) != REQ_OP_READ || !bio_has_data(bio))
		return false;
	folio = page_folio(bio_page(bio));
	return folio_test_swapcache(folio) && !folio_test_uptodate(folio);
}

static bool read_header(struct bio *bio)
{
	union swap_header *header;

	if (bio_op(bio) != REQ_OP_READ || bio->bi_iter.bi_sector ||
	    bio->bi_iter.bi_size != PAGE_SIZE ||
	    bio_iovec(bio).bv_len != PAGE_SIZE)
		return false;
	header = memset(page_address(bio_page(bio)), 0, PAGE_SIZE);
	header->info.version = 1;
	header->info.last_page = disk_pages() - 1;
	memcpy(header->magic.magic, "SWAPSPACE2", sizeof(header->magic.magic));
	return true;
}

static void disk_submit(struct bio *bio)
{
	if (!is_swapping(bio)) {
		if (!read_header(bio))
			bio->bi_status = BLK_STS_IOERR;
		bio_endio(bio);
	} else if (op_is_write(bio_op(bio))) {
		if (nm_writes_refuse(bio))
			return;
		add_to_plug(bio);
		nm_writes_throttle();
	} else {
		compat_make_swap_read_async(bio);
		add_to_plug(bio);
	}
}

/*
 * The kernel says that it has freed a page of the disk. It added this callback
 * for zram, and does not promise to call it for every freed page of any disk.
 * If it stopped, the store would keep those pages, and
 * test_freed_pages_leave_the_store would fail.
 */
static void slot_freed(struct block_device *device, unsigned long index)
{
	nm_table_free(index);
}

/* Hibernation swaps, and the store keeps nothing for a machine that is off. */
static int on_power_event(struct notifier_block *self, unsigned long event,
			  void *unused)
{
	if (event != PM_HIBERNATION_PREPARE)
		return NOTIFY_DONE;
	pr_err("hibernation would lose swapped pages: run 'netmalloc swap off' first\n");
	return notifier_from_errno(-EBUSY);
}

static struct notifier_block power_watch = { .notifier_call = on_power_event };

static int start(void)
{
	int error;

	if (!nm_store_pin())
		return -ENODEV;
	error = nm_stall_open();
	if (error)
		goto no_bios;
	error = nm_swap_ra_open();
	if (error)
		goto no_buffers;
	error = nm_table_open();
	if (error)
		goto no_table;
	nm_outage_open();
	register_pm_notifier(&power_watch);
	nm_count_machine(NM_swap_size, disk_pages() - 1);
	return 0;

no_table:
	nm_swap_ra_close();
no_buffers:
	nm_stall_close();
no_bios:
	nm_store_unpin();
	return error;
}

static int disk_open(COMPAT_DISK_OPEN)
{
	int error = capable(CAP_SYS_ADMIN) ? 0 : -EPERM;

	if (!error && !openers)
		error = start();
	openers += !error;
	return error;
}

static void disk_release(COMPAT_DISK_RELEASE)
{
	if (--openers)
		return;
	nm_count_machine(NM_swap_size, 1 - disk_pages());
	unregister_pm_notifier(&power_watch);
	nm_swap_ra_close();
	nm_outage_close();
	nm_table_close();
	nm_stall_close();
	nm_store_unpin();
}

static const struct block_device_operations disk_ops = {
	.owner = THIS_MODULE,
	.open = disk_open,
	.release = disk_release,
	.submit_bio = disk_submit,
	.swap_slot_free_notify = slot_freed,
};

static int make_disk(sector_t sectors)
{
	int error;

	disk = compat_alloc_swap_disk();
	if (!disk)
		return -ENOMEM;
	disk->fops = &disk_ops;
	disk->flags |= GENHD_FL_NO_PART;
	strscpy(disk->disk_name, kbasename(NETMALLOC_SWAP_DEVICE),
		sizeof(disk->disk_name));
	set_capacity(disk, sectors);
	error = add_disk(disk);
	if (error) {
		put_disk(disk);
		disk = NULL;
	}
	return error;
}

static int resize_disk(sector_t sectors)
{
	int error;

	mutex_lock(&disk->open_mutex);
	error = openers ? -EBUSY : 0;
	if (!error)
		set_capacity(disk, sectors);
	mutex_unlock(&disk->open_mutex);
	return error;
}

int nm_swap_set_size(u64 pages)
{
	sector_t sectors = (pages + 1) << PAGE_SECTORS_SHIFT;
	int error;

	if (!pages || pages >= U32_MAX)
		return -EINVAL;
	mutex_lock(&disk_lock);
	error = disk ? resize_disk(sectors) : make_disk(sectors);
	mutex_unlock(&disk_lock);
	return error;
}

void nm_swap_exit(void)
{
	if (!disk)
		return;
	del_gendisk(disk);
	put_disk(disk);
}
