// SPDX-License-Identifier: GPL-2.0
/*
 * The VMAs behind areas, and what the kernel tells us about them. Each maps a
 * file of the space's inode, shared, at an offset equal to its address.
 */
#include <linux/file.h>
#include <linux/mman.h>
#include <linux/falloc.h>

#include "compat.h"
#include "mapping.h"
#include "store/store.h"

static const struct vm_operations_struct vm_ops;

/* Returns false for the VMA that mremap builds before we refuse it. */
static bool is_in_place(const struct vm_area_struct *vma)
{
	return vma->vm_pgoff == PFN_DOWN(vma->vm_start) &&
	       vma->vm_start < vma->vm_end;
}

static void discard_vma(struct nm_space *space,
			const struct vm_area_struct *vma)
{
	nm_areas_retire(&space->areas, vma->vm_start, vma->vm_end);
	nm_pager_discard(space->pager, PFN_DOWN(vma->vm_start),
			 PFN_DOWN(vma->vm_end));
	nm_pager_unmark(space->pager, PFN_DOWN(vma->vm_start),
			PFN_DOWN(vma->vm_end));
}

static struct nm_space *fork_space(struct nm_space *parent,
				   struct mm_struct *mm)
{
	VMA_ITERATOR(iterator, parent->mm, 0);
	struct vm_area_struct *vma;
	struct nm_space *space;

	/*
	 * fork() locks each VMA only as it comes to it, but the snapshot is of
	 * them all. vm_flags_set() locks a VMA against faults until fork()
	 * ends, even when it sets no flags.
	 */
	for_each_vma(iterator, vma)
		if (vma->vm_ops == &vm_ops)
			vm_flags_set(vma, 0);
	/*
	 * The child must not get the parent's PTEs, even if the snapshot fails.
	 */
	unmap_mapping_range(parent->inode->i_mapping, 0, 0, false);
	space = nm_space_fork(parent, mm);
	/* The fork of a process that has been killed never yields a child. */
	if (!space && fatal_signal_pending(current))
		return NULL;
	if (!space) {
		nm_count_machine(NM_errors_fork, 1);
		pr_err_ratelimited(
			"no memory for a snapshot: a child of process %d will get SIGBUS\n",
			task_tgid_nr(current));
		return NULL;
	}
	vma_iter_set(&iterator, 0);
	for_each_vma(iterator, vma)
		if (vma->vm_ops == &vm_ops && (vma->vm_flags & VM_DONTCOPY))
			discard_vma(space, vma);
	return space;
}

/*
 * The kernel calls this for a split, and for a child's VMA. In a fork, the
 * first call takes the snapshot, before any PTEs are copied.
 */
static void vma_opened(struct vm_area_struct *vma)
{
	struct nm_space *space = vma->vm_private_data;
	struct mm_struct *mm = vma->vm_mm;

	if (space && space->mm != mm)
		space = nm_space_find(mm) ?: fork_space(space, mm);
	vma->vm_private_data = space;
	if (space)
		atomic_inc(&space->vmas);
}

static void vma_closed(struct vm_area_struct *vma)
{
	struct nm_space *space = vma->vm_private_data;

	if (!space)
		return;
	if (is_in_place(vma))
		discard_vma(space, vma);
	nm_space_unmapped(space);
}

static vm_fault_t vma_fault(struct vm_fault *vmf)
{
	struct nm_space *space = vmf->vma->vm_private_data;

	if (!space || !is_in_place(vmf->vma))
		return VM_FAULT_SIGBUS;
	return nm_pager_fault(space->pager, vmf);
}

/*
 * This maps nothing. The kernel serves a file's faults under the VMA's lock,
 * instead of mmap_lock, only if the VMA has a map_pages(). It does not promise
 * that, and test_faults_need_no_mmap_lock_where_the_kernel_can_do_without would
 * fail if it changed.
 */
static vm_fault_t vma_map_pages(struct vm_fault *vmf, pgoff_t first,
				pgoff_t last)
{
	return 0;
}

/* Stored pages are named by their address, so they cannot move. */
static int vma_moved(struct vm_area_struct *vma)
{
	return -EINVAL;
}

static const struct vm_operations_struct vm_ops = {
	.open = vma_opened,
	.close = vma_closed,
	.fault = vma_fault,
	.map_pages = FAULT_FLAG_VMA_LOCK ? vma_map_pages : NULL,
	.mremap = vma_moved,
};

/*
 * A file is good for one mapping, which stops remap_file_pages(). The successor
 * of this call, mmap_prepare, is not in all our kernels.
 */
static int file_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct nm_space *space = xchg(&file->private_data, NULL);

	if (!space)
		return -EINVAL;
	if (space->locks_future &&
	    nm_pager_mark(space->pager, PFN_DOWN(vma->vm_start),
			  PFN_DOWN(vma->vm_end), NETMALLOC_MARK_LOCK))
		return -EAGAIN;
	vm_flags_set(vma, VM_MIXEDMAP | VM_DONTEXPAND);
	vma->vm_pgoff = PFN_DOWN(vma->vm_start);
	vma->vm_ops = &vm_ops;
	vma->vm_private_data = space;
	atomic_inc(&space->vmas);
	return 0;
}

/* madvise(MADV_REMOVE) ends up here: a discard that needs no descriptor. */
static long file_fallocate(struct file *file, int mode, loff_t start,
			   loff_t size)
{
	if (!(mode & FALLOC_FL_PUNCH_HOLE))
		return -EOPNOTSUPP;
	return nm_mapping_advise(start, start + size, NETMALLOC_DISCARD);
}

static int file_release(struct inode *inode, struct file *file)
{
	nm_store_unpin();
	return 0;
}

static const struct file_operations file_ops = {
	.owner = THIS_MODULE,
	.mmap = file_mmap,
	.fallocate = file_fallocate,
	.fsync = noop_fsync,
	.release = file_release,
};

/* The file pins this module and the backend's. */
static struct file *new_file(struct nm_space *space)
{
	struct file *file;

	if (!nm_store_pin()) {
		pr_warn_ratelimited(
			"the chosen backend is not registered: allocations fail\n");
		return NULL;
	}
	ihold(space->inode);
	file = alloc_file_pseudo(space->inode, nm_space_mount, "[netmalloc]",
				 O_RDWR, &file_ops);
	if (IS_ERR(file)) {
		iput(space->inode);
		nm_store_unpin();
		return NULL;
	}
	__module_get(THIS_MODULE);
	file->private_data = space;
	return file;
}

/* Maps @size bytes exactly @at, or anywhere if that is 0. Returns 0 if not. */
unsigned long nm_mapping_add(struct nm_space *space, unsigned long at,
			     unsigned long size)
{
	struct file *file = new_file(space);

	if (!file)
		return 0;
	at = vm_mmap(file, at, size, PROT_READ | PROT_WRITE,
		     MAP_SHARED | (at ? MAP_FIXED_NOREPLACE : 0), 0);
	fput(file);
	return IS_ERR_VALUE(at) ? 0 : at;
}

/* Finds the first run of our VMAs in the range, and narrows the range to it. */
static bool find_run(unsigned long *start, unsigned long *end)
{
	VMA_ITERATOR(iterator, current->mm, *start);
	unsigned long limit = *end;
	struct vm_area_struct *vma;
	bool found = false;

	mmap_read_lock(current->mm);
	for_each_vma_range(iterator, vma, limit) {
		if (found && (vma->vm_ops != &vm_ops || vma->vm_start != *end))
			break;
		if (vma->vm_ops != &vm_ops)
			continue;
		if (!found)
			*start = max(*start, vma->vm_start);
		*end = min(limit, vma->vm_end);
		found = true;
	}
	mmap_read_unlock(current->mm);
	return found;
}

/* Unmaps what is ours in the range: the program may have mapped over parts. */
void nm_mapping_remove(unsigned long start, unsigned long end)
{
	unsigned long run_end = end;

	while (start < end && find_run(&start, &run_end)) {
		vm_munmap(start, run_end - start);
		start = run_end;
		run_end = end;
	}
}

/* Passes advice on, if all of the range is the caller's netmalloc memory. */
int nm_mapping_advise(unsigned long start, unsigned long end,
		      enum netmalloc_advice advice)
{
	unsigned long run_start = start & PAGE_MASK, run_end = PAGE_ALIGN(end);
	struct nm_space *space = nm_space_find(current->mm);

	if (!space || !find_run(&run_start, &run_end) || run_start > start ||
	    run_end < end)
		return -EINVAL;
	if (advice == NETMALLOC_DISCARD)
		return nm_pager_advise(space->pager, PFN_UP(start),
				       PFN_DOWN(end), advice);
	return nm_pager_advise(space->pager, PFN_DOWN(start), PFN_UP(end),
			       advice);
}

/* Marks what is ours in a page-aligned range of the caller's. */
int nm_mapping_mark(struct nm_space *space, unsigned long start,
		    unsigned long end, enum netmalloc_mark mark)
{
	VMA_ITERATOR(iterator, space->mm, start);
	struct vm_area_struct *vma;
	int error = 0;

	if (mmap_write_lock_killable(space->mm))
		return -EINTR;
	if (mark == NETMALLOC_MARK_LOCK_FUTURE ||
	    mark == NETMALLOC_MARK_UNLOCK_FUTURE) {
		space->locks_future = mark == NETMALLOC_MARK_LOCK_FUTURE;
		end = start;
	}
	while (start < end && !error && (vma = vma_find(&iterator, end))) {
		if (vma->vm_ops != &vm_ops)
			continue;
		if (mark < NETMALLOC_MARK_FORK)
			error = nm_pager_mark(
				space->pager,
				PFN_DOWN(max(start, vma->vm_start)),
				PFN_DOWN(min(end, vma->vm_end)), mark);
		else if (start <= vma->vm_start && vma->vm_end <= end)
			vm_flags_clear(vma, mark == NETMALLOC_MARK_FORK ?
						    VM_DONTCOPY :
						    VM_DONTDUMP);
	}
	mmap_write_unlock(space->mm);
	return error;
}
