// SPDX-License-Identifier: MIT
/* Drawing is left to matplotlib, in plot.py. */
#include "cli.h"

/* Returns only on failure. */
int draw(const char *input, const char *output)
{
	static const char *const places[] = { "../cli", "../share/netmalloc",
					      NETMALLOC_DATADIR "/netmalloc",
					      NULL };
	char *script = find_beside_us("plot.py", places);

	if (!script)
		errx(1, "cannot find plot.py");
	fflush(NULL);
	/* The distribution's Python is the one that has its matplotlib. */
	execl("/usr/bin/python3", "/usr/bin/python3", script, input, output,
	      NULL);
	execlp("python3", "python3", script, input, output, NULL);
	warn("plots need python3");
	free(script);
	return 1;
}

int plot_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "output", required_argument, NULL, 'o' },
		{ 0 },
	};
	const char *output = NULL;
	char image[PATH_MAX];

	while (next_option(argc, argv, ":o:", options) != -1)
		output = optarg;
	if (optind + 1 != argc)
		usage_error("give one file to draw");
	snprintf(image, sizeof(image), "%s.png", argv[optind]);
	return draw(argv[optind], output ?: image);
}
