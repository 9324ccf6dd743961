/* SPDX-License-Identifier: MIT */
/*
 * The sizing policy: how large should the window be, for the program to wait
 * for a given share of its time? A pure function, which the netmalloc command
 * also uses for a job's cgroup. Sizes are in pages.
 */
#ifndef NM_SIZER_H
#define NM_SIZER_H

#include <linux/types.h>

#define NM_MILLION 1000000
/* About how often it should be asked. */
#define NM_SIZER_PERIOD_NS 100000000LL

struct nm_goal {
	/* the share in millionths, above 0 and below a million */
	__u32 wait_ppm;
	__u64 least, most; /* If they conflict, @most wins. */
};

/* What happened since the last step. */
struct nm_period {
	__u64 elapsed_ns;
	__u64 waited_ns; /* while any thread waited */
	__u64 waits;
	__u64 used; /* how much of the window is taken now */
};

/* The sizer's state. Set the size at the start, and leave the rest zero. */
struct nm_sizer {
	__u64 size;
	__s64 credit_ns; /* waiting that was allowed, less what there was */
	__u64 wait_ns; /* the usual length of a wait */
};

struct nm_sizer nm_sizer_step(struct nm_sizer sizer, const struct nm_goal *goal,
			      const struct nm_period *period);

#endif
