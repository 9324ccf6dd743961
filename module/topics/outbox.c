// SPDX-License-Identifier: GPL-2.0
/*
 * Messages on their way to other machines.
 *
 * A worker for each topic asks the server whether another machine subscribes.
 * If one does, the worker stores the oldest message's pages and posts a notice
 * of it. If none does, that answer also stands for every message that was
 * published before the worker asked.
 */
#include <linux/random.h>

#include <netmalloc_ioctl.h>

#include "internal.h"

/* Beyond the subscribers' depth, messages wait only within these bounds. */
#define SLACK_PAGES (SZ_64M / PAGE_SIZE)
#define SLACK_TIME HZ
/* Unloading waits for the messages, until they have not moved for so long. */
#define DRAIN_TIMEOUT (5 * HZ)
/* A message is stored a group at a time: a page of digests, and its pages. */
#define GROUP (NM_DIGESTS + 1)

struct part {
	struct storage_request request;
	struct completion answered;
	int error;
};

struct group {
	const struct nm_wire_label *label;
	u32 count;
	unsigned long addresses[GROUP];
	struct page *pages[GROUP]; /* references */
	struct part parts[DIV_ROUND_UP(GROUP, STORAGE_MAX_PAGES)];
};

/* This rises whenever pages have been stored. */
static atomic_t upload_progress;

static void add(struct group *group, u32 index, struct page *page)
{
	group->addresses[group->count] = nm_page_address(group->label, index);
	group->pages[group->count++] = page;
}

static int protect_pages(struct group *group, struct nm_message *message,
			 u32 first)
{
	struct page *page, *digests = alloc_page(GFP_KERNEL | __GFP_ZERO);
	u32 n;

	if (!digests)
		return -ENOMEM;
	add(group, message->count + first / NM_DIGESTS, digests);
	for (n = first; n < min(first + NM_DIGESTS, message->count); n++) {
		page = nm_page_protect(group->label, n, message->pages[n],
				       digests);
		if (!page)
			return -ENOMEM;
		add(group, n, page);
		cond_resched();
	}
	return 0;
}

static void answered(struct storage_request *request, int error)
{
	struct part *part = container_of(request, struct part, request);

	part->error = error;
	complete(&part->answered);
}

static int store_group(struct group *group)
{
	struct part *part = group->parts;
	int error = 0;
	u32 n;

	for (n = 0; n < group->count; n += STORAGE_MAX_PAGES, part++) {
		part->request = (struct storage_request){
			.op = STORAGE_SAVE,
			.pid = le32_to_cpu(group->label->owner),
			.count = min_t(u32, group->count - n,
				       STORAGE_MAX_PAGES),
			.addresses = group->addresses + n,
			.pages = group->pages + n,
			.done = answered,
		};
		init_completion(&part->answered);
		nm_relay_submit(&part->request);
	}
	while (part-- > group->parts) {
		wait_for_completion_state(&part->answered, TASK_IDLE);
		error = error ?: part->error;
	}
	if (!error)
		atomic_inc(&upload_progress);
	return error;
}

/*
 * Stores a message's pages. It waits through any outage, so a worker calls it.
 */
static int upload(const struct nm_wire_label *label, struct nm_message *message)
{
	struct group *group = kzalloc(sizeof(*group), GFP_KERNEL);
	int error = group ? 0 : -ENOMEM;
	u32 first;

	for (first = 0; first < message->count && !error; first += NM_DIGESTS) {
		group->label = label;
		error = protect_pages(group, message, first) ?:
							       store_group(group);
		while (error == -ETIMEDOUT)
			error = nm_relay_pause() ?: store_group(group);
		while (group->count)
			put_page(group->pages[--group->count]);
	}
	kfree(group);
	return error;
}

/* Our messages lie one after another among this owner's pages. */
static __le32 owner;
static atomic64_t next_address;

static atomic_t busy; /* outboxes that have messages to send */
static DECLARE_WAIT_QUEUE_HEAD(idle);

void nm_outboxes_init(void)
{
	owner = cpu_to_le32(get_random_u32() | 1);
	atomic64_set(&next_address, (get_random_u64() >> 1) & PAGE_MASK);
}

void nm_outboxes_drain(void)
{
	int before;

	do {
		before = atomic_read(&upload_progress);
		if (wait_event_timeout(idle, !atomic_read(&busy),
				       DRAIN_TIMEOUT))
			return;
	} while (before != atomic_read(&upload_progress));
	pr_warn("the server does not answer, so some messages were never sent\n");
}

static struct nm_message *oldest(struct nm_outbox *outbox)
{
	return list_first_entry_or_null(&outbox->messages, struct nm_message,
					unsent);
}

/* Takes the oldest message out, and returns the outbox's reference to it. */
static struct nm_message *pop(struct nm_outbox *outbox)
{
	struct nm_message *message = oldest(outbox);

	if (message) {
		list_del(&message->unsent);
		outbox->count--;
		outbox->pages -= message->count;
	}
	return message;
}

/* A slow link or an outage must not take the publisher's memory. */
static void trim(struct nm_outbox *outbox)
{
	while (outbox->count > max(outbox->depth, 1U) &&
	       (outbox->pages > SLACK_PAGES ||
		time_after(jiffies, oldest(outbox)->published_at + SLACK_TIME)))
		nm_message_put(pop(outbox));
}

/*
 * Gives the message a label, and offers it to the server. Returns the greatest
 * depth among other machines' subscribers, 0 if there are none, or an error.
 */
static int offer(struct nm_topic *topic, struct nm_message *message,
		 struct nm_wire_label *label)
{
	struct page *reply = alloc_page(GFP_KERNEL | __GFP_ZERO | __GFP_NOFAIL);
	u32 pages = nm_stored_pages(message->count);
	u64 *depth = page_address(reply);
	int result;

	*label = (struct nm_wire_label){
		topic->hash, owner, cpu_to_le32(pages),
		cpu_to_le64(atomic64_fetch_add(PFN_PHYS(pages), &next_address))
	};
	do {
		result = nm_relay_call(NM_WIRE_OFFER, label, sizeof(*label),
				       reply);
	} while (result >= 0 && !*depth && nm_relay_is_settling() &&
		 !nm_relay_pause());
	if (result >= 0)
		result = min_t(u64, *depth, NETMALLOC_TOPIC_DEPTH_MAX);
	put_page(reply);
	return result;
}

/*
 * Stores the message and posts its notice. If its pages cannot be stored, the
 * notice tells subscribers that they missed it.
 */
static int post(struct nm_outbox *outbox, struct nm_message *message,
		const struct nm_wire_label *label)
{
	int error = upload(label, message);
	struct nm_wire_notice notice = {
		.label = *label,
		.size = cpu_to_le64(message->size),
		.stream = cpu_to_le64(outbox->stream),
		.sequence = cpu_to_le64(message->sequence),
		.skipped = cpu_to_le32(
			min_t(u64, message->sequence - outbox->next, U32_MAX)),
		.flags = cpu_to_le32(error ? NM_WIRE_NOT_STORED : 0),
	};

	if (error == -ENOSPC)
		pr_warn_ratelimited(
			"the store is full: other machines miss a message\n");
	notice.hash = nm_hash_notice(&notice);
	return nm_relay_call(NM_WIRE_POST, &notice, sizeof(notice), NULL);
}

/* @published messages had been published before this was called. */
static void send(struct nm_topic *topic, struct nm_message *message,
		 u64 published)
{
	struct nm_outbox *outbox = &topic->outbox;
	struct nm_wire_label label;
	int depth, error;
	u32 epoch;

	do {
		depth = offer(topic, message, &label);
		epoch = nm_relay_epoch();
		if (depth == -ENOSPC)
			pr_warn_ratelimited(
				"the server has too many messages: other machines miss one\n");
		if (depth < 0)
			return;
		WRITE_ONCE(outbox->depth, depth);
		error = depth ? post(outbox, message, &label) : 0;
	} while (!error && epoch != nm_relay_epoch());
	if (!error)
		outbox->next = depth ? message->sequence + 1 : published;
}

static struct nm_message *next_to_send(struct nm_topic *topic, u64 *published)
{
	struct nm_outbox *outbox = &topic->outbox;
	struct nm_message *message;

	mutex_lock(&topic->lock);
	trim(outbox);
	while ((message = pop(outbox)) && message->sequence < outbox->next)
		nm_message_put(message);
	outbox->sending = message;
	*published = topic->published;
	mutex_unlock(&topic->lock);
	return message;
}

static void send_all(struct work_struct *work)
{
	struct nm_topic *topic = container_of(work, struct nm_topic,
					      outbox.work);
	struct nm_message *message;
	u64 published;

	while ((message = next_to_send(topic, &published))) {
		send(topic, message, published);
		nm_message_put(message);
	}
	nm_topic_put(topic);
	if (atomic_dec_and_test(&busy))
		wake_up(&idle);
}

void nm_outbox_init(struct nm_topic *topic)
{
	INIT_WORK(&topic->outbox.work, send_all);
	INIT_LIST_HEAD(&topic->outbox.messages);
	topic->outbox.stream = get_random_u64();
}

/* The topic is locked, and the message has its sequence number. */
void nm_outbox_add(struct nm_topic *topic, struct nm_message *message)
{
	struct nm_outbox *outbox = &topic->outbox;

	lockdep_assert_held(&topic->lock);
	if (nm_why_confined())
		return;
	message->published_at = jiffies;
	list_add_tail(&nm_message_get(message)->unsent, &outbox->messages);
	outbox->pages += message->count;
	if (!outbox->count++ && !outbox->sending) {
		atomic_inc(&busy);
		nm_topic_queue_work(topic, &outbox->work);
	}
	trim(outbox);
}
