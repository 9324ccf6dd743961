// SPDX-License-Identifier: MIT
/* PageRank, in fixed point, over a graph whose degrees follow a power law. */
#include "bench.h"

#define VERTEX_BITS 18
#define VERTICES (1U << VERTEX_BITS)
#define LEAST_DEGREE 24
#define ROUNDS 5
#define ONE (1ULL << 40)

/* The share of vertices with more than d edges falls as the square of d. */
static uint32_t degree_of(uint32_t vertex)
{
	uint64_t rank = mix(vertex) % VERTICES + 1, root = 1;

	while (root * root < rank)
		root += 1 + (rank - root * root) / (4 * root + 256);
	return (LEAST_DEGREE << VERTEX_BITS / 2) / root;
}

/* The n-th most popular vertex is chosen about 1/n as often as the first. */
static uint32_t popular_vertex(uint64_t *seed)
{
	uint64_t bits = mix(++*seed), band = 1ULL << bits % VERTEX_BITS;

	return (band + (bits >> 32) % band) * 2654435761U % VERTICES;
}

int main(void)
{
	uint32_t *first = calloc(VERTICES + 1, sizeof(*first)), *edges;
	uint64_t *rank = calloc(VERTICES, sizeof(*rank));
	uint64_t *gained = calloc(VERTICES, sizeof(*gained));
	uint64_t seed = 1, sum = 0;

	must(first && rank && gained);
	for (uint32_t v = 0; v < VERTICES; v++)
		first[v + 1] = first[v] + degree_of(v);
	must((edges = calloc(first[VERTICES], sizeof(*edges))));
	for (uint32_t edge = 0; edge < first[VERTICES]; edge++)
		edges[edge] = popular_vertex(&seed);

	for (int round = 0; round < ROUNDS; round++) {
		for (uint32_t v = 0; v < VERTICES; v++) {
			rank[v] = (15 * ONE / VERTICES + 85 * gained[v]) / 100;
			gained[v] = 0;
		}
		for (uint32_t v = 0; v < VERTICES; v++) {
			uint64_t each = rank[v] / (first[v + 1] - first[v]);

			for (uint32_t e = first[v]; e < first[v + 1]; e++)
				gained[edges[e]] += each;
		}
	}
	for (uint32_t v = 0; v < VERTICES; v++)
		sum = mix(sum + gained[v]);
	printf("%u edges, digest %lx\n", first[VERTICES], sum);
	free(edges);
	free(gained);
	free(rank);
	free(first);
	return 0;
}
