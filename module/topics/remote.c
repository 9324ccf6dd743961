// SPDX-License-Identifier: GPL-2.0
/*
 * A message of another machine, whose pages are in the store. All subscribers
 * on this machine share it, so each page is fetched once. Freeing the message
 * tells the server that this machine has let go of it.
 */
#include <linux/sched/signal.h>

#include "counters/counters.h"
#include "internal.h"
#include "store/store.h"

/* A fetch also brings the page of its digests, unless that is here already. */
#define FETCH_PAGES (STORAGE_MAX_PAGES - 1)
#define FIRST_READAHEAD 8
#define MAX_READAHEAD 512

struct remote {
	struct nm_message message; /* Its digests follow its pages. */
	struct nm_wire_label label;
	u32 epoch; /* the relay's epoch when the notice came */
	struct llist_node ended;
	wait_queue_head_t fetch_wait;
	struct mutex lock; /* guards the rest, and changes to the pages */
	unsigned long *fetching; /* a bit for each page */
	u32 fetched;
};

struct fetch {
	struct storage_request request;
	struct work_struct complete_work;
	struct kref refs;
	struct remote *remote;
	u32 first, count;
	int error; /* the error of its first page */
	bool done;
	unsigned long addresses[STORAGE_MAX_PAGES];
	struct page *pages[STORAGE_MAX_PAGES]; /* The digests come last. */
};

static void let_go(struct work_struct *work);

static LLIST_HEAD(ended);
static DECLARE_WORK(let_go_work, let_go);

static struct remote *as_remote(struct nm_message *message)
{
	return container_of(message, struct remote, message);
}

static void let_go(struct work_struct *work)
{
	static struct nm_wire_label labels[NM_WIRE_LABELS];
	struct remote *remote, *next;
	unsigned int count = 0;

	llist_for_each_entry_safe(remote, next, llist_del_all(&ended), ended) {
		labels[count++] = remote->label;
		if (count == NM_WIRE_LABELS || !remote->ended.next) {
			nm_relay_call(NM_WIRE_LET_GO, labels,
				      count * sizeof(*labels), NULL);
			count = 0;
		}
		kfree(remote);
	}
}

static void free_remote(struct nm_message *message)
{
	struct remote *remote = as_remote(message);
	u32 n;

	for (n = 0; message->pages && n < nm_stored_pages(message->count);
	     n++) {
		if (message->pages[n])
			put_page(message->pages[n]);
		cond_resched();
	}
	nm_count_machine(NM_topic_pages, -(long)remote->fetched);
	if (message->user)
		nm_user_uncharge(message->user, message->count);
	kvfree(message->pages);
	llist_add(&remote->ended, &ended);
	queue_work(nm_topic_shared_wq, &let_go_work);
}

/* This allocation must not fail, or the message would stay in the store. */
struct nm_message *nm_remote_new(const struct nm_wire_notice *notice, u32 epoch)
{
	struct remote *remote = kzalloc(sizeof(*remote),
					GFP_KERNEL | __GFP_NOFAIL);

	kref_init(&remote->message.refs);
	remote->message.free = free_remote;
	remote->message.size = le64_to_cpu(notice->size);
	remote->message.count = nm_message_pages(remote->message.size);
	INIT_LIST_HEAD(&remote->message.queued);
	remote->label = notice->label;
	remote->epoch = epoch;
	init_waitqueue_head(&remote->fetch_wait);
	mutex_init(&remote->lock);
	return &remote->message;
}

/*
 * Makes the message ready to be mapped, and charges that to the first
 * subscriber that takes it. Returns -ESTALE if the store has lost pages of it
 * that we do not have.
 */
int nm_remote_prepare(struct nm_message *message)
{
	u32 stored = nm_stored_pages(message->count);
	struct remote *remote = as_remote(message);
	int error = 0;

	mutex_lock(&remote->lock);
	if (!message->pages)
		message->pages =
			kvcalloc(stored + BITS_TO_LONGS(message->count),
				 sizeof(long),
				 GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (message->pages)
		remote->fetching = (void *)(message->pages + stored);
	else
		error = -ENOMEM;
	if (remote->epoch != nm_relay_epoch() &&
	    remote->fetched < message->count)
		error = -ESTALE;
	mutex_unlock(&remote->lock);
	return error;
}

static u32 digests_index(struct fetch *fetch)
{
	return fetch->remote->message.count + fetch->first / NM_DIGESTS;
}

static void free_fetch(struct kref *refs)
{
	struct fetch *fetch = container_of(refs, struct fetch, refs);
	u32 n;

	for (n = 0; n <= fetch->count; n++)
		if (fetch->pages[n])
			put_page(fetch->pages[n]);
	nm_message_put(&fetch->remote->message);
	kfree(fetch);
}

/* Returns a bit for each page that is the message's. */
static unsigned long check(struct fetch *fetch)
{
	unsigned long good = 0;
	int error, first = 0;
	u32 n;

	for (n = 0; n < fetch->count && !fetch->error; n++) {
		error = nm_page_verify(&fetch->remote->label, fetch->first + n,
				       fetch->pages[n],
				       fetch->pages[fetch->count]);
		__assign_bit(n, &good, !error);
		first = n ? first : error;
	}
	fetch->error = fetch->error ?: first;
	if (fetch->error && fetch->error != -ENOMEM)
		nm_store_failed(&fetch->request, fetch->error);
	return good;
}

static void complete_fetch(struct work_struct *work)
{
	struct fetch *fetch = container_of(work, struct fetch, complete_work);
	struct remote *remote = fetch->remote;
	struct page **pages = remote->message.pages;
	struct page **digests = &pages[digests_index(fetch)];
	unsigned long n, good = check(fetch);

	mutex_lock(&remote->lock);
	for_each_set_bit(n, &good, fetch->count) {
		/* Pairs with the load in view.c, which has no lock of ours. */
		smp_store_release(&pages[fetch->first + n], fetch->pages[n]);
		fetch->pages[n] = NULL;
	}
	/* If a page looks wrong, the digests may be what is damaged. */
	if (hweight_long(good) == fetch->count) {
		swap(*digests, fetch->pages[fetch->count]);
	} else if (*digests) {
		put_page(*digests);
		*digests = NULL;
	}
	bitmap_clear(remote->fetching, fetch->first, fetch->count);
	remote->fetched += hweight_long(good);
	nm_count_machine(NM_topic_pages, hweight_long(good));
	/* Pairs with the load in is_over(). */
	smp_store_release(&fetch->done, true);
	mutex_unlock(&remote->lock);
	wake_up_all(&remote->fetch_wait);
	kref_put(&fetch->refs, free_fetch);
}

static void answered(struct storage_request *request, int error)
{
	struct fetch *fetch = container_of(request, struct fetch, request);

	fetch->error = error;
	queue_work(fetch->remote->message.user->local_wq,
		   &fetch->complete_work);
}

/* Claims consecutive pages that nobody fetches, within one page of digests. */
static void claim(struct fetch *fetch, u32 most)
{
	struct remote *remote = fetch->remote;
	struct page **pages = remote->message.pages, *digests;
	u32 n = fetch->first,
	    end = min3(n + min_t(u32, most, FETCH_PAGES),
		       round_up(n + 1, NM_DIGESTS), remote->message.count);

	mutex_lock(&remote->lock);
	while (n < end && !pages[n] && !test_bit(n, remote->fetching))
		__set_bit(n++, remote->fetching);
	fetch->count = n - fetch->first;
	digests = pages[digests_index(fetch)];
	if (digests)
		get_page(digests);
	fetch->pages[fetch->count] = digests;
	mutex_unlock(&remote->lock);
}

static void send(struct fetch *fetch, gfp_t flags)
{
	const struct nm_wire_label *label = &fetch->remote->label;
	u32 n, count = fetch->count + !fetch->pages[fetch->count];

	fetch->request =
		(struct storage_request){ .op = STORAGE_LOAD,
					  .pid = le32_to_cpu(label->owner),
					  .count = count,
					  .addresses = fetch->addresses,
					  .pages = fetch->pages,
					  .done = answered };
	kref_get(&fetch->refs);
	for (n = 0; n < count; n++) {
		fetch->addresses[n] =
			nm_page_address(label, n < fetch->count ?
						       fetch->first + n :
						       digests_index(fetch));
		fetch->pages[n] = alloc_page(flags);
		if (!fetch->pages[n]) {
			answered(&fetch->request, -ENOMEM);
			return;
		}
	}
	nm_relay_submit(&fetch->request);
}

/* Returns a reference. The fetch is empty if @first is here or on its way. */
static struct fetch *start(struct remote *remote, u32 first, u32 most)
{
	struct fetch *fetch = kzalloc(sizeof(*fetch),
				      GFP_KERNEL_ACCOUNT | __GFP_NOWARN);

	if (!fetch)
		return NULL;
	kref_init(&fetch->refs);
	INIT_WORK(&fetch->complete_work, complete_fetch);
	fetch->remote = as_remote(nm_message_get(&remote->message));
	fetch->first = first;
	claim(fetch, most);
	/* Nobody is to be killed for pages that may never be read. */
	if (fetch->count)
		send(fetch, NM_GFP_MESSAGE | (most > 1 ? __GFP_NORETRY : 0));
	return fetch;
}

/* We fetch as many pages as were just read, so at most half are wasted. */
static u32 readahead_size(struct nm_message *message, u32 index)
{
	u32 run = 0;

	while (run < min_t(u32, index, MAX_READAHEAD) &&
	       READ_ONCE(message->pages[index - run - 1]))
		run++;
	return index ? max(run, 1U) : FIRST_READAHEAD;
}

static void read_ahead(struct remote *remote, u32 next, u32 end)
{
	struct fetch *fetch;
	u32 count = 1;

	for (; count && next < min(end, remote->message.count); next += count) {
		fetch = start(remote, next, end - next);
		if (!fetch)
			return;
		count = fetch->count;
		kref_put(&fetch->refs, free_fetch);
	}
}

static bool is_over(struct fetch *fetch)
{
	if (!fetch->count)
		return !test_bit(fetch->first, fetch->remote->fetching);
	/* Pairs with the store in complete_fetch(). */
	return smp_load_acquire(&fetch->done);
}

static int wait_for(struct fetch *fetch, u64 since_ns, bool interruptible)
{
	wait_queue_head_t *queue = &fetch->remote->fetch_wait;
	long left = 0;

	while (!left)
		left = nm_wait_check(since_ns) ?:
			       interruptible ?
			       wait_event_interruptible_timeout(*queue,
								is_over(fetch),
								NM_WAIT_STEP) :
			       wait_event_killable_timeout(*queue,
							   is_over(fetch),
							   NM_WAIT_STEP);
	return min(left, 0L);
}

/* Fetches a page or waits for it. Only our own fetch can give us an error. */
static int attempt(struct remote *remote, u32 index, u32 most, u64 since_ns,
		   bool interruptible)
{
	struct fetch *fetch = start(remote, index, most);
	int error;

	if (!fetch)
		return -ENOMEM;
	if (fetch->count)
		read_ahead(remote, index + fetch->count, index + most);
	error = wait_for(fetch, since_ns, interruptible) ?: fetch->error;
	kref_put(&fetch->refs, free_fetch);
	return error;
}

/* Returns 0 once the page is here, -ERESTARTSYS, or why it cannot be had. */
int nm_remote_wait(struct nm_message *message, u32 index, bool interruptible)
{
	u32 failures = 0, most = readahead_size(message, index);
	u64 since_ns = ktime_get_ns();
	int error;

	for (; !READ_ONCE(message->pages[index]); most = 1) {
		error = attempt(as_remote(message), index, most, since_ns,
				interruptible);
		if (error == -ERESTARTSYS || error == -EINTR ||
		    error == -ETIMEDOUT ||
		    (error && ++failures == NM_MAX_ATTEMPTS))
			return error;
	}
	return 0;
}
