// SPDX-License-Identifier: GPL-2.0
/* AES-256-GCM on whole pages, for the store and for topics. */
#include <crypto/aead.h>
#include <crypto/gcm.h>
#include <linux/kmod.h>
#include <linux/mempool.h>
#include <linux/scatterlist.h>

#include "store.h"

struct nm_cipher {
	struct crypto_aead *aead;
	size_t request_size;
	/* A request is held only while the cipher runs, so waiting is safe. */
	mempool_t requests;
};

struct cipher_request {
	u8 iv[GCM_AES_IV_SIZE];
	u8 tag[sizeof_field(struct nm_integrity, tag)];
	struct aead_request request; /* last: the cipher's context follows */
};

static int set_up(struct nm_cipher *cipher, const u8 *key)
{
	struct crypto_aead *aead;

	/* Only udev would load this driver, and at boot we may come first. */
	request_module("aesni-intel");
	/* The mask leaves out offload engines, which outrank the processor. */
	aead = crypto_alloc_aead("gcm(aes)", 0, CRYPTO_ALG_ALLOCATES_MEMORY);
	if (IS_ERR(aead))
		return PTR_ERR(aead);
	cipher->aead = aead;
	cipher->request_size = sizeof(struct cipher_request) +
			       crypto_aead_reqsize(aead);
	return crypto_aead_setkey(aead, key, NM_CIPHER_KEY) ?:
		       mempool_init_kmalloc_pool(&cipher->requests,
						 2 * num_online_cpus(),
						 cipher->request_size);
}

/* If this fails, the log offers @way_out. */
int nm_cipher_new(struct nm_cipher **out, const u8 key[NM_CIPHER_KEY],
		  const char *way_out)
{
	struct nm_cipher *cipher = kzalloc(sizeof(*cipher), GFP_KERNEL);
	int error = cipher ? set_up(cipher, key) : -ENOMEM;

	if (!error) {
		*out = cipher;
		return 0;
	}
	pr_err("the kernel cannot supply the cipher gcm(aes) (%pe): make 'modprobe gcm' work, or %s\n",
	       ERR_PTR(error), way_out);
	nm_cipher_free(cipher);
	/* insmod would take ENOENT for an unknown symbol. */
	return error == -ENOENT ? -EOPNOTSUPP : error;
}

void nm_cipher_free(struct nm_cipher *cipher)
{
	if (!cipher)
		return;
	mempool_exit(&cipher->requests);
	crypto_free_aead(cipher->aead);
	kfree(cipher);
}

const char *nm_cipher_driver(struct nm_cipher *cipher)
{
	return crypto_aead_driver_name(cipher->aead);
}

/*
 * Encrypts a page and writes @tag if @from and @to differ. Otherwise it
 * decrypts in place, and checks @tag.
 */
int nm_cipher_run(struct nm_cipher *cipher, struct page *from, struct page *to,
		  u64 nonce, u32 more_nonce, u8 *tag)
{
	struct cipher_request *op = mempool_alloc(&cipher->requests, GFP_NOIO);
	struct scatterlist plain, encrypted[2];
	DECLARE_CRYPTO_WAIT(wait);
	bool encrypt = from != to;
	int error;

	memcpy(op->iv, &nonce, sizeof(nonce));
	memcpy(op->iv + sizeof(nonce), &more_nonce, sizeof(more_nonce));
	memcpy(op->tag, tag, sizeof(op->tag));
	sg_init_table(&plain, 1);
	sg_set_page(&plain, from, PAGE_SIZE, 0);
	sg_init_table(encrypted, 2);
	sg_set_page(&encrypted[0], to, PAGE_SIZE, 0);
	sg_set_buf(&encrypted[1], op->tag, sizeof(op->tag));

	memset(&op->request, 0, sizeof(op->request));
	aead_request_set_tfm(&op->request, cipher->aead);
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
	memzero_explicit(op, cipher->request_size);
	mempool_free(op, &cipher->requests);
	return error;
}
