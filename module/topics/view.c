// SPDX-License-Identifier: GPL-2.0
/*
 * A view is a file that maps one message, once. The kernel counts its mappings
 * through fork, exit and munmap, and releasing the file drops the message. A
 * subscriber's view is read-only, so that not even mprotect or a debugger can
 * write to it. A publisher's view is writable, and is called a loan.
 */
#include <linux/anon_inodes.h>
#include <linux/file.h>
#include <linux/mman.h>
#include <linux/sched/signal.h>

#include "compat.h"
#include "counters/counters.h"
#include "internal.h"
#include "store/store.h"

#define MAP_AHEAD 512UL

struct view {
	u64 port;
	size_t length;
	bool mapped;
	struct mutex lock;
	struct nm_message *message; /* NULL once a loan is revoked */
};

static unsigned long count_present(struct page **pages, unsigned long most)
{
	unsigned long count = 0;

	/* Pairs with the store in remote.c. */
	while (count < most && smp_load_acquire(&pages[count]))
		count++;
	return count;
}

/* Maps pages from @index on. -ENODATA: that one has to be fetched. */
static int map_from(struct vm_area_struct *vma, pgoff_t index)
{
	unsigned long at = vma->vm_start + PFN_PHYS(index - vma->vm_pgoff);
	unsigned long count, left, most = PFN_DOWN(vma->vm_end - at);
	struct view *view = vma->vm_file->private_data;
	struct page **pages;
	int error = -EFAULT;

	mutex_lock(&view->lock);
	if (view->message && index + most <= view->message->count) {
		pages = view->message->pages + index;
		count = count_present(pages, min(most, MAP_AHEAD));
		left = count;
		error = count ? vm_insert_pages(vma, at, pages, &left) :
				-ENODATA;
		if (left < count || error == -EBUSY)
			error = 0;
	}
	mutex_unlock(&view->lock);
	return error;
}

/* If the page cannot be had, the kernel's second call finds that out again. */
static vm_fault_t wait_unlocked(struct vm_fault *vmf,
				struct nm_message *message)
{
	const unsigned int from_user = FAULT_FLAG_USER |
				       FAULT_FLAG_INTERRUPTIBLE;
	struct file *file;

	if (vmf->flags & FAULT_FLAG_RETRY_NOWAIT)
		return VM_FAULT_RETRY;
	file = get_file(vmf->vma->vm_file);
	release_fault_lock(vmf);
	nm_remote_wait(message, vmf->pgoff,
		       (vmf->flags & from_user) == from_user);
	fput(file);
	return VM_FAULT_RETRY;
}

static vm_fault_t view_fault(struct vm_fault *vmf)
{
	struct view *view = vmf->vma->vm_file->private_data;
	int error = map_from(vmf->vma, vmf->pgoff);

	if (!error)
		return VM_FAULT_NOPAGE;
	if (error == -EFAULT || current->flags & PF_EXITING)
		return VM_FAULT_SIGBUS;
	/* Only a remote message lacks pages, and it is never revoked. */
	if (error == -ENODATA && fault_flag_allow_retry_first(vmf->flags))
		return wait_unlocked(vmf, view->message);
	if (error == -ENODATA)
		error = nm_remote_wait(view->message, vmf->pgoff, false);
	if (error == -ENOMEM)
		schedule_timeout_killable(1);
	if (fatal_signal_pending(current))
		return VM_FAULT_SIGBUS;
	if (!error || error == -ENOMEM)
		return VM_FAULT_NOPAGE;
	pr_err_ratelimited("process %d gets SIGBUS in a message: %s\n",
			   task_tgid_nr(current), nm_store_strerror(error));
	nm_notify_failure(nm_store_strerror(error));
	return VM_FAULT_SIGBUS;
}

static const struct vm_operations_struct mapping_ops = { .fault = view_fault };

static int view_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct view *view = file->private_data;

	if (xchg(&view->mapped, true))
		return -EINVAL;
	vm_flags_set(vma, VM_MIXEDMAP | VM_DONTEXPAND);
	vma->vm_ops = &mapping_ops;
	/* This saves a fault, which does it instead if this fails. */
	map_from(vma, 0);
	return 0;
}

static int view_release(struct inode *inode, struct file *file)
{
	struct view *view = file->private_data;

	nm_message_unpin(view->message);
	kfree(view);
	return 0;
}

static const struct file_operations view_ops = {
	.owner = THIS_MODULE,
	.mmap = view_mmap,
	.release = view_release,
};

/* Returns its address in the caller. The view pins the message. */
long nm_view_map(u64 port, struct nm_message *message, bool writable)
{
	struct view *view = kzalloc(sizeof(*view), GFP_KERNEL_ACCOUNT);
	struct file *file;
	long address;

	if (!view)
		return -ENOMEM;
	file = anon_inode_getfile("[netmalloc-message]", &view_ops, view,
				  writable ? O_RDWR : O_RDONLY);
	if (IS_ERR(file)) {
		kfree(view);
		return PTR_ERR(file);
	}
	view->port = port;
	view->length = PFN_PHYS(message->count);
	mutex_init(&view->lock);
	view->message = nm_message_pin(message);
	address = vm_mmap(file, 0, view->length,
			  PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED,
			  0);
	fput(file);
	return address;
}

static struct view *view_of(struct vm_area_struct *vma, u64 port)
{
	struct view *view;

	if (!vma || vma->vm_ops != &mapping_ops)
		return NULL;
	view = vma->vm_file->private_data;
	return view->port == port ? view : NULL;
}

/* Returns a reference to the file of the port's view that starts there. */
static struct file *find(u64 port, unsigned long address)
{
	struct file *file = ERR_PTR(-EINVAL);
	struct vm_area_struct *vma;

	if (mmap_read_lock_killable(current->mm))
		return ERR_PTR(-EINTR);
	vma = vma_lookup(current->mm, address);
	if (view_of(vma, port) && vma->vm_start == address && !vma->vm_pgoff)
		file = get_file(vma->vm_file);
	mmap_read_unlock(current->mm);
	return file;
}

/*
 * Unmaps a loan, and returns the view's pin. Mappings that the caller has
 * kept by other means get no more pages.
 */
struct nm_message *nm_view_revoke(u64 port, unsigned long address)
{
	struct file *file = find(port, address);
	struct nm_message *message = NULL;
	struct view *view;

	if (IS_ERR(file))
		return ERR_CAST(file);
	view = file->private_data;
	mutex_lock(&view->lock);
	swap(message, view->message);
	mutex_unlock(&view->lock);
	if (message)
		vm_munmap(address, view->length);
	fput(file);
	return message ?: ERR_PTR(-EINVAL);
}

int nm_view_unmap(u64 port, unsigned long address)
{
	struct file *file = find(port, address);
	int error;

	if (IS_ERR(file))
		return PTR_ERR(file);
	error = vm_munmap(address, ((struct view *)file->private_data)->length);
	fput(file);
	return error;
}

/* Unmaps all that the caller has of a port. */
void nm_views_unmap(u64 port)
{
	unsigned long start, end = 0;
	struct vm_area_struct *vma;

	while (!mmap_read_lock_killable(current->mm)) {
		while ((vma = find_vma(current->mm, end)) &&
		       !view_of(vma, port))
			end = vma->vm_end;
		start = vma ? vma->vm_start : 0;
		end = vma ? vma->vm_end : 0;
		mmap_read_unlock(current->mm);
		if (!vma)
			return;
		vm_munmap(start, end - start);
	}
}
