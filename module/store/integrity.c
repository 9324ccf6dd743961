// SPDX-License-Identifier: GPL-2.0
/*
 * Checksums and encryption of stored pages. A page's checksum, nonce and tag
 * stay on this machine, in its integrity record. So a stored page is 4,096
 * bytes in every mode, and an old version of a page fails verification just as
 * a damaged one does.
 *
 * The nonce includes the checksum, whose seed is secret. So different pages get
 * different nonces even if the counter repeats, as it does when a virtual
 * machine's snapshot is restored twice.
 */
#include <linux/mm.h>
#include <linux/xxhash.h>

#include "internal.h"

static u64 seed;
static struct nm_cipher *cipher;
static atomic_t encryptions;

int nm_integrity_init(bool encrypt)
{
	u8 key[NM_CIPHER_KEY];
	int error;

	error = get_random_bytes_wait(&seed, sizeof(seed));
	if (error || !encrypt)
		return error;
	get_random_bytes(key, sizeof(key));
	error = nm_cipher_new(&cipher, key,
			      "give encrypt=0 to send pages in the clear");
	memzero_explicit(key, sizeof(key));
	if (!error)
		pr_info("pages are encrypted by %s\n", nm_store_cipher());
	return error;
}

void nm_integrity_exit(void)
{
	nm_cipher_free(cipher);
}

/* Returns the name of the driver that encrypts pages, or NULL. */
const char *nm_store_cipher(void)
{
	return cipher ? nm_cipher_driver(cipher) : NULL;
}

size_t nm_integrity_size(void)
{
	return cipher ? sizeof(struct nm_integrity) :
			offsetof(struct nm_integrity, counter);
}

static u64 checksum(struct page *page, pgoff_t index)
{
	return xxh64(page_address(page), PAGE_SIZE, seed + index);
}

/* This is all that a page needs in a pool, or without encryption. */
void nm_slot_set_checksum(struct nm_slot *slot, struct page *page)
{
	slot->integrity.sum = checksum(page, nm_slot_index(slot));
}

/* Does the page have the slot's contents? A @slot of NULL stands for zeros. */
bool nm_slot_matches(struct nm_slot *slot, struct page *page)
{
	const u64 *words = page_address(page);

	if (slot && !slot->filled)
		return checksum(page, nm_slot_index(slot)) ==
		       slot->integrity.sum;
	return words[0] == (slot ? slot->integrity.sum : 0) &&
	       nm_is_same_filled(words);
}

/* Encrypts a page into @out. The slot has the page's checksum already. */
int nm_slot_encrypt(struct nm_slot *slot, struct page *page, struct page *out)
{
	struct nm_integrity *integrity = &slot->integrity;

	integrity->counter = atomic_inc_return(&encryptions);
	return nm_cipher_run(cipher, page, out, integrity->sum,
			     integrity->counter, integrity->tag);
}

/* Decrypts a page in place. Returns -EBADMSG if it is not what we stored. */
int nm_slot_verify(struct nm_slot *slot, struct page *page)
{
	const struct nm_integrity *integrity = &slot->integrity;
	u8 tag[sizeof(integrity->tag)];

	if (!cipher)
		return nm_slot_matches(slot, page) ? 0 : -EBADMSG;
	/* The tag proves more than the checksum would. */
	memcpy(tag, integrity->tag, sizeof(tag));
	return nm_cipher_run(cipher, page, page, integrity->sum,
			     integrity->counter, tag);
}
