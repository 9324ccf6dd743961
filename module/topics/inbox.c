// SPDX-License-Identifier: GPL-2.0
/*
 * The machine subscribes to a topic once, for all its subscribers. One worker
 * polls for the notices of all topics, as long as any has a subscriber.
 */
#include <crypto/algapi.h>

#include <netmalloc_ioctl.h>

#include "counters/counters.h"
#include "internal.h"

/* How long a new subscriber waits for the server to hear of it. */
#define SUBSCRIBE_TIMEOUT (10 * HZ)
#define MAX_SOURCES 4096

/* A source is another machine that publishes to the topic. */
struct source {
	struct list_head link;
	__le32 owner;
	__le64 stream;
	u64 address; /* of its last message */
	u64 next; /* the sequence number after that one's */
};

static void poll_notices(struct work_struct *work);

static DECLARE_WORK(poll_work, poll_notices);
static DECLARE_WAIT_QUEUE_HEAD(subscribe_wait);
static atomic_t subscribed; /* the number of topics that have subscribers */
static bool must_resubscribe; /* The server may lack a subscription. */

static void forget_sources(struct nm_inbox *inbox, unsigned int keep)
{
	struct source *source;

	for (; inbox->source_count > keep; inbox->source_count--) {
		source = list_last_entry(&inbox->sources, struct source, link);
		list_del(&source->link);
		kfree(source);
	}
}

/* A new source is taken to have begun with what was skipped before @notice. */
static struct source *source_of(struct nm_inbox *inbox,
				const struct nm_wire_notice *notice)
{
	struct source *source;

	list_for_each_entry(source, &inbox->sources, link) {
		if (source->owner == notice->label.owner) {
			list_move(&source->link, &inbox->sources);
			return source;
		}
	}
	forget_sources(inbox, MAX_SOURCES - 1);
	source = kzalloc(sizeof(*source), GFP_KERNEL | __GFP_NOFAIL);
	source->owner = notice->label.owner;
	source->stream = notice->stream;
	source->next = le64_to_cpu(notice->sequence) -
		       le32_to_cpu(notice->skipped);
	list_add(&source->link, &inbox->sources);
	inbox->source_count++;
	return source;
}

/* Whatever the server sends, no message comes twice or after a later one. */
static void accept(struct nm_topic *topic, const struct nm_wire_notice *notice)
{
	bool lost = le32_to_cpu(notice->flags) & NM_WIRE_NOT_STORED;
	struct source *source = source_of(&topic->inbox, notice);
	u64 sequence = le64_to_cpu(notice->sequence);
	struct nm_message *message;

	/*
	 * This repeats a notice, and shares the server's hold with the first.
	 */
	if (le64_to_cpu(notice->label.address) <= source->address)
		return;
	source->address = le64_to_cpu(notice->label.address);
	if (source->stream != notice->stream)
		source->next = 0;
	source->stream = notice->stream;
	message = nm_remote_new(notice);
	if (sequence >= source->next) {
		nm_topic_deliver(topic, lost ? NULL : message,
				 sequence - source->next + lost);
		source->next = sequence + 1;
		topic->received += !lost;
	}
	nm_message_put(message);
}

static bool is_authentic(const struct nm_wire_notice *notice)
{
	struct nm_wire_hash hash = nm_hash_notice(notice);

	if (!crypto_memneq(&hash, &notice->hash, sizeof(hash)) &&
	    le64_to_cpu(notice->size) <= NETMALLOC_MESSAGE_MAX)
		return true;
	nm_count_machine(NM_errors_checksum, 1);
	return false;
}

static void receive(const struct nm_wire_notice *notice)
{
	struct nm_topic *topic = is_authentic(notice) ?
					 nm_topic_hashed(&notice->label.topic) :
					 NULL;
	bool wanted = false;

	if (topic) {
		mutex_lock(&topic->lock);
		wanted = topic->inbox.subscribed;
		if (wanted)
			accept(topic, notice);
		mutex_unlock(&topic->lock);
		nm_topic_put(topic);
	}
	if (!wanted)
		nm_message_put(nm_remote_new(notice));
}

static void resubscribe(struct nm_topic *topic, void *unused)
{
	if (topic->inbox.subscribed)
		nm_topic_queue_work(topic, &topic->inbox.work);
}

/* Returns how many notices came. The next poll acknowledges them. */
static int poll_once(struct page *reply, int acknowledged)
{
	static struct nm_wire_label labels[NM_WIRE_LABELS];
	const struct nm_wire_notice *notices = page_address(reply);
	static u32 epoch;
	int n, size;

	size = nm_relay_call(NM_WIRE_POLL, labels,
			     acknowledged * sizeof(*labels), reply);
	if (size < 0)
		return size;
	if (xchg(&must_resubscribe, false) || epoch != nm_relay_epoch()) {
		epoch = nm_relay_epoch();
		nm_topics_for_each(resubscribe, NULL);
	}
	for (n = 0; n < size / sizeof(*notices); n++) {
		labels[n] = notices[n].label;
		receive(&notices[n]);
	}
	return n;
}

static void poll_notices(struct work_struct *work)
{
	struct page *reply = alloc_page(GFP_KERNEL | __GFP_NOFAIL);
	int count = 0;

	do {
		count = poll_once(reply, max(count, 0));
		if (count < 0 && nm_relay_pause() == -ESHUTDOWN)
			break;
	} while (count > 0 || atomic_read(&subscribed));
	put_page(reply);
}

/* Tells the server how deep the topic's deepest subscriber is now. */
static void send_subscription(struct work_struct *work)
{
	struct nm_topic *topic = container_of(work, struct nm_topic,
					      inbox.work);
	struct nm_wire_subscription subscription = { topic->hash };
	struct nm_backlog *backlog;
	unsigned long changes;
	u32 depth = 0;
	int error;

	mutex_lock(&topic->lock);
	list_for_each_entry(backlog, &topic->backlogs, link)
		depth = max(depth, backlog->depth);
	changes = topic->inbox.changes;
	mutex_unlock(&topic->lock);

	subscription.depth = cpu_to_le64(depth);
	error = nm_relay_call(NM_WIRE_SUBSCRIBE, &subscription,
			      sizeof(subscription), NULL);
	if (error == -ENOSPC)
		pr_warn_ratelimited(
			"the server has no room for a subscription\n");
	if (error)
		WRITE_ONCE(must_resubscribe, true);
	WRITE_ONCE(topic->inbox.acked, changes);
	wake_up_all(&subscribe_wait);
	/* Notices may be waiting even after the last subscriber has left. */
	queue_work(nm_topic_relay_wq, &poll_work);
	nm_topic_put(topic);
}

void nm_inbox_init(struct nm_topic *topic)
{
	INIT_WORK(&topic->inbox.work, send_subscription);
	INIT_LIST_HEAD(&topic->inbox.sources);
}

/*
 * Tells the server that the subscribers changed. Returns the change's number.
 */
static unsigned long changed(struct nm_topic *topic)
{
	struct nm_inbox *inbox = &topic->inbox;
	bool now = !list_empty(&topic->backlogs);

	lockdep_assert_held(&topic->lock);
	if (!nm_may_relay())
		return 0;
	atomic_add(now - inbox->subscribed, &subscribed);
	inbox->subscribed = now;
	if (!now)
		forget_sources(inbox, 0);
	nm_topic_queue_work(topic, &inbox->work);
	return ++inbox->changes;
}

/* Unless there is an outage, the server knows of the subscriber on return. */
void nm_inbox_add(struct nm_topic *topic, struct nm_backlog *backlog)
{
	unsigned long change;

	mutex_lock(&topic->lock);
	list_add_tail(&backlog->link, &topic->backlogs);
	change = changed(topic);
	mutex_unlock(&topic->lock);
	if (nm_relay_is_up())
		wait_event_killable_timeout(subscribe_wait,
					    READ_ONCE(topic->inbox.acked) >=
						    change,
					    SUBSCRIBE_TIMEOUT);
}

void nm_inbox_remove(struct nm_topic *topic, struct nm_backlog *backlog)
{
	mutex_lock(&topic->lock);
	list_del(&backlog->link);
	changed(topic);
	mutex_unlock(&topic->lock);
}
