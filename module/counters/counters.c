// SPDX-License-Identifier: GPL-2.0
/* Counters for each process and for the machine, and their text form. */
#include <linux/percpu.h>

#include "counters.h"

#define CREATE_TRACE_POINTS
#include "trace.h"

#define NAME(name) #name,
static const char *const names[] = { NM_PROCESS_COUNTERS(NAME)
					     NM_MACHINE_COUNTERS(NAME) };

/* The counters, followed by the wait buckets. */
static DEFINE_PER_CPU(long[NM_MACHINE_END + NM_WAIT_BUCKETS], machine);

void nm_count(struct nm_counters *counters, enum nm_process_counter which,
	      long delta)
{
	struct nm_job *job = READ_ONCE(counters->job);

	if (job && which >= NM_faults)
		atomic_long_add(delta, &job->totals.value[which]);
	atomic_long_add(delta, &counters->value[which]);
	this_cpu_add(machine[which], delta);
}

void nm_count_machine(enum nm_machine_counter which, long delta)
{
	this_cpu_add(machine[which], delta);
}

/* Counts for the machine, and for the jobs that @page, if any, belongs to. */
void nm_count_swapped(struct page *page, enum nm_process_counter which)
{
	this_cpu_inc(machine[which]);
	if (page)
		nm_jobs_count(page, which);
}

void nm_count_peak(struct nm_counters *counters, enum nm_peak which, long level)
{
	long peak = atomic_long_read(&counters->peak[which]);
	struct nm_job *job = READ_ONCE(counters->job);

	if (job)
		nm_count_peak(&job->totals, which, level);
	while (level > peak &&
	       !atomic_long_try_cmpxchg(&counters->peak[which], &peak, level))
		;
}

static unsigned int bucket_of(u64 us)
{
	unsigned int shift = fls64(us | 4) - 3;

	return min_t(u64, 4 * shift + (us >> shift), NM_WAIT_BUCKETS - 1);
}

/* The shortest wait, in microseconds, that falls into @bucket. */
static u64 bucket_floor(unsigned int bucket)
{
	return bucket < 4 ? bucket : (4ULL + bucket % 4) << (bucket / 4 - 1);
}

/* A fault of the calling thread has ended. */
void nm_count_fault(struct nm_counters *counters, unsigned long address,
		    u64 wait_ns, u32 flags)
{
	unsigned int bucket = bucket_of(wait_ns / NSEC_PER_USEC);
	struct nm_job *job = READ_ONCE(counters->job);

	trace_netmalloc_fault(address, wait_ns, flags);
	if (job)
		nm_job_record(job, address, wait_ns, flags);
	nm_count(counters, NM_faults, 1);
	if (!wait_ns)
		return;
	nm_count(counters, NM_waits, 1);
	atomic_long_inc(&counters->waited[bucket]);
	this_cpu_inc(machine[NM_MACHINE_END + bucket]);
}

void nm_counters_read(const struct nm_counters *counters,
		      struct netmalloc_stats *stats)
{
#define COPY(name) .name = atomic_long_read(&counters->value[NM_##name]),
	*stats = (struct netmalloc_stats){ NM_PROCESS_COUNTERS(COPY) };
	stats->peak_resident = nm_peak(counters, NM_peak_resident);
	stats->peak_pool_size = nm_peak(counters, NM_peak_pool_size);
}

long nm_machine_total(unsigned int slot)
{
	long total = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		total += per_cpu(machine, cpu)[slot];
	/* A level that moves while we add can seem to dip below zero. */
	return max(total, 0L);
}

/* Prints a "name value" line for each counter; the machine's if NULL. */
void nm_counters_show(struct seq_file *out, const struct nm_counters *counters)
{
	unsigned int i, end = counters ? NM_PROCESS_END : NM_MACHINE_END;
	long n;

	for (i = 0; i < end; i++) {
		n = counters ? atomic_long_read(&counters->value[i]) :
			       nm_machine_total(i);
		seq_printf(out, "%s %ld\n", names[i], n);
	}
	if (counters)
		seq_printf(out, "peak_resident %ld\npeak_pool_size %ld\n",
			   nm_peak(counters, NM_peak_resident),
			   nm_peak(counters, NM_peak_pool_size));

	seq_puts(out, "wait_us");
	for (i = 0; i < NM_WAIT_BUCKETS; i++) {
		n = counters ? atomic_long_read(&counters->waited[i]) :
			       nm_machine_total(NM_MACHINE_END + i);
		if (n)
			seq_printf(out, " %llu:%ld", bucket_floor(i + 1), n);
	}
	seq_putc(out, '\n');
}
