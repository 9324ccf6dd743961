// SPDX-License-Identifier: GPL-2.0
/*
 * Hashes of names and notices, labels, and digests of pages, as
 * docs/protocol.md gives them. The secret is that of topic_key_file=, or else
 * the server's key. Without one they only detect damage. The store's integrity
 * records would not do here, because their key is known only to this machine.
 */
#include <asm/archrandom.h>
#include <crypto/algapi.h>
#include <crypto/hash.h>
#include <crypto/sha2.h>
#include <linux/random.h>
#include <linux/siphash.h>
#include <linux/timex.h>
#include <linux/xxhash.h>

#include <netmalloc_ioctl.h>

#include "internal.h"
#include "params.h"
#include "store/store.h"

#define MAX_OWNER_STEP 4096

static struct keys {
	siphash_key_t names[2], notices[2];
	u8 pages[SHA256_DIGEST_SIZE];
} keys;
static struct nm_cipher *cipher;

/* Our messages lie one after another among an owner's pages. */
static DEFINE_SPINLOCK(labels_lock);
static u32 owner, labels_generation;
static u64 next_address;
static atomic_t restores;

static int count_restore(struct notifier_block *block, unsigned long unused,
			 void *nothing)
{
	atomic_inc(&restores);
	return NOTIFY_DONE;
}

static struct notifier_block restore_notifier = { .notifier_call =
							  count_restore };

static int derive(const char *parameter, const char *path, struct keys *out)
{
	struct crypto_shash *hmac = NULL;
	int error = nm_load_key(&hmac, parameter, path);

#define DERIVE(key) \
	crypto_shash_tfm_digest(hmac, #key, strlen(#key), (u8 *)out->key)
	error = error ?: DERIVE(names) ?: DERIVE(notices) ?: DERIVE(pages);
	crypto_free_shash(hmac);
	return error;
}

static int check_that_the_server_lacks_it(void)
{
	struct keys servers;
	int error;

	if (!nm_params.key_file)
		return 0;
	error = derive("key_file", nm_params.key_file, &servers);
	if (!error && !crypto_memneq(&servers, &keys, sizeof(keys))) {
		pr_err("topic_key_file must hold another key than key_file, which the server has\n");
		error = -EINVAL;
	}
	memzero_explicit(&servers, sizeof(servers));
	return error;
}

int nm_secret_init(void)
{
	int error;

	owner = get_random_u32() >> 1 | 1;
	next_address = (get_random_u64() >> 1) & PAGE_MASK;
	if (nm_params.topic_key_file)
		error = derive("topic_key_file", nm_params.topic_key_file, &keys) ?:
				check_that_the_server_lacks_it();
	else if (nm_params.key_file && nm_params.encrypt && nm_relay_exists())
		error = derive("key_file", nm_params.key_file, &keys);
	else
		return 0;
	error = error ?:
			nm_cipher_new(&cipher, keys.pages,
				      "leave out topic_key_file=");
	if (error)
		nm_secret_exit();
	else
		register_random_vmfork_notifier(&restore_notifier);
	return error;
}

void nm_secret_exit(void)
{
	if (cipher)
		unregister_random_vmfork_notifier(&restore_notifier);
	nm_cipher_free(cipher);
	memzero_explicit(&keys, sizeof(keys));
}

/* Returns false if topics will stay on this machine, whatever server comes. */
bool nm_may_relay(void)
{
	return nm_params.topics == NM_TOPICS_ON && nm_relay_exists() &&
	       (cipher || !nm_params.encrypt);
}

/* Returns why topics stay on this machine for now, or NULL. */
const char *nm_why_confined(void)
{
	if (nm_params.topics == NM_TOPICS_LOCAL)
		return "the module has topics=local";
	if (nm_params.topics == NM_TOPICS_OFF)
		return "the module has topics=off";
	if (nm_relay_exists() && !nm_may_relay())
		return "there is no key to encrypt them with: give key_file= or topic_key_file=";
	return nm_relay_why_unusable();
}

static struct nm_wire_hash hash(const siphash_key_t key[2], const void *data,
				size_t size)
{
	return (struct nm_wire_hash){ {
		cpu_to_le64(siphash(data, size, &key[0])),
		cpu_to_le64(siphash(data, size, &key[1])),
	} };
}

static u32 user_mask(void)
{
	const u64 nothing = 0;

	return siphash(&nothing, 0, &keys.names[0]);
}

/* Whatever names they choose, two users' topics differ. */
struct nm_wire_hash nm_hash_name(kuid_t user, const char *name)
{
	u32 uid = from_kuid(&init_user_ns, user);
	struct {
		__le32 user;
		char name[NETMALLOC_TOPIC_NAME_MAX + 1];
	} __aligned(8) both = { cpu_to_le32(uid) };
	size_t size = sizeof(both.user) +
		      strscpy(both.name, name, sizeof(both.name));
	struct nm_wire_hash topic = hash(keys.names, &both, size);

	uid ^= user_mask();
	topic.words[0] &= cpu_to_le64(GENMASK_ULL(63, 32));
	topic.words[0] |= cpu_to_le64(uid);
	return topic;
}

kuid_t nm_user_of_hash(const struct nm_wire_hash *topic)
{
	return make_kuid(&init_user_ns,
			 (u32)le64_to_cpu(topic->words[0]) ^ user_mask());
}

struct nm_wire_hash nm_hash_notice(const struct nm_wire_notice *notice)
{
	return hash(keys.notices, notice,
		    offsetof(struct nm_wire_notice, hash));
}

/*
 * A page's owner and address are its nonce. Two machines that are restored from
 * one snapshot would count on from the same address, so a label may be used
 * only if this number was the same before and after the server accepted it. It
 * changes when the relay connects anew, as each of those machines has to, and
 * when the hypervisor reports a restore.
 */
u32 nm_label_generation(void)
{
	return cipher ? nm_relay_connections() + atomic_read(&restores) : 0;
}

/*
 * The kernel's random numbers may be in the snapshot too, so we add what cannot
 * be. The owner rises, since the server keeps notices in that order.
 */
static void change_owner(void)
{
	unsigned long noise[] = { 0, get_random_u64(), random_get_entropy(),
				  nm_relay_challenge() };
	struct nm_wire_hash fresh;

	if (!arch_get_random_longs(noise, 1))
		noise[0] = ktime_get_real_ns();
	fresh = hash(keys.notices, noise, sizeof(noise));
	owner = owner + 1 + le64_to_cpu(fresh.words[0]) % MAX_OWNER_STEP ?: 1;
	next_address = (le64_to_cpu(fresh.words[1]) >> 1) & PAGE_MASK;
}

/* Gives so many pages a place in the store. Returns the label's generation. */
u32 nm_label_new(struct nm_wire_label *label, const struct nm_wire_hash *topic,
		 u32 pages)
{
	u32 generation;

	spin_lock(&labels_lock);
	generation = nm_label_generation();
	if (generation != labels_generation)
		change_owner();
	labels_generation = generation;
	*label = (struct nm_wire_label){ *topic, cpu_to_le32(owner),
					 cpu_to_le32(pages),
					 cpu_to_le64(next_address) };
	next_address += PFN_PHYS(pages ?: 1);
	spin_unlock(&labels_lock);
	return generation;
}

static struct nm_page_digest *digest_of(struct page *digests, u32 index)
{
	return (struct nm_page_digest *)page_address(digests) +
	       index % NM_DIGESTS;
}

static __le64 checksum(const struct nm_wire_label *label, u32 index,
		       struct page *page)
{
	u64 seed = nm_page_address(label, index) + le32_to_cpu(label->owner);

	return cpu_to_le64(xxh64(page_address(page), PAGE_SIZE, seed));
}

static int run_cipher(const struct nm_wire_label *label, u32 index,
		      struct page *from, struct page *to,
		      struct nm_page_digest *digest)
{
	return nm_cipher_run(cipher, from, to, nm_page_address(label, index),
			     le32_to_cpu(label->owner), (u8 *)digest);
}

/*
 * Adds the page's digest to @digests. Returns a reference to the page to store,
 * which may be an encrypted copy, or NULL.
 */
struct page *nm_page_protect(const struct nm_wire_label *label, u32 index,
			     struct page *page, struct page *digests)
{
	struct nm_page_digest *digest = digest_of(digests, index);
	struct page *encrypted;

	if (!cipher) {
		digest->words[0] = checksum(label, index, page);
		get_page(page);
		return page;
	}
	encrypted = alloc_page(GFP_KERNEL | __GFP_NOWARN);
	if (encrypted && run_cipher(label, index, page, encrypted, digest)) {
		put_page(encrypted);
		return NULL;
	}
	return encrypted;
}

/*
 * Decrypts a page in place. Returns -EBADMSG if it is not the message's page.
 */
int nm_page_verify(const struct nm_wire_label *label, u32 index,
		   struct page *page, struct page *digests)
{
	struct nm_page_digest digest = *digest_of(digests, index);

	if (cipher)
		return run_cipher(label, index, page, page, &digest);
	return digest.words[0] == checksum(label, index, page) ? 0 : -EBADMSG;
}
