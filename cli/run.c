// SPDX-License-Identifier: MIT
/* netmalloc run. */
#include "cli.h"

static void summarise(const struct launch *launch)
{
	struct netmalloc_stats all = job_stats(launch).totals;
	char window[16], peak[16], sent[16], fetched[16];

	warnx("window %s%s, at most %s local; sent %s, fetched %s",
	      launch->wait_ppm ? "up to " : "",
	      human_size(window, (double)launch->window),
	      human_size(peak, (double)all.peak_resident * PAGE),
	      human_size(sent, (double)all.pages_out * PAGE),
	      human_size(fetched, (double)all.pages_in * PAGE));
	if (launch->all) {
		warnx("%llu faults, of which %llu waited; %llu reads failed",
		      all.faults, all.waits, all.failed_faults);
		return;
	}
	warnx("%llu faults, of which %llu waited and %llu failed; %llu of %llu prefetched pages used",
	      all.faults, all.waits, all.failed_faults, all.prefetch_hits,
	      all.prefetched);
}

int run_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "local", required_argument, NULL, 'l' },
		{ "stats", no_argument, NULL, 's' },
		{ "all", no_argument, NULL, 'a' },
		{ "quiet", no_argument, NULL, 'q' },
		{ "no-compress", no_argument, NULL, 'n' },
		{ 0 },
	};
	struct launch launch = { 0 };
	bool stats = false;
	int letter, status;

	while ((letter = next_option(argc, argv, "+:", options)) != -1) {
		stats |= letter == 's';
		launch.all |= letter == 'a';
		launch.no_compress |= letter == 'n';
		launch.quiet |= letter == 'q';
		if (letter != 'l')
			continue;
		/* "--local 64 MB -- CMD", with no quotes. */
		if (optind + 1 < argc && !strcmp(argv[optind + 1], "--") &&
		    argv[optind][0] != '-')
			optarg = text_of("%s %s", optarg, argv[optind++]);
		local_option(&launch, optarg);
	}
	launch.command = argv + optind;
	prepare_launch(&launch);
	if (!stats && !launch.all)
		exec_launch(&launch);

	if (stats)
		open_job(&launch, 0);
	status = supervise(&launch);
	if (stats) {
		summarise(&launch);
		summarise_pool(&launch);
	}
	exit_like(status);
}
