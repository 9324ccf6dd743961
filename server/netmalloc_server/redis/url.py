# SPDX-License-Identifier: MIT
"""From the URL of --store to settings for redis-py."""

import inspect
import os
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import redis

from ..store import StoreError

Node = tuple[str, int]

SCHEMES = ("redis", "rediss", "redis+cluster", "rediss+cluster")
TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
PASSWORD_VARIABLE = "NETMALLOC_REDIS_PASSWORD"
SOCKET_SECONDS = 3


class Url(NamedTuple):
    cluster: bool
    nodes: list[Node]
    logins: list[dict[str, str | None]]  # to be tried in turn
    settings: dict[str, Any]


def _node(text: str) -> Node:
    parts = urlsplit("//" + text)
    if not parts.hostname:
        raise ValueError
    return parts.hostname, parts.port or 6379


def _logins(login: str) -> list[dict[str, str | None]]:
    user, colon, password = map(unquote, login.partition(":"))
    secret = password or os.environ.get(PASSWORD_VARIABLE)
    logins = [{"username": user or None, "password": secret}]
    # One word alone is a password to redis-cli, and a user to redis-py.
    if user and not colon:
        logins.insert(1 if secret else 0, {"username": None, "password": user})
    return logins


def _check_files(tls: dict[str, str]) -> None:
    for option, path in tls.items():
        try:
            open(path, "rb").close()
        except OSError as error:
            raise StoreError(f"{option}={path!r}: {error.strerror}") from None


def _parse(url: str) -> Url:
    scheme, _, rest = url.strip().partition("://")
    login, _, rest = rest.rpartition("@")
    parts = urlsplit("//" + rest.replace("[", "%5B").replace("]", "%5D"))
    tls = dict(parse_qsl(parts.query, strict_parsing=bool(parts.query)))
    secure, cluster = scheme.startswith("rediss"), scheme.endswith("+cluster")
    nodes = [_node(each) for each in unquote(parts.netloc).split(",")]
    if scheme not in SCHEMES or set(tls) - set(TLS_OPTIONS if secure else ()):
        raise ValueError
    if len(nodes) > 1 and not cluster:
        raise ValueError
    _check_files(tls)
    settings: dict[str, Any] = {
        "db": int(parts.path.strip("/") or 0),
        "socket_timeout": SOCKET_SECONDS,
        "socket_read_size": 1 << 18,
        # We bound the requests in flight. Some versions' default is lower.
        "max_connections": 2**31,
    }
    # We read replies as version 2 of its protocol has them. Telling Redis the
    # library's name would take one more right.
    newer = {"protocol": 2, "lib_name": "", "lib_version": ""}
    known = inspect.signature(redis.Redis.__init__).parameters
    settings |= {name: value for name, value in newer.items() if name in known}
    if secure:
        settings |= tls
        settings.update(connection_class=redis.SSLConnection, ssl_check_hostname=True)
    return Url(cluster, nodes, _logins(login), settings)


def parse(url: str) -> Url:
    try:
        return _parse(url)
    except ValueError:
        # What is wrong with it may be part of the password.
        raise StoreError(
            "--store takes file:PATH, redis://[[USER:]PASSWORD@]HOST:PORT[/DB] or"
            " redis+cluster://HOST:PORT[,HOST:PORT...], rediss for TLS with"
            f" ?{'=FILE, '.join(TLS_OPTIONS)}=FILE, and %-escapes in a password"
        ) from None
