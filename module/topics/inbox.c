// SPDX-License-Identifier: GPL-2.0
/*
 * The machine subscribes to a topic once, for all its subscribers. One worker
 * polls for the notices of all topics, as long as any has a subscriber. It
 * hands each to a worker of the topic's user, so that it never waits for a
 * user.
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

struct arrival {
	struct llist_node link;
	struct nm_wire_notice notice;
	u32 epoch; /* the relay's, when the notice came */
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

/*
 * A new source is taken to have begun with what was skipped before @notice,
 * unless it carries on a stream that we know under another owner.
 */
static u64 first_sequence(struct nm_inbox *inbox,
			  const struct nm_wire_notice *notice)
{
	u64 first = le64_to_cpu(notice->sequence) -
		    le32_to_cpu(notice->skipped);
	struct source *source;

	list_for_each_entry(source, &inbox->sources, link)
		if (source->stream == notice->stream)
			return min(first, source->next);
	return first;
}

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
	source->next = first_sequence(inbox, notice);
	list_add(&source->link, &inbox->sources);
	inbox->source_count++;
	return source;
}

/*
 * Whatever the server sends, no source's message comes twice or after a later
 * one. Returns how many were missed before this one, -EALREADY if the notice is
 * a repeat, or another error if its message is not wanted.
 */
static s64 accept(struct nm_topic *topic, const struct nm_wire_notice *notice)
{
	u64 missed, sequence = le64_to_cpu(notice->sequence);
	struct source *source;

	if (!topic->inbox.subscribed)
		return -ENOENT;
	source = source_of(&topic->inbox, notice);
	if (le64_to_cpu(notice->label.address) <= source->address)
		return -EALREADY;
	source->address = le64_to_cpu(notice->label.address);
	if (source->stream != notice->stream)
		source->next = 0;
	source->stream = notice->stream;
	if (sequence < source->next)
		return -ESTALE;
	missed = sequence - source->next;
	source->next = sequence + 1;
	return min_t(u64, missed, S64_MAX);
}

static void receive(struct nm_topic *topic, const struct arrival *arrival)
{
	bool lost = le32_to_cpu(arrival->notice.flags) & NM_WIRE_NOT_STORED;
	struct nm_message *message;
	s64 missed;

	mutex_lock(&topic->lock);
	missed = accept(topic, &arrival->notice);
	mutex_unlock(&topic->lock);
	/* A repeat shares the server's hold with the first. */
	if (missed == -EALREADY)
		return;
	message = nm_remote_new(&arrival->notice, arrival->epoch);
	if (missed >= 0) {
		/* We charge it now, since a fault could not refuse. */
		lost = lost ||
		       !nm_reclaim_and_charge(topic->user, message->count);
		if (!lost)
			message->user = nm_user_get(topic->user);
		mutex_lock(&topic->lock);
		nm_topic_deliver(topic, lost ? NULL : message, missed + lost);
		topic->received += !lost;
		mutex_unlock(&topic->lock);
	}
	nm_message_put(message);
}

static void receive_all(struct work_struct *work)
{
	struct nm_topic *topic = container_of(work, struct nm_topic,
					      inbox.receive_work);
	struct llist_node *newest = llist_del_all(&topic->inbox.arrivals);
	struct arrival *arrival, *next;

	llist_for_each_entry_safe(arrival, next, llist_reverse_order(newest),
				  link) {
		receive(topic, arrival);
		kfree(arrival);
		cond_resched();
	}
	nm_topic_put(topic);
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

static void hand_over(const struct nm_wire_notice *notice)
{
	struct nm_topic *topic = is_authentic(notice) ?
					 nm_topic_hashed(&notice->label.topic) :
					 NULL;
	struct arrival *arrival;

	if (!topic) {
		nm_message_put(nm_remote_new(notice, 0));
		return;
	}
	arrival = kmalloc(sizeof(*arrival), GFP_KERNEL | __GFP_NOFAIL);
	arrival->notice = *notice;
	arrival->epoch = nm_relay_epoch();
	llist_add(&arrival->link, &topic->inbox.arrivals);
	nm_topic_queue_work(topic, topic->user->local_wq,
			    &topic->inbox.receive_work);
	nm_topic_put(topic);
}

static void subscribe_later(struct nm_topic *topic)
{
	nm_topic_queue_work(topic, topic->user->relay_wq,
			    &topic->inbox.subscribe_work);
}

static void resubscribe(void)
{
	struct nm_topic *topic = NULL;
	struct nm_user *user = NULL;

	while ((user = nm_user_next(user)))
		while ((topic = nm_topic_next(user, topic)))
			if (READ_ONCE(topic->inbox.subscribed))
				subscribe_later(topic);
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
		resubscribe();
	}
	for (n = 0; n < size / sizeof(*notices); n++) {
		labels[n] = notices[n].label;
		hand_over(&notices[n]);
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
					      inbox.subscribe_work);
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
	queue_work(nm_topic_shared_wq, &poll_work);
	nm_topic_put(topic);
}

void nm_inbox_init(struct nm_topic *topic)
{
	INIT_WORK(&topic->inbox.subscribe_work, send_subscription);
	INIT_WORK(&topic->inbox.receive_work, receive_all);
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
	WRITE_ONCE(inbox->subscribed, now);
	if (!now)
		forget_sources(inbox, 0);
	subscribe_later(topic);
	return ++inbox->changes;
}

/* Unless there is an outage, the server knows of the subscriber on return. */
void nm_inbox_add(struct nm_topic *topic, struct nm_backlog *backlog)
{
	unsigned long change;

	mutex_lock(&topic->lock);
	list_add_tail(&backlog->link, &topic->backlogs);
	topic->subscribers++;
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
	topic->subscribers--;
	changed(topic);
	mutex_unlock(&topic->lock);
}
