// SPDX-License-Identifier: GPL-2.0
/*
 * Checksums and encryption of stored pages. A page's checksum, nonce and tag
 * stay on this machine, in its integrity record. So a stored page is 4,096
 * bytes in every mode, and an old version of a page fails verification just as
 * a damaged one does. The cipher is AES-256-GCM, which topics use too.
 *
 * The nonce includes the checksum, whose seed is secret. So different pages get
 * different nonces even if the counter repeats, as it does when a virtual
 * machine's snapshot is restored twice.
 */
#include <crypto/aead.h>
#include <crypto/gcm.h>
#include <linux/mempool.h>
#include <linux/mm.h>
#include <linux/scatterlist.h>
#include <linux/xxhash.h>

#include "internal.h"

/* One writer has at most so many pages in flight. */
#define BOUNCE_PAGES (9 * STORAGE_MAX_PAGES)

struct cipher_request {
	u8 iv[GCM_AES_IV_SIZE];
	u8 tag[sizeof_field(struct nm_integrity, tag)];
	struct aead_request request; /* last: the cipher's context follows */
};

/*
 * If the kernel lacks the cipher, the log names @parameter as what needed it.
 */
int nm_cipher_new(struct crypto_aead **cipher, const char *parameter,
		  const u8 key[NM_CIPHER_KEY])
{
	struct crypto_aead *aead = crypto_alloc_aead("gcm(aes)", 0, 0);
	int error;

	if (IS_ERR(aead)) {
		pr_err("%s: the kernel cannot supply gcm(aes) (%pe)\n",
		       parameter, aead);
		return PTR_ERR(aead);
	}
	error = crypto_aead_setkey(aead, key, NM_CIPHER_KEY);
	if (error)
		crypto_free_aead(aead);
	else
		*cipher = aead;
	return error;
}

/*
 * Encrypts a page and writes @tag if @from and @to differ. Otherwise it
 * decrypts in place, and checks @tag.
 */
int nm_cipher_run(struct crypto_aead *cipher, struct page *from,
		  struct page *to, u64 nonce, u32 more_nonce, u8 *tag)
{
	struct cipher_request *op =
		kzalloc(sizeof(*op) + crypto_aead_reqsize(cipher),
			GFP_NOIO | __GFP_NOWARN);
	struct scatterlist plain, encrypted[2];
	DECLARE_CRYPTO_WAIT(wait);
	bool encrypt = from != to;
	int error;

	if (!op)
		return -ENOMEM;
	memcpy(op->iv, &nonce, sizeof(nonce));
	memcpy(op->iv + sizeof(nonce), &more_nonce, sizeof(more_nonce));
	memcpy(op->tag, tag, sizeof(op->tag));
	sg_init_table(&plain, 1);
	sg_set_page(&plain, from, PAGE_SIZE, 0);
	sg_init_table(encrypted, 2);
	sg_set_page(&encrypted[0], to, PAGE_SIZE, 0);
	sg_set_buf(&encrypted[1], op->tag, sizeof(op->tag));

	aead_request_set_tfm(&op->request, cipher);
	aead_request_set_callback(&op->request, CRYPTO_TFM_REQ_MAY_BACKLOG,
				  crypto_req_done, &wait);
	aead_request_set_crypt(&op->request, encrypt ? &plain : encrypted,
			       encrypted,
			       PAGE_SIZE + (encrypt ? 0 : sizeof(op->tag)),
			       op->iv);
	error = crypto_wait_req(encrypt ? crypto_aead_encrypt(&op->request) :
					  crypto_aead_decrypt(&op->request),
				&wait);
	memcpy(tag, op->tag, sizeof(op->tag));
	kfree_sensitive(op);
	return error;
}

static u64 seed;
static struct crypto_aead *cipher;
static atomic_t encryptions;
/* Encrypted copies must leave the kernel's reserves to the network driver. */
static mempool_t bounce_pages;

int nm_integrity_init(bool encrypt)
{
	u8 key[NM_CIPHER_KEY];
	int error;

	error = get_random_bytes_wait(&seed, sizeof(seed));
	if (error || !encrypt)
		return error;
	get_random_bytes(key, sizeof(key));
	error = nm_cipher_new(&cipher, "encrypt=1", key) ?:
			mempool_init_page_pool(&bounce_pages, BOUNCE_PAGES, 0);
	memzero_explicit(key, sizeof(key));
	if (error)
		crypto_free_aead(cipher);
	return error;
}

void nm_integrity_exit(void)
{
	mempool_exit(&bounce_pages);
	crypto_free_aead(cipher);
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

/* The page is going into a pool, where it is not encrypted. */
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

/* Puts a page from nm_integrity_generate(). A socket may still have it. */
void nm_integrity_put(struct page *page)
{
	if (cipher && page_count(page) == 1)
		mempool_free(page, &bounce_pages);
	else
		put_page(page);
}

/*
 * Fills in @integrity. Returns a reference to the page to store, which may be
 * an encrypted copy, or NULL. It cannot wait for the mempool, as its caller may
 * be the one who would complete the earlier writes.
 */
struct page *nm_integrity_generate(struct nm_integrity *integrity,
				   struct page *page, pgoff_t index)
{
	struct page *out;

	integrity->sum = checksum(page, index);
	if (!cipher) {
		get_page(page);
		return page;
	}
	out = mempool_alloc(&bounce_pages, GFP_NOWAIT) ?:
		      alloc_page(GFP_NOIO | __GFP_NOWARN);
	integrity->counter = atomic_inc_return(&encryptions);
	if (out && nm_cipher_run(cipher, page, out, integrity->sum,
				 integrity->counter, integrity->tag)) {
		nm_integrity_put(out);
		return NULL;
	}
	return out;
}

/* Decrypts a page in place. Returns -EBADMSG if it is not what we stored. */
int nm_integrity_verify(const struct nm_integrity *integrity, struct page *page,
			pgoff_t index)
{
	u8 tag[sizeof(integrity->tag)];
	int error;

	if (cipher) {
		memcpy(tag, integrity->tag, sizeof(tag));
		error = nm_cipher_run(cipher, page, page, integrity->sum,
				      integrity->counter, tag);
		if (error)
			return error;
	}
	return checksum(page, index) == integrity->sum ? 0 : -EBADMSG;
}
