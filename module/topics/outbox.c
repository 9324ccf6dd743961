// SPDX-License-Identifier: GPL-2.0
/*
 * Messages on their way to other machines.
 *
 * A worker for each topic asks the server whether another machine subscribes.
 * If one does, the worker stores the oldest message's pages and posts a notice
 * of it. If none does, that answer also stands for every message that was
 * published before the worker asked. After each message the topic goes to the
 * back of its user's work queue.
 */
#include <linux/memcontrol.h>
#include <linux/random.h>

#include <netmalloc_ioctl.h>

#include "internal.h"

/* Beyond the subscribers' depth, messages wait only within these bounds. */
#define SLACK_PAGES (SZ_64M / PAGE_SIZE)
#define SLACK_TIME HZ
/* Until the depth is known, they may take one such part of the memory. */
#define FIRST_SLACK_DIVISOR 8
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

static atomic_t busy; /* outboxes that have messages to send */
static DECLARE_WAIT_QUEUE_HEAD(idle);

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

static void drop_oldest(struct nm_outbox *outbox)
{
	struct nm_message *message = oldest(outbox);

	list_del(&message->unsent);
	outbox->count--;
	outbox->pages -= message->count;
	nm_message_put(message);
}

/*
 * A slow link or an outage must not take the publisher's memory. Age counts
 * only when the server has just answered, since the depth may have grown.
 */
static void trim(struct nm_outbox *outbox, bool just_answered)
{
	while (outbox->count - outbox->sending > max(outbox->depth, 1U) &&
	       (outbox->pages > outbox->slack ||
		(just_answered &&
		 time_after(jiffies,
			    oldest(outbox)->published_at + SLACK_TIME))))
		drop_oldest(outbox);
}

/* Returns the greatest depth among other machines' subscribers, or an error. */
static int ask(const struct nm_wire_label *label)
{
	struct page *reply = alloc_page(GFP_KERNEL | __GFP_ZERO | __GFP_NOFAIL);
	u64 *depth = page_address(reply);
	int result;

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

static int withdraw(const struct nm_wire_label *label)
{
	return nm_relay_call(NM_WIRE_LET_GO, label, sizeof(*label), NULL);
}

/* One attempt to send a message. */
struct offer {
	struct nm_wire_label label;
	u32 generation; /* the label's */
	u32 epoch; /* the relay's, when the server answered */
};

/* Offers so many pages under a label that is safe to use. Returns as ask(). */
static int make_offer(struct nm_topic *topic, u32 pages, struct offer *offer)
{
	struct nm_outbox *outbox = &topic->outbox;
	int depth;

	for (;;) {
		offer->generation = nm_label_new(&offer->label, &topic->hash,
						 pages);
		depth = ask(&offer->label);
		if (depth <= 0 || offer->generation == nm_label_generation())
			break;
		withdraw(&offer->label);
	}
	offer->epoch = nm_relay_epoch();
	if (depth < 0)
		return depth;
	mutex_lock(&topic->lock);
	outbox->depth = depth;
	outbox->slack = SLACK_PAGES;
	trim(outbox, true);
	mutex_unlock(&topic->lock);
	return depth;
}

/* Unless it was @stored, the notice tells subscribers that they missed it. */
static int post(struct nm_outbox *outbox, struct nm_message *message,
		const struct nm_wire_label *label, bool stored)
{
	struct nm_wire_notice notice = {
		.label = *label,
		.size = cpu_to_le64(message->size),
		.stream = cpu_to_le64(outbox->stream),
		.sequence = cpu_to_le64(message->sequence),
		.skipped = cpu_to_le32(
			min_t(u64, message->sequence - outbox->next, U32_MAX)),
		.flags = cpu_to_le32(stored ? 0 : NM_WIRE_NOT_STORED),
	};

	notice.hash = nm_hash_notice(&notice);
	return nm_relay_call(NM_WIRE_POST, &notice, sizeof(notice), NULL);
}

/*
 * Returns 1 if a notice was posted, 0 if no other machine subscribes, -EAGAIN
 * if the server has lost the message meanwhile, or another error.
 */
static int try_to_send(struct nm_topic *topic, struct nm_message *message)
{
	struct offer offer;
	int error, depth;
	bool refused;

	depth = make_offer(topic, nm_stored_pages(message->count), &offer);
	refused = depth == -ENOSPC;
	if (refused) {
		pr_warn_ratelimited(
			"user %u has used up their share of the store: other machines miss a message\n",
			from_kuid(&init_user_ns, topic->user->uid));
		depth = make_offer(topic, 0, &offer);
	}
	if (depth <= 0)
		return depth;
	error = refused ? -EDQUOT : upload(&offer.label, message);
	if (error == -ENOSPC)
		pr_warn_ratelimited(
			"the store is full: other machines miss a message\n");
	if (offer.epoch != nm_relay_epoch())
		return withdraw(&offer.label) ?: -EAGAIN;
	error = post(&topic->outbox, message, &offer.label, !error);
	if (error || offer.epoch == nm_relay_epoch())
		return error ?: 1;
	/* It may have arrived, and under a new owner it would arrive twice. */
	return offer.generation == nm_label_generation() ? -EAGAIN : -ESTALE;
}

/* Returns a pin of the oldest message that may still be wanted, or NULL. */
static struct nm_message *begin_sending(struct nm_outbox *outbox)
{
	struct nm_message *message;

	while ((message = oldest(outbox)) && message->sequence < outbox->next)
		drop_oldest(outbox);
	if (message) {
		nm_message_pin(message);
		outbox->sending = true;
		outbox->count++;
		drop_oldest(outbox);
	}
	return message;
}

static void send_later(struct nm_topic *topic)
{
	nm_topic_queue_work(topic, topic->user->relay_wq, &topic->outbox.work);
}

static void send_one(struct work_struct *work)
{
	struct nm_topic *topic = container_of(work, struct nm_topic,
					      outbox.work);
	struct nm_outbox *outbox = &topic->outbox;
	struct nm_message *message;
	int result = -EAGAIN;
	u64 published;

	mutex_lock(&topic->lock);
	message = begin_sending(outbox);
	published = topic->published;
	mutex_unlock(&topic->lock);

	while (message && result == -EAGAIN)
		result = try_to_send(topic, message);
	if (result >= 0)
		outbox->next = result ? message->sequence + 1 : published;
	nm_message_unpin(message);

	mutex_lock(&topic->lock);
	outbox->count -= outbox->sending;
	outbox->sending = false;
	outbox->active = outbox->count;
	if (outbox->active)
		send_later(topic);
	else if (atomic_dec_and_test(&busy))
		wake_up(&idle);
	mutex_unlock(&topic->lock);
	nm_topic_put(topic);
}

void nm_outbox_init(struct nm_topic *topic)
{
	INIT_WORK(&topic->outbox.work, send_one);
	INIT_LIST_HEAD(&topic->outbox.messages);
	topic->outbox.stream = get_random_u64();
	topic->outbox.slack = ULONG_MAX;
}

/* The topic is locked. Messages will be charged to the caller's cgroup. */
void nm_outbox_add_publisher(struct nm_topic *topic)
{
	struct mem_cgroup *each, *own = get_mem_cgroup_from_mm(current->mm);
	unsigned long memory = totalram_pages();

	for (each = own; each; each = parent_mem_cgroup(each))
		memory = min3(memory, READ_ONCE(each->memory.max),
			      READ_ONCE(each->memory.high));
	mem_cgroup_put(own);
	topic->outbox.slack = clamp(memory / FIRST_SLACK_DIVISOR, SLACK_PAGES,
				    topic->outbox.slack);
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
	outbox->count++;
	if (!outbox->active) {
		outbox->active = true;
		atomic_inc(&busy);
		send_later(topic);
	}
	trim(outbox, false);
}

/* The topic is locked. Other machines miss the messages up to this one. */
void nm_outbox_drop(struct nm_topic *topic, u64 serial)
{
	struct nm_outbox *outbox = &topic->outbox;

	while (oldest(outbox) && oldest(outbox)->serial <= serial)
		drop_oldest(outbox);
}
