// SPDX-License-Identifier: MIT
/* Linked statically, with no library: only the two system calls. */
#include "far.h"

int main(void)
{
	long address = syscall(184, 50 * PAGE);

	if (address == -1)
		err(2, "netmalloc");
	fill((void *)address, 50 * PAGE, 1);
	must(holds((void *)address, 50 * PAGE, 1));
	must(!syscall(185, address));
	return 0;
}
