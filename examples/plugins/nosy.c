// SPDX-License-Identifier: MIT
/* A plugin that knows nothing of netmalloc, and reads through what it finds. */
#include <stdio.h>

void plugin_run(const char **noticeboard)
{
	printf("the nosy plugin read \"%s\"\n", *noticeboard);
}
