// SPDX-License-Identifier: MIT
/*
 * cache_load HOST PORT fill|RATE: a client of memcached. It stores every key,
 * or gets skewed keys: as fast as it can at a rate of 0, and else so many a
 * second. Then a request's time counts from when it was due, so a server that
 * falls behind is not excused.
 */
#include <arpa/inet.h>
#include <netinet/tcp.h>

#include "bench.h"

#define KEY_BITS 14
#define KEYS (1 << KEY_BITS)
#define VALUE 3000
#define CONNECTIONS 8
#define REQUESTS 12000

static struct sockaddr_in server = { .sin_family = AF_INET };
static double rate, start, samples[REQUESTS];

static FILE *dial(void)
{
	int sock = socket(AF_INET, SOCK_STREAM, 0), on = 1;

	must(eventually(
		!connect(sock, (struct sockaddr *)&server, sizeof(server))));
	setsockopt(sock, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
	return fdopen(sock, "r");
}

static void expect(FILE *link, const char *beginning)
{
	char line[100];

	must(fgets(line, sizeof(line), link) &&
	     !strncmp(line, beginning, strlen(beginning)));
}

static void store_all(void)
{
	FILE *link = dial(), *out = fdopen(dup(fileno(link)), "w");
	uint64_t value[VALUE / 8];

	for (int key = 0; key < KEYS; key++) {
		fill(value, VALUE, key + 1);
		fprintf(out, "set %d 0 0 %d noreply\r\n", key, VALUE);
		fwrite(value, 1, VALUE, out);
		fputs("\r\n", out);
	}
	fputs("version\r\n", out);
	fclose(out);
	expect(link, "VERSION");
	fclose(link);
}

/* The n-th most popular key is asked for about 1/n as often as the first. */
static int skewed_key(uint64_t *seed)
{
	uint64_t band = 1ULL << below(seed, KEY_BITS);

	return (int)((band + below(seed, band)) * 2654435761U % KEYS);
}

static void get(FILE *link, int key)
{
	uint64_t value[VALUE / 8];

	dprintf(fileno(link), "get %d\r\n", key);
	expect(link, "VALUE");
	must(fread(value, VALUE, 1, link) == 1 && holds(value, VALUE, key + 1));
	expect(link, "\r\n");
	expect(link, "END");
}

static void *ask(void *number)
{
	uint64_t seed = mix((uintptr_t)number + (rate ? CONNECTIONS : 0));
	FILE *link = dial();

	for (long n = (long)number; n < REQUESTS; n += CONNECTIONS) {
		double due = rate ? start + (double)n / rate : now();
		double early = due - now();

		if (early > 0)
			usleep((useconds_t)(early * 1e6));
		get(link, skewed_key(&seed));
		samples[n] = now() - due;
	}
	fclose(link);
	return NULL;
}

int main(int argc, char **argv)
{
	must(argc == 4 && inet_pton(AF_INET, argv[1], &server.sin_addr));
	server.sin_port = htons(strtol(argv[2], NULL, 10));
	if (!strcmp(argv[3], "fill")) {
		store_all();
		return 0;
	}
	rate = strtod(argv[3], NULL);
	start = now() + (rate ? 0.2 : 0);
	run_threads(CONNECTIONS, ask);
	printf("rate %f\n", REQUESTS / (now() - start));
	print_latencies(samples, REQUESTS);
	return 0;
}
