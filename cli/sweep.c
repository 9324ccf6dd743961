// SPDX-License-Identifier: MIT
/* netmalloc sweep: times a program at several sizes of window. */
#include <fcntl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "cli.h"

#define MAX_POINTS 64

struct point {
	double percent; /* of the peak heap, or 0 */
	uint64_t bytes;
};

static size_t parse_points(const char *text, struct point *points)
{
	char *copy = text_of("%s", text), *list = copy, *item, *end;
	size_t count = 0;

	while ((item = strsep(&list, ","))) {
		if (count == MAX_POINTS)
			usage_error("--local takes at most %d values",
				    MAX_POINTS);
		points[count] = (struct point){ 0 };
		if (!strchr(item, '%')) {
			points[count++].bytes = window_option(item);
			continue;
		}
		points[count].percent = strtod(item, &end);
		end += strspn(end, " ");
		if (*end != '%' || end[1 + strspn(end + 1, " ")] ||
		    !(points[count].percent > 0 &&
		      points[count].percent <= 1000))
			usage_error("'%s' is not a share such as 25%%", item);
		count++;
	}
	free(copy);
	return count;
}

/* Returns the seconds that one run takes. A run that fails ends the sweep. */
static double time_run(struct launch *launch, off_t input_at)
{
	double start = seconds_now();
	int status;

	if (input_at >= 0)
		lseek(STDIN_FILENO, input_at, SEEK_SET);
	open_job(launch, 0);
	status = supervise(launch);
	if (status) {
		warnx("%s %s %d, so the sweep ends here", launch->command[0],
		      WIFEXITED(status) ? "exited with status" :
					  "was killed by signal",
		      WIFEXITED(status) ? WEXITSTATUS(status) :
					  WTERMSIG(status));
		exit_like(status);
	}
	return seconds_now() - start;
}

/* Each run needs the same input. Returns where a file of it starts, or -1. */
static off_t choose_input(struct launch *launch)
{
	struct stat info;

	if (fstat(STDIN_FILENO, &info))
		return -1;
	if (S_ISREG(info.st_mode))
		return lseek(STDIN_FILENO, 0, SEEK_CUR);
	if (S_ISFIFO(info.st_mode))
		warnx("a pipe cannot be read twice, so the program gets no input");
	launch->input = launch->output;
	return -1;
}

static void sweep(struct launch *launch, const struct point *points,
		  size_t count, FILE *csv)
{
	uint64_t least = launch->all ? MIN_BUDGET : 2 * PAGE;
	off_t input_at = choose_input(launch);
	const char *what = launch->all ? "memory" : "heap";
	double baseline, seconds, peak, share;
	struct netmalloc_stats all;
	char size[16];

	/* The first run warms the caches, so a second sets the baseline. */
	warnx("finding the peak %s, with all of it local", what);
	time_run(launch, input_at);
	baseline = time_run(launch, input_at);
	peak = (double)job_stats(launch).totals.peak_resident * PAGE;
	if (!peak)
		errx(1, "%s took no memory from malloc; try --all",
		     launch->command[0]);
	warnx("peak %s %s, %.2f s", what, human_size(size, peak), baseline);

	fputs("local_percent,local_bytes,seconds,slowdown,faults,waits,pages_in,pages_out\n",
	      csv);
	for (size_t i = 0; i < count; i++) {
		launch->window =
			points[i].bytes ?:
				(uint64_t)(peak * points[i].percent / 100);
		share = points[i].percent;
		if (launch->all && launch->window < least)
			share = 0;
		launch->window = MAX(launch->window, least);
		share = share ?: 100 * (double)launch->window / peak;
		warnx("[%zu/%zu] %.3g%% local (%s)", i + 1, count, share,
		      human_size(size, (double)launch->window));
		seconds = time_run(launch, input_at);
		warnx("      %.2f s, slowdown %.2f", seconds,
		      seconds / baseline);
		all = job_stats(launch).totals;
		fprintf(csv, "%.4g,%lu,%.4f,%.3f,%llu,%llu,%llu,%llu\n", share,
			launch->window, seconds, seconds / baseline, all.faults,
			all.waits, all.pages_in, all.pages_out);
	}
}

int sweep_command(int argc, char **argv)
{
	static const struct option options[] = {
		{ "local", required_argument, NULL, 'l' },
		{ "output", required_argument, NULL, 'o' },
		{ "all", no_argument, NULL, 'a' },
		{ "no-compress", no_argument, NULL, 'n' },
		{ 0 },
	};
	const char *list = "10%,25%,50%,100%", *name = "sweep";
	struct launch launch = { .window = NO_LIMIT };
	struct point points[MAX_POINTS];
	char table[PATH_MAX], image[PATH_MAX];
	int letter, stem;
	size_t count, size;
	FILE *csv, *rows;
	char *text;

	while ((letter = next_option(argc, argv, "+:o:", options)) != -1) {
		if (letter == 'a')
			launch.all = true;
		else if (letter == 'n')
			launch.no_compress = true;
		else
			*(letter == 'l' ? &list : &name) = optarg;
	}
	count = parse_points(list, points);
	launch.command = argv + optind;
	prepare_launch(&launch);
	launch.output = open("/dev/null", O_RDWR | O_CLOEXEC);

	stem = (int)strlen(name);
	stem -= stem > 4 && !strcmp(name + stem - 4, ".csv") ? 4 : 0;
	snprintf(table, sizeof(table), "%.*s.csv", stem, name);
	snprintf(image, sizeof(image), "%.*s.png", stem, name);
	/* Find out now if we can write, but keep the old result for now. */
	csv = fopen(table, "ae");
	rows = open_memstream(&text, &size);
	if (!csv || !rows)
		err(1, "%s", table);
	sweep(&launch, points, count, rows);
	if (fclose(rows) || ftruncate(fileno(csv), 0) || fputs(text, csv) < 0 ||
	    fclose(csv))
		err(1, "%s", table);
	warnx("wrote %s", table);
	return draw(table, image);
}
