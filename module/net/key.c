// SPDX-License-Identifier: GPL-2.0
/* Files that hold secrets. */
#include <crypto/hash.h>
#include <linux/file.h>
#include <linux/fs.h>

#include "net.h"

#define MIN_KEY 16
#define MAX_KEY 4096

/* Not kernel_read_file(): it has no purpose for us to name, and LSMs warn. */
static ssize_t read_key(const char *path, u8 *key, umode_t *mode)
{
	struct file *file = filp_open(path, O_RDONLY | O_NONBLOCK, 0);
	ssize_t size = -EINVAL;
	loff_t position = 0;

	if (IS_ERR(file))
		return PTR_ERR(file);
	*mode = file_inode(file)->i_mode;
	if (S_ISREG(*mode) && file->f_op->read_iter)
		size = kernel_read(file, key, MAX_KEY + 1, &position);
	fput(file);
	return size;
}

static int set_key(struct crypto_shash **out, const u8 *key, size_t size)
{
	struct crypto_shash *hmac = crypto_alloc_shash("hmac(sha256)", 0, 0);

	if (IS_ERR(hmac))
		return PTR_ERR(hmac);
	*out = hmac;
	return crypto_shash_setkey(hmac, key, size);
}

/* Makes an HMAC-SHA256, which the caller must free even if this fails. */
int nm_load_key(struct crypto_shash **hmac, const char *parameter,
		const char *path)
{
	u8 *key = kmalloc(MAX_KEY + 1, GFP_KERNEL);
	umode_t mode = 0;
	ssize_t size = key ? read_key(path, key, &mode) : -ENOMEM, used = size;
	const char *wrong = "HMAC-SHA256 is not available";
	int error = size < 0 ? size : -EINVAL;

	while (used > 0 && (key[used - 1] == '\n' || key[used - 1] == '\r'))
		used--;
	if (size < 0)
		wrong = "cannot read the file";
	else if (size > MAX_KEY)
		wrong = "a key has at most " __stringify(MAX_KEY) " bytes";
	else if (used < MIN_KEY)
		wrong = "a key has at least " __stringify(MIN_KEY) " bytes";
	else if (mode & 0006)
		wrong = "every user can read or change it: run 'chmod 600' on it, and make a new key if others may have seen it";
	else
		error = set_key(hmac, key, used);
	kfree_sensitive(key);
	if (error)
		pr_err("%s=%*pE: %s (%pe)\n", parameter, (int)strlen(path),
		       path, wrong, ERR_PTR(error));
	return error;
}
