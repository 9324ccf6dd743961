// SPDX-License-Identifier: MIT
/* From a server as people name it to an address that the module takes. */
#include <netdb.h>
#include <sys/socket.h>

#include "cli.h"

#define DEFAULT_PORT "12345"
#define CONNECT_SECONDS 3

static int try_connect(const struct addrinfo *address)
{
	int sock = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct timeval limit = { CONNECT_SECONDS, 0 };
	int error;

	if (sock < 0)
		return errno;
	setsockopt(sock, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof(limit));
	error = connect(sock, address->ai_addr, address->ai_addrlen) ? errno :
								       0;
	close(sock);
	return error == EINPROGRESS ? ETIMEDOUT : error;
}

static const char *split_port(char **host)
{
	char *colon = strrchr(*host, ':'), *bracket = strrchr(*host, ']');
	bool has_port = colon && (bracket ? colon == bracket + 1 :
					    colon == strchr(*host, ':'));

	if (has_port)
		*colon = '\0';
	if (**host == '[' && bracket && !bracket[1]) {
		++*host;
		*bracket = '\0';
	}
	return has_port ? colon + 1 : DEFAULT_PORT;
}

static bool is_port(const char *text)
{
	unsigned long number = strtoul(text, NULL, 10);

	return !text[strspn(text, "0123456789")] && number && number < 65536;
}

/*
 * Returns the first of the server's addresses that accepts a connection, or
 * else its first, or NULL if it has none. Sets @problem unless one accepted.
 */
char *resolve_server(const char *server, const char **problem)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM }, *list, *chosen;
	char *copy = text_of("%s", server), *host = copy, *result = NULL;
	const char *port = split_port(&host);
	char number[NI_MAXHOST];
	int error = is_port(port) ? getaddrinfo(host, port, &hints, &list) :
				    EAI_SERVICE;

	*problem = error == EAI_SERVICE ?
			   "the port must be a number from 1 to 65535" :
			   gai_strerror(error);
	if (!error && list) {
		for (chosen = list; chosen && (error = try_connect(chosen));)
			chosen = chosen->ai_next;
		*problem = chosen ? NULL : strerror(error);
		chosen = chosen ?: list;
		getnameinfo(chosen->ai_addr, chosen->ai_addrlen, number,
			    sizeof(number), NULL, 0, NI_NUMERICHOST);
		result = chosen->ai_family == AF_INET6 ?
				 text_of("[%s]:%s", number, port) :
				 text_of("%s:%s", number, port);
		freeaddrinfo(list);
	}
	free(copy);
	return result;
}
