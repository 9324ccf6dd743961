// SPDX-License-Identifier: MIT
/* From a server as people name it to an address that the module takes. */
#include <ifaddrs.h>
#include <netdb.h>
#include <sys/socket.h>

#include "lib.h"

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

/* IPv4 addresses are mapped into IPv6, so that there is one kind to compare. */
static bool widen(const struct sockaddr *address, struct in6_addr *wide)
{
	*wide = (struct in6_addr){ .s6_addr = { [10] = 0xff, 0xff } };
	if (address && address->sa_family == AF_INET6)
		*wide = ((const struct sockaddr_in6 *)address)->sin6_addr;
	else if (address && address->sa_family == AF_INET)
		wide->s6_addr32[3] =
			((const struct sockaddr_in *)address)->sin_addr.s_addr;
	else
		return false;
	return true;
}

static bool is_ours(const struct in6_addr *address)
{
	bool found = IN6_IS_ADDR_LOOPBACK(address) ||
		     IN6_IS_ADDR_UNSPECIFIED(address) ||
		     (IN6_IS_ADDR_V4MAPPED(address) &&
		      (address->s6_addr[12] == IN_LOOPBACKNET ||
		       !address->s6_addr32[3]));
	struct ifaddrs *list;
	struct in6_addr ours;

	if (getifaddrs(&list))
		err(1, "cannot list this machine's addresses");
	for (struct ifaddrs *each = list; each; each = each->ifa_next)
		found |= widen(each->ifa_addr, &ours) &&
			 IN6_ARE_ADDR_EQUAL(&ours, address);
	freeifaddrs(list);
	return found;
}

/* Takes an address as the module has it. */
bool is_this_machine(const char *server)
{
	struct addrinfo hints = { .ai_flags = AI_NUMERICHOST }, *list;
	char *copy = text_of("%s", server), *host = copy;
	struct in6_addr address;
	bool found = false;

	split_port(&host);
	if (!getaddrinfo(host, NULL, &hints, &list)) {
		found = widen(list->ai_addr, &address) && is_ours(&address);
		freeaddrinfo(list);
	}
	free(copy);
	return found;
}
