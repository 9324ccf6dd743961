# SPDX-License-Identifier: MIT
"""Sends commands to one Redis, or to the right shards of a cluster.

This uses redis-py's connections and not its cluster pipeline, which forbids
WAIT and repeats a redirected command on another connection, where a WAIT would
say nothing about it.
"""

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from .store import StoreError

Node = tuple[str, int]

SCHEMES = ("redis", "rediss", "redis+cluster", "rediss+cluster")
TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
PASSWORD_VARIABLE = "NETMALLOC_REDIS_PASSWORD"
SOCKET_SECONDS = 3
WAIT_MILLISECONDS = 1000
PATIENCE_SECONDS = 20
# Later redis-py versions turn these replies into classes, and drop the word.
ERROR_WORDS = {
    "MovedError": "MOVED",
    "AskError": "ASK",
    "OutOfMemoryError": "OOM",
    "TryAgainError": "TRYAGAIN",
}


class Command(NamedTuple):
    key: bytes  # decides the shard
    words: Sequence[object]


class Full(StoreError):
    """Redis is out of memory."""


def _parse_node(text: str) -> Node:
    parts = urlsplit("//" + text)
    if not parts.hostname:
        raise ValueError
    return parts.hostname, parts.port or 6379


class Link:
    def __init__(self, url: str, replicas: int) -> None:
        self._replicas = replicas
        self._pools: dict[Node, Any] = {}
        self._refreshing = threading.Lock()
        try:
            self._configure(url)
        except ValueError:
            # What is wrong with it may be part of the password.
            raise StoreError(
                "--store takes redis://[[USER]:PASSWORD@]HOST:PORT[/DB] or"
                " redis+cluster://HOST:PORT[,HOST:PORT...], rediss for TLS with"
                f" ?{'=FILE, '.join(TLS_OPTIONS)}=FILE, and %-escapes in a password"
            ) from None
        self._slots = [self.nodes[0]] * REDIS_CLUSTER_HASH_SLOTS
        self.refresh()
        if not self._cluster and self.info(self.nodes[0])["cluster_enabled"] == "1":
            raise StoreError("that Redis is part of a cluster: use redis+cluster://")

    def _configure(self, url: str) -> None:
        scheme, _, rest = url.strip().partition("://")
        login, _, rest = rest.rpartition("@")
        user, _, password = login.partition(":")
        parts = urlsplit("//" + rest.replace("[", "%5B").replace("]", "%5D"))
        tls = dict(parse_qsl(parts.query, strict_parsing=bool(parts.query)))
        secure = scheme.startswith("rediss")
        self._cluster = scheme.endswith("+cluster")
        self.nodes = [_parse_node(each) for each in unquote(parts.netloc).split(",")]
        if scheme not in SCHEMES or set(tls) - set(TLS_OPTIONS if secure else ()):
            raise ValueError
        if len(self.nodes) > 1 and not self._cluster:
            raise ValueError
        self._password = unquote(password) or os.environ.get(PASSWORD_VARIABLE)
        self._settings: dict[str, Any] = {
            "username": unquote(user) or None,
            "password": self._password,
            "db": int(parts.path.strip("/") or 0),
            "socket_timeout": SOCKET_SECONDS,
            "socket_read_size": 1 << 18,
        }
        if secure:
            self._settings.update(
                tls, connection_class=redis.SSLConnection, ssl_check_hostname=True
            )

    def _describe(self, node: Node, error: object) -> str:
        text = f"Redis {node[0]}:{node[1]}: {error}"
        return text.replace(self._password, "***") if self._password else text

    def _send(self, node: Node, commands: Sequence[Sequence[Any]]) -> Any:
        if node not in self._pools:
            pool = redis.ConnectionPool(host=node[0], port=node[1], **self._settings)
            self._pools.setdefault(node, pool)
        connection = self._pools[node].get_connection("any")
        try:
            packed = b"".join(connection.pack_commands(commands))
            connection.send_packed_command([packed])
        except BaseException:
            self._pools[node].release(connection)
            raise
        return connection

    def _receive(self, node: Node, connection: Any, count: int) -> list[Any]:
        """Return the replies, with an error reply as its exception."""
        replies: list[Any] = []
        try:
            while len(replies) < count:
                try:
                    replies.append(connection.read_response())
                except redis.ResponseError as error:
                    replies.append(error)
        finally:
            if len(replies) < count:
                connection.disconnect()
            self._pools[node].release(connection)
        return replies

    def ask(self, node: Node, *words: str) -> Any:
        """Send one command to one node, once."""
        try:
            (reply,) = self._receive(node, self._send(node, [words]), 1)
        except (redis.RedisError, OSError) as error:
            reply = error
        if isinstance(reply, Exception):
            raise StoreError(self._describe(node, reply))
        return reply

    def info(self, node: Node) -> dict[str, str]:
        lines = self.ask(node, "INFO").decode(errors="replace").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def primaries(self) -> set[Node]:
        return set(self._slots)

    def refresh(self) -> None:
        """Learn the cluster's layout from the first node that answers."""
        if not self._cluster:
            return
        for tried, node in enumerate(list(self.nodes), 1):
            try:
                ranges = self.ask(node, "CLUSTER", "SLOTS")
                break
            except StoreError:
                self.nodes = [each for each in self.nodes if each != node] + [node]
                if tried == len(self.nodes):
                    raise
        known = {node: None}
        slots = list(self._slots)
        for first, last, *members in ranges:
            nodes = [(host.decode() or node[0], port) for host, port, *_ in members]
            slots[first : last + 1] = [nodes[0]] * (last + 1 - first)
            known.update(dict.fromkeys(nodes))
        self._slots = slots
        self.nodes = list(known | dict.fromkeys(self.nodes))

    def _recover(self) -> None:
        time.sleep(0.05)
        if self._refreshing.acquire(blocking=False):
            try:
                self.refresh()
            except StoreError as error:
                logging.debug("%s", error)
            finally:
                self._refreshing.release()

    def _round(
        self, batches: dict[Node, list[Sequence[Any]]], replicas: int
    ) -> dict[Node, list[Any]]:
        """Send every shard its batch before reading from any."""
        wait = [("WAIT", replicas, WAIT_MILLISECONDS)] if replicas else []
        connections, replies = {}, {}
        for node, batch in batches.items():
            try:
                connections[node] = self._send(node, [*batch, *wait])
            except (redis.RedisError, OSError) as error:
                replies[node] = [error] * len(batch)
        for node, connection in connections.items():
            count = len(batches[node])
            try:
                got = self._receive(node, connection, count + len(wait))
            except (redis.RedisError, OSError) as error:
                got = [error] * count
            if wait and not (isinstance(got[-1], int) and got[-1] >= replicas):
                lag = redis.RedisError(f"fewer than {replicas} replicas answer")
                got = [each if isinstance(each, Exception) else lag for each in got]
            replies[node] = got
        return replies

    def run(self, commands: Sequence[Command], replicated: bool = False) -> list[Any]:
        """Return the replies, repeating commands through a failover or a move."""
        slots = [key_slot(command.key) for command in commands]
        results: dict[int, Any] = {}
        moving: dict[int, Node] = {}  # commands that were told to ask elsewhere
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(results) < len(commands):
            batches: dict[Node, list[Sequence[Any]]] = defaultdict(list)
            places = {}
            for i, command in enumerate(commands):
                if i in results:
                    continue
                node = moving.get(i) or self._slots[slots[i]]
                if moving.pop(i, None):
                    batches[node].append(["ASKING"])
                places[i] = node, len(batches[node])
                batches[node].append(command.words)

            replies = self._round(batches, self._replicas if replicated else 0)
            troubled = False
            for i, (node, place) in places.items():
                reply = replies[node][place]
                if not isinstance(reply, Exception):
                    results[i] = reply
                    continue
                word = ERROR_WORDS.get(type(reply).__name__, str(reply).split(" ")[0])
                if word == "OOM":
                    raise Full(self._describe(node, reply))
                if time.monotonic() > deadline:
                    raise StoreError(self._describe(node, reply))
                if word not in ("MOVED", "ASK"):
                    troubled = True
                    continue
                host, _, port = str(reply).split()[-1].rpartition(":")
                if word == "ASK":
                    moving[i] = host or node[0], int(port)
                else:
                    self._slots[slots[i]] = host or node[0], int(port)
            if troubled:
                self._recover()
        return [results[i] for i in range(len(commands))]
