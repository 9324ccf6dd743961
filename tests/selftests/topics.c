// SPDX-License-Identifier: MIT
/* Topics on one machine. */
#include <fcntl.h>
#include <sys/resource.h>

#include "selftest.h"
#include "topic.h"
#include "uring.h"

#define NAME "camera/left"
#define NOBODY 65534

static struct netmalloc_topic *advertise(void)
{
	struct netmalloc_topic *topic = netmalloc_topic_advertise(NAME);

	must(topic);
	return topic;
}

static struct netmalloc_topic *subscribe(unsigned int depth)
{
	struct netmalloc_topic *topic = netmalloc_topic_subscribe(NAME, depth);

	must(topic);
	return topic;
}

static uint64_t frame_of(const void *address)
{
	int file = open("/proc/self/pagemap", O_RDONLY);
	uint64_t entry;

	must(pread(file, &entry, 8, (off_t)((uintptr_t)address / PAGE * 8)) ==
	     8);
	close(file);
	return entry & ((1ULL << 55) - 1);
}

TEST(a_subscriber_gets_what_comes_after_it_and_keeps_the_newest)
{
	struct netmalloc_topic *early = subscribe(10), *one = advertise();
	struct netmalloc_topic *two = advertise(), *late;
	struct netmalloc_topic *other = netmalloc_topic_subscribe(NAME "/", 1);

	ASSERT_FALSE(is_readable(early, 0));
	publish_filled(one, 8, 1);
	late = subscribe(3);
	for (int seed = 2; seed <= 6; seed++)
		publish_filled(seed % 2 ? one : two, seed * 1000UL, seed);
	ASSERT_TRUE(is_readable(early, 0));
	for (int seed = 1; seed <= 6; seed++)
		ASSERT_EQ(seed, next_seed(early));
	for (int seed = 4; seed <= 6; seed++)
		ASSERT_EQ(seed, next_seed(late));
	ASSERT_FAILS(netmalloc_topic_take(late, NULL), NULL, EAGAIN);
	ASSERT_FALSE(is_readable(late, 0) || is_readable(other, 0));
	ASSERT_EQ(0, netmalloc_topic_missed(early));
	ASSERT_EQ(2, netmalloc_topic_missed(late));
}

TEST(sizes_are_exact_and_nothing_old_lies_beyond_them)
{
	struct netmalloc_topic *in = subscribe(1), *out = advertise();
	const size_t sizes[] = { 3 * MIB + 5, PAGE, 1, 0 };
	const char *message;
	size_t size;

	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		char *loan = borrow_filled(out, 4 * MIB, 1);

		/* Its pages are lent again at once. */
		ASSERT_EQ(0, netmalloc_topic_release(out, loan));
		loan = netmalloc_topic_borrow(out, sizes[i]);
		ASSERT_EQ(0, netmalloc_topic_publish(out, memset(loan, 7,
								 sizes[i])));
		message = netmalloc_topic_take(in, &size);
		ASSERT_EQ(sizes[i], size);
		ASSERT_TRUE(!size ||
			    (message[0] == 7 && message[size - 1] == 7));
		for (; size % PAGE || !size; size++)
			ASSERT_EQ(0, message[size]);
		ASSERT_EQ(0, netmalloc_topic_release(in, message));
	}
}

static bool maps_the_frame(struct netmalloc_topic *in, uint64_t frame)
{
	const char *message = is_readable(in, 60000) ?
				      netmalloc_topic_take(in, NULL) :
				      NULL;

	return message && seed_in(message, 4 * MIB) == 1 &&
	       frame_of(message + 3 * MIB) == frame;
}

TEST(all_map_the_pages_that_the_publisher_filled)
{
	struct netmalloc_topic *a = subscribe(1), *b = subscribe(1),
			       *out = advertise();
	char *loan = borrow_filled(out, 4 * MIB, 1);
	uint64_t frame = frame_of(loan + 3 * MIB);

	ASSERT_NE(0U, frame);
	ASSERT_EQ(0, netmalloc_topic_publish(out, loan));
	ASSERT_EQ(0, outcome(in_child(maps_the_frame(a, frame))));
	ASSERT_TRUE(maps_the_frame(b, frame));
	ASSERT_EQ(1024, machine_counter("topic_pages"));
}

TEST(a_taken_message_cannot_be_written)
{
	struct netmalloc_topic *in = subscribe(1);
	int memory = open("/proc/self/mem", O_RDWR);
	char *message;

	publish_filled(advertise(), PAGE, 1);
	message = (char *)netmalloc_topic_take(in, NULL);
	ASSERT_EQ(-SIGSEGV, outcome(in_child(++*(volatile char *)message)));
	ASSERT_FAILS(mprotect(message, PAGE, PROT_READ | PROT_WRITE), -1,
		     EACCES);
	ASSERT_FAILS(pwrite(memory, "x", 1, (off_t)message), -1, EIO);
	ASSERT_FAILS(read(open("/dev/zero", O_RDONLY), message, 8), -1, EFAULT);
	ASSERT_EQ(0, madvise(message, PAGE, MADV_DONTNEED));
	ASSERT_EQ(1U, seed_in(message, PAGE));
}

static bool scribbles_when_told(char *loan, int gate)
{
	char byte;

	return read(gate, &byte, 1) == 1 && memset(loan, 0, 8 * PAGE);
}

TEST(a_publisher_keeps_no_way_to_change_a_message)
{
	struct netmalloc_topic *in = subscribe(3), *out = advertise();
	char *loan = borrow_filled(out, 8 * PAGE, 1), *moved;
	struct io_uring ring;
	int gate[2], error;
	pid_t child;

	must(!pipe(gate));
	child = in_child(scribbles_when_told(loan, gate[0]));
	ASSERT_EQ(0, netmalloc_topic_publish(out, loan));
	ASSERT_FALSE(is_mapped(loan));
	must(write(gate[1], "", 1) == 1);
	ASSERT_EQ(0, outcome(child));

	loan = borrow_filled(out, 8 * PAGE, 2);
	moved = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	ASSERT_EQ(moved, mremap(loan + PAGE, PAGE, PAGE,
				MREMAP_MAYMOVE | MREMAP_FIXED, moved));
	ASSERT_EQ(0, netmalloc_topic_publish(out, loan));
	memset(moved, 0, PAGE);
	ASSERT_EQ(0, madvise(moved, PAGE, MADV_DONTNEED));
	ASSERT_EQ(-SIGBUS, outcome(in_child(++*(volatile char *)moved)));

	ASSERT_EQ(1, next_seed(in));
	ASSERT_EQ(2, next_seed(in));

	loan = borrow_filled(out, 8 * PAGE, 3);
	ASSERT_EQ(0, io_uring_queue_init(1, &ring, 0));
	error = io_uring_register_buffers(&ring,
					  &(struct iovec){ loan, 8 * PAGE }, 1);
	ASSERT_EQ(registers_only_ordinary_memory() ? -EOPNOTSUPP : 0, error);
	if (error)
		return;
	ASSERT_EQ(0, netmalloc_topic_publish(out, loan));
	ASSERT_EQ(8 * PAGE, read_fixed(&ring, loan, 8 * PAGE, 4));
	ASSERT_EQ(3, next_seed(in));
}

TEST(a_page_that_is_still_in_a_pipe_is_not_lent_again)
{
	struct netmalloc_topic *in = subscribe(1), *out = advertise();
	struct iovec message = { .iov_len = PAGE };
	char copy[PAGE];
	int ends[2];

	must(!pipe(ends));
	publish_filled(out, PAGE, 1);
	message.iov_base = (void *)netmalloc_topic_take(in, NULL);
	ASSERT_EQ(PAGE, vmsplice(ends[1], &message, 1, 0));
	ASSERT_EQ(0, netmalloc_topic_release(in, message.iov_base));
	usleep(100000); /* for the server to say that nobody else wants it */
	borrow_filled(out, PAGE, 2);
	ASSERT_EQ(PAGE, read(ends[0], copy, PAGE));
	ASSERT_EQ(1U, seed_in(copy, PAGE));
}

static bool publishes_and_is_killed(void)
{
	struct netmalloc_topic *out = advertise();

	publish_filled(out, MIB, 1);
	borrow_filled(out, MIB, 2);
	return raise(SIGKILL);
}

TEST(a_message_lives_until_its_last_reference_goes)
{
	struct netmalloc_topic *in = subscribe(1), *idle = subscribe(1), *out;
	const void *message;

	ASSERT_EQ(-SIGKILL, outcome(in_child(publishes_and_is_killed())));
	message = netmalloc_topic_take(in, NULL);
	ASSERT_EQ(0, netmalloc_topic_close(idle));
	ASSERT_EQ(0, outcome(in_child(!netmalloc_topic_close(in) &&
				      !is_mapped(message))));
	ASSERT_EQ(256, machine_counter("topic_pages"));
	ASSERT_EQ(1U, seed_in(message, MIB));
	ASSERT_EQ(0, netmalloc_topic_release(in, message));
	ASSERT_FALSE(is_mapped(message));
	ASSERT_TRUE(eventually(!machine_counter("topic_pages")));

	/* The spare pages of a publisher that stays go too. */
	out = advertise();
	ASSERT_EQ(0, netmalloc_topic_release(out, borrow_filled(out, MIB, 3)));
	ASSERT_EQ(-1, next_seed(in));
	ASSERT_TRUE(eventually(!machine_counter("topic_pages")));
}

TEST(a_take_that_fails_loses_nothing)
{
	struct netmalloc_topic *in = subscribe(2), *out = advertise();
	struct rlimit none = { 0, RLIM_INFINITY },
		      all = { RLIM_INFINITY, RLIM_INFINITY };
	bool failed;

	publish_filled(out, PAGE, 1);
	publish_filled(out, PAGE, 2);
	must(!setrlimit(RLIMIT_AS, &none));
	failed = !netmalloc_topic_take(in, NULL) && errno == ENOMEM;
	must(!setrlimit(RLIMIT_AS, &all));
	ASSERT_TRUE(failed);
	ASSERT_EQ(1, next_seed(in));
	ASSERT_EQ(2, next_seed(in));
}

static bool is_alone_as_another_user(void)
{
	struct netmalloc_topic *in;
	char text[1024] = "";

	must(!setuid(NOBODY));
	must(read(open("/proc/netmalloc/topics", O_RDONLY), text,
		  sizeof(text) - 1) >= 0);
	in = subscribe(1);
	publish_filled(advertise(), PAGE, 2);
	return !strstr(text, NAME) && next_seed(in) == 2;
}

TEST(a_topic_is_one_user_s)
{
	struct netmalloc_topic *in = subscribe(2);

	ASSERT_EQ(0, outcome(in_child(is_alone_as_another_user())));
	ASSERT_EQ(-1, next_seed(in));
}

TEST(bad_calls_are_refused)
{
	struct netmalloc_topic *in = subscribe(NETMALLOC_TOPIC_DEPTH_MAX);
	struct netmalloc_topic *out = advertise(), *other = advertise();
	char *loan = borrow_filled(out, 2 * PAGE, 1), name[1000] = "";
	const void *message;

	ASSERT_NE(NULL, netmalloc_topic_advertise(
				memset(name, 'x', NETMALLOC_TOPIC_NAME_MAX)));
	ASSERT_FAILS(netmalloc_topic_advertise(memset(name, 'x', 256)), NULL,
		     ENAMETOOLONG);
	ASSERT_FAILS(netmalloc_topic_advertise(""), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_topic_advertise(NULL), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_topic_advertise("two\nlines"), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_topic_subscribe(NAME, 0), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_topic_subscribe(NAME,
					       NETMALLOC_TOPIC_DEPTH_MAX + 1),
		     NULL, EINVAL);
	ASSERT_FAILS(netmalloc_topic_borrow(out, NETMALLOC_MESSAGE_MAX + 1),
		     NULL, EMSGSIZE);
	ASSERT_FAILS(netmalloc_topic_borrow(out, NETMALLOC_MESSAGE_MAX), NULL,
		     ENOMEM);
	ASSERT_FAILS(netmalloc_topic_borrow(in, 1), NULL, EBADF);
	ASSERT_FAILS(netmalloc_topic_take(out, NULL), NULL, EBADF);
	ASSERT_FAILS(netmalloc_topic_missed(out), -1, EBADF);
	ASSERT_FAILS(netmalloc_topic_close(NULL), -1, EINVAL);
	ASSERT_FAILS(netmalloc_topic_publish(other, loan), -1, EINVAL);
	ASSERT_FAILS(netmalloc_topic_publish(out, loan + PAGE), -1, EINVAL);
	ASSERT_FAILS(netmalloc_topic_publish(out, name), -1, EINVAL);
	ASSERT_FAILS(netmalloc_topic_release(out, NULL), -1, EINVAL);
	ASSERT_EQ(0, netmalloc_topic_publish(out, loan));
	ASSERT_FAILS(netmalloc_topic_publish(out, loan), -1, EINVAL);
	message = netmalloc_topic_take(in, NULL);
	ASSERT_FAILS(netmalloc_topic_publish(out, (void *)message), -1, EINVAL);
	ASSERT_FAILS(netmalloc_topic_publish(in, (void *)message), -1, EBADF);
	ASSERT_EQ(0, netmalloc_topic_release(in, message));
	ASSERT_FAILS(netmalloc_topic_release(in, message), -1, EINVAL);
}

TEST(a_user_has_a_limited_number_of_topics)
{
	struct rlimit files = { 5000, 5000 };
	char name[16];

	must(!setrlimit(RLIMIT_NOFILE, &files) && !setuid(NOBODY - 1));
	for (int i = 0; i < NETMALLOC_TOPICS_MAX; i++) {
		snprintf(name, sizeof(name), "%d", i);
		ASSERT_NE(NULL, netmalloc_topic_advertise(name));
	}
	ASSERT_FAILS(netmalloc_topic_advertise(NAME), NULL, ENOSPC);
	ASSERT_NE(NULL, netmalloc_topic_advertise("7"));
}

#define PUBLISHERS 3
#define EACH 200
static struct netmalloc_topic *subscribers[PUBLISHERS];

/* Half publish, and the others check each publisher's order and the total. */
static void *publish_or_take(void *number)
{
	long who = (long)number, seed, last[PUBLISHERS] = { 0 }, got = 0;
	struct netmalloc_topic *topic = who < PUBLISHERS ?
						advertise() :
						subscribers[who - PUBLISHERS];

	for (long n = 1; who < PUBLISHERS && n <= EACH; n++)
		publish_filled(topic, 8 + n % 5 * PAGE, n * PUBLISHERS + who);
	while (who >= PUBLISHERS &&
	       got + netmalloc_topic_missed(topic) < (long)PUBLISHERS * EACH) {
		seed = is_readable(topic, 60000) ? next_seed(topic) : 0;
		if (seed <= last[seed % PUBLISHERS])
			return "wrong, or out of order";
		last[seed % PUBLISHERS] = seed;
		got++;
	}
	return (void *)(long)netmalloc_topic_close(topic);
}

TEST(many_publish_and_take_at_once)
{
	subscribe(1); /* and never takes */
	for (int i = 0; i < PUBLISHERS; i++)
		subscribers[i] = subscribe(1 << 4 * i);
	ASSERT_EQ(0, run_threads(2L * PUBLISHERS, publish_or_take));
}

TEST_HARNESS_MAIN
