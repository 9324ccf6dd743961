// SPDX-License-Identifier: MIT
/* netmalloc trace: records a program's faults in a file. */
#include "cli.h"

#define DEFAULT_BUFFER (8UL << 20)
#define NOT_FINISHED UINT64_MAX

/* docs/experiments.md describes the file. */
struct header {
	char magic[8];
	uint32_t version, record_size;
	uint64_t window, dropped;
};

struct recording {
	FILE *file;
	uint64_t records;
};

static void drain(struct launch *launch)
{
	static struct netmalloc_fault faults[4096];
	struct recording *recording = launch->context;
	ssize_t size;

	do {
		size = read(launch->job, faults, sizeof(faults));
		if (size > 0)
			recording->records += fwrite(faults, sizeof(*faults),
						     size / sizeof(*faults),
						     recording->file);
	} while (size == sizeof(faults));
}

static void record(struct launch *launch, const char *path, uint64_t buffer)
{
	struct header header = { "NMTRACE", 1, sizeof(struct netmalloc_fault),
				 launch->window, NOT_FINISHED };
	struct recording recording = { fopen(path, "we"), 0 };
	int status;

	if (!recording.file || fseek(recording.file, 0, SEEK_SET) ||
	    !fwrite(&header, sizeof(header), 1, recording.file) ||
	    fflush(recording.file))
		err(EXIT_OURS, "%s", path);
	launch->poll = drain;
	launch->context = &recording;
	open_job(launch, buffer / sizeof(struct netmalloc_fault));
	status = supervise(launch);
	drain(launch);

	header.dropped = job_stats(launch).dropped;
	if (ferror(recording.file) || fseek(recording.file, 0, SEEK_SET) ||
	    !fwrite(&header, sizeof(header), 1, recording.file) ||
	    fclose(recording.file))
		err(EXIT_OURS, "%s is incomplete", path);
	warnx("%lu faults in %s, %lu dropped%s", recording.records, path,
	      header.dropped, header.dropped ? ": give a larger --buffer" : "");
	summarise_pool(launch);
	exit_like(status);
}

int trace_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "local", required_argument, NULL, 'l' },
		{ "buffer", required_argument, NULL, 'b' },
		{ "output", required_argument, NULL, 'o' },
		{ "no-compress", no_argument, NULL, 'n' },
		{ 0 },
	};
	const char *path = "netmalloc.trace";
	uint64_t buffer = DEFAULT_BUFFER;
	struct launch launch = { 0 };
	int letter;

	while ((letter = next_option(argc, argv, "+:o:", options)) != -1) {
		if (letter == 'o')
			path = optarg;
		else if (letter == 'n')
			launch.no_compress = true;
		else if (letter == 'l')
			local_option(&launch, optarg);
		else
			buffer = window_option(optarg);
	}
	if (buffer > NETMALLOC_MAX_RECORDS * sizeof(struct netmalloc_fault))
		usage_error("--buffer is at most 128M");
	launch.command = argv + optind;
	prepare_launch(&launch);
	record(&launch, path, buffer);
	return 0;
}
