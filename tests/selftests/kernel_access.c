// SPDX-License-Identifier: MIT
/* The kernel's own use of far memory. Pages start out in the store. */
#include <fcntl.h>
#include <linux/futex.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "far.h"
#include "selftest.h"
#include "uring.h"

#define SIZE (256 * PAGE)
#define DISK "/dev/vda"

TEST(read_and_write)
{
	char *from = far_filled(SIZE, 1), *to = far_filled(SIZE, 2);
	int file = memfd_create("file", 0);

	ASSERT_EQ(SIZE, write(file, from, SIZE));
	ASSERT_EQ(SIZE, pread(file, to, SIZE, 0));
	ASSERT_TRUE(keeps(to, SIZE, 1));
}

TEST(send_and_recv)
{
	struct sockaddr_in address = {
		AF_INET, 0, { htonl(INADDR_LOOPBACK) }, { 0 }
	};
	int listener = socket(AF_INET, SOCK_STREAM, 0);
	int client = socket(AF_INET, SOCK_STREAM, 0);
	char *from = far_filled(SIZE, 1), *to = far_filled(SIZE, 2);
	socklen_t length = sizeof(address);
	pid_t child;

	ASSERT_EQ(0, bind(listener, &address, length) || listen(listener, 1));
	ASSERT_EQ(0, getsockname(listener, &address, &length));
	ASSERT_EQ(0, connect(client, &address, length));
	child = in_child(send(client, from, SIZE, 0) == SIZE);
	ASSERT_EQ(SIZE,
		  recv(accept(listener, NULL, NULL), to, SIZE, MSG_WAITALL));
	ASSERT_EQ(0, outcome(child));
	ASSERT_TRUE(keeps(to, SIZE, 1));
}

TEST(o_direct_larger_than_the_window)
{
	char *from = far_filled(SIZE, getpid()), *to = far_filled(SIZE, 2);
	int disk = open(DISK, O_RDWR | O_DIRECT);

	ASSERT_EQ(SIZE, write(disk, from, SIZE));
	ASSERT_EQ(SIZE, pread(disk, to, SIZE, 0));
	ASSERT_TRUE(eventually(stats().resident <= stats().window));
	ASSERT_TRUE(keeps(to, SIZE, getpid()));
}

/* On 6.1, 9p lets its device write to a page and never marks the page dirty. */
TEST(an_unannounced_write_by_a_device_is_kept)
{
	int direct = open("/proc/self/exe", O_RDONLY | O_DIRECT);
	static char expected[2 * PAGE];

	ASSERT_EQ(2 * PAGE,
		  read(open("/proc/self/exe", O_RDONLY), expected, 2 * PAGE));
	for (int seed = 0; seed < 2; seed++) {
		char *to = seed ? far_filled(2 * PAGE, seed) :
				  netmalloc(2 * PAGE);

		ASSERT_TRUE(holds(to, 2 * PAGE, seed));
		ASSERT_EQ(2 * PAGE, pread(direct, to, 2 * PAGE, 0));
		evict(to, 2 * PAGE);
		ASSERT_EQ(0, memcmp(expected, to, 2 * PAGE));
	}
}

TEST(vmsplice_pins_its_pages)
{
	struct iovec vector = { far_filled(8 * PAGE, 1), 8 * PAGE };
	char *to = far_filled(8 * PAGE, 2);
	int ends[2];

	/* Read-ahead would fetch its neighbours too. */
	netmalloc_advise(vector.iov_base, 8 * PAGE, NETMALLOC_RANDOM);
	ASSERT_EQ(0, pipe(ends));
	ASSERT_EQ(8 * PAGE, vmsplice(ends[1], &vector, 1, 0));
	evict(vector.iov_base, 8 * PAGE);
	ASSERT_EQ(8U, stats().stored); /* only the other region's pages */
	/* The pipe has the very pages, so it sees a write after a fork too. */
	ASSERT_EQ(0, outcome(in_child(keeps(vector.iov_base, 8 * PAGE, 1))));
	fill(vector.iov_base, 8 * PAGE, 3);
	ASSERT_EQ(0, netfree(vector.iov_base));
	ASSERT_EQ(8 * PAGE, read(ends[0], to, 8 * PAGE));
	ASSERT_TRUE(keeps(to, 8 * PAGE, 3));
}

TEST(io_uring_registered_buffers)
{
	struct iovec vector = { far_filled(SIZE, 1), SIZE };
	char *memory = vector.iov_base;
	struct io_uring ring;
	int error;

	ASSERT_EQ(0, io_uring_queue_init(4, &ring, 0));
	error = io_uring_register_buffers(&ring, &vector, 1);
	if (registers_only_ordinary_memory()) {
		ASSERT_EQ(-EOPNOTSUPP, error);
		ASSERT_TRUE(keeps(memory, SIZE, 1));
		return;
	}
	ASSERT_EQ(0, error);
	evict(memory, SIZE);
	ASSERT_EQ(256U, stats().resident);
	ASSERT_EQ(SIZE, read_fixed(&ring, memory, SIZE, 2));
	ASSERT_EQ(0, outcome(in_child(keeps(memory, SIZE, 2))));
	/* Nothing marks these pages dirty, yet they must not be lost. */
	ASSERT_EQ(SIZE, read_fixed(&ring, memory, SIZE, 3));
	ASSERT_EQ(0, io_uring_unregister_buffers(&ring));
	ASSERT_TRUE(eventually((evict(memory, SIZE), !stats().resident)));
	ASSERT_TRUE(keeps(memory, SIZE, 3));
}

static int *word;
static int futex_flags;

static long futex(int op, int value)
{
	return syscall(SYS_futex, word, op | futex_flags, value, NULL);
}

static void *wait_on_word(void *unused)
{
	return (void *)futex(FUTEX_WAIT, 5);
}

/* Counts the waiters, by moving them to where they are. */
static long waiters(void)
{
	return syscall(SYS_futex, word, FUTEX_CMP_REQUEUE | futex_flags, 0, 9L,
		       word, 5);
}

TEST(futexes_private_and_shared)
{
	pthread_t thread;
	void *result;

	word = netmalloc(PAGE);
	*word = 5;
	for (int shared = 0; shared <= 1; shared++) {
		futex_flags = shared ? 0 : FUTEX_PRIVATE_FLAG;
		evict(word, PAGE);
		pthread_create(&thread, NULL, wait_on_word, NULL);
		ASSERT_TRUE(eventually(waiters() == 1));
		evict(word, PAGE);
		/* A child's word is its own, so it has nobody to wake. */
		ASSERT_EQ(0, outcome(in_child(futex(FUTEX_WAKE, 1) == 0)));
		ASSERT_EQ(1, futex(FUTEX_WAKE, 1));
		pthread_join(thread, &result);
		ASSERT_EQ(NULL, result);
	}
}

static pthread_mutex_t *mutex;

static void *die_holding(void *unused)
{
	pthread_mutex_lock(mutex);
	evict(mutex, sizeof(*mutex));
	return NULL;
}

TEST(a_robust_mutex_reports_its_dead_owner)
{
	pthread_mutexattr_t robust;

	mutex = netmalloc(sizeof(*mutex));
	pthread_mutexattr_init(&robust);
	pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
	pthread_mutex_init(mutex, &robust);
	run_threads(1, die_holding);
	evict(mutex, sizeof(*mutex));
	ASSERT_EQ(EOWNERDEAD, pthread_mutex_lock(mutex));
}

static char *stack;
static volatile bool stack_held;

static void *use_stack(void *unused)
{
	char frame[20 * PAGE] __attribute__((aligned(8)));

	fill(frame, sizeof(frame), 4);
	evict(stack, SIZE);
	stack_held = frame > stack && frame < stack + SIZE &&
		     keeps(frame, sizeof(frame), 4);
	return NULL;
}

TEST(a_thread_stack)
{
	pthread_attr_t attributes;
	pthread_t thread;

	stack = far_filled(SIZE, 1);
	pthread_attr_init(&attributes);
	pthread_attr_setstack(&attributes, stack, SIZE);
	ASSERT_EQ(0, pthread_create(&thread, &attributes, use_stack, NULL));
	ASSERT_EQ(0, pthread_join(thread, NULL));
	ASSERT_TRUE(stack_held);
}

static void on_signal(int number)
{
	use_stack(NULL);
}

TEST(a_signal_stack)
{
	struct sigaction action = { .sa_handler = on_signal,
				    .sa_flags = SA_ONSTACK };

	stack = far_filled(SIZE, 1);
	ASSERT_EQ(0, sigaltstack(&(stack_t){ stack, 0, SIZE }, NULL));
	ASSERT_EQ(0, sigaction(SIGUSR1, &action, NULL));
	raise(SIGUSR1);
	ASSERT_TRUE(stack_held);
}

static bool swap_by_proc(char *memory)
{
	static char copy[SIZE];
	int file;

	snprintf(copy, SIZE, "/proc/%d/mem", getppid());
	file = open(copy, O_RDWR);
	if (pread(file, copy, SIZE, (off_t)memory) != SIZE ||
	    !holds(copy, SIZE, 1))
		return false;
	fill(copy, SIZE, 2);
	return pwrite(file, copy, SIZE, (off_t)memory) == SIZE;
}

TEST(proc_pid_mem)
{
	char *memory = far_filled(SIZE, 1);

	ASSERT_EQ(0, outcome(in_child(swap_by_proc(memory))));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
}

static bool swap_by_process_vm(char *memory)
{
	struct iovec ours = { far_filled(SIZE, 9), SIZE },
		     theirs = { memory, SIZE };

	if (process_vm_readv(getppid(), &ours, 1, &theirs, 1, 0) != SIZE ||
	    !keeps(ours.iov_base, SIZE, 1))
		return false;
	fill(ours.iov_base, SIZE, 2);
	return process_vm_writev(getppid(), &ours, 1, &theirs, 1, 0) == SIZE;
}

TEST(process_vm_readv_and_writev)
{
	char *memory = far_filled(SIZE, 1);

	ASSERT_EQ(0, outcome(in_child(swap_by_process_vm(memory))));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
}

TEST_HARNESS_MAIN
