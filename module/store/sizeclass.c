// SPDX-License-Identifier: GPL-2.0
/*
 * The allocator of a pool's objects.
 *
 * A size class packs objects of one size end to end in a list of pages, so an
 * object may continue on the next page. Freeing an object moves the class's
 * last one into its place. A class therefore has no holes, and wastes less than
 * one page.
 *
 * Sizes are multiples of NM_CLASS_STEP, so the first NM_CLASS_STEP bytes of an
 * object always lie in one page. The caller's lock guards a class.
 */
#include <linux/mm.h>

#include "internal.h"

/* A new object takes the place of a page, so it must not wait for memory. */
#define GFP_OBJECTS (GFP_NOWAIT | __GFP_ACCOUNT | __GFP_NOWARN)

static struct page *last_page(struct nm_size_class *class)
{
	return list_last_entry(&class->pages, struct page, lru);
}

/* Returns the address of one byte of an object. */
static void *seek(void *object, size_t offset)
{
	offset += offset_in_page(object);
	if (offset < PAGE_SIZE)
		return PTR_ALIGN_DOWN(object, PAGE_SIZE) + offset;
	return page_address(list_next_entry(virt_to_page(object), lru)) +
	       offset - PAGE_SIZE;
}

static size_t rest_of_page(const void *address)
{
	return PAGE_SIZE - offset_in_page(address);
}

void nm_object_read(void *object, size_t offset, void *buffer, size_t size)
{
	size_t first = min(size, rest_of_page(seek(object, offset)));

	memcpy(buffer, seek(object, offset), first);
	if (first < size)
		memcpy(buffer + first, seek(object, offset + first),
		       size - first);
}

void nm_object_write(void *object, size_t offset, const void *buffer,
		     size_t size)
{
	size_t first = min(size, rest_of_page(seek(object, offset)));

	memcpy(seek(object, offset), buffer, first);
	if (first < size)
		memcpy(seek(object, offset + first), buffer + first,
		       size - first);
}

void nm_object_copy(void *to, void *from, size_t size)
{
	size_t first = min(size, rest_of_page(from));

	nm_object_write(to, 0, from, first);
	if (first < size)
		nm_object_write(to, first, seek(from, first), size - first);
}

/* Returns the class's last object, which has @size bytes like the others. */
void *nm_class_last(struct nm_size_class *class, size_t size)
{
	size_t start = class->bytes - size;
	struct page *page = last_page(class);

	if (PFN_DOWN(start) != PFN_DOWN(class->bytes - 1))
		page = list_prev_entry(page, lru);
	return page_address(page) + offset_in_page(start);
}

static void free_pages_at_end(struct nm_size_class *class, unsigned long count)
{
	struct page *page;

	while (count--) {
		page = last_page(class);
		list_del(&page->lru);
		__free_page(page);
	}
}

/* Adds an object at the end of the class. Returns NULL if memory is short. */
void *nm_class_push(struct nm_size_class *class, size_t size)
{
	unsigned long got,
		wanted = PFN_UP(class->bytes + size) - PFN_UP(class->bytes);
	struct page *page;

	for (got = 0; got < wanted; got++) {
		page = alloc_page(GFP_OBJECTS);
		if (!page) {
			free_pages_at_end(class, got);
			return NULL;
		}
		list_add_tail(&page->lru, &class->pages);
	}
	class->bytes += size;
	return nm_class_last(class, size);
}

/* Frees the class's last object. */
void nm_class_pop(struct nm_size_class *class, size_t size)
{
	free_pages_at_end(class,
			  PFN_UP(class->bytes) - PFN_UP(class->bytes - size));
	class->bytes -= size;
}
