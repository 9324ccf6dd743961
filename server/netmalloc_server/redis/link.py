# SPDX-License-Identifier: MIT
"""Sends commands to one Redis, or to the right shards of a cluster.

This uses redis-py's connections and not its cluster pipeline, which forbids
WAIT and repeats a redirected command on another connection, where a WAIT would
say nothing about it.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from ..store import StoreError
from .url import Node, parse

WAIT_MILLISECONDS = 1000
TIMEOUT_SECONDS = 20
# Well before a client takes the silence for an outage, and gives up reading too.
REFUSAL_SECONDS = 4
# Later redis-py versions turn these replies into classes, and drop the word.
ERROR_WORDS = {
    "MovedError": "MOVED",
    "AskError": "ASK",
    "OutOfMemoryError": "OOM",
    "TryAgainError": "TRYAGAIN",
    "ReadOnlyError": "READONLY",
    "NoPermissionError": "NOPERM",
}


class Command(NamedTuple):
    key: bytes  # decides the shard
    words: Sequence[object]


class Full(StoreError):
    """Redis is out of memory."""


class Refusing(StoreError):
    """Redis takes no writes until somebody mends it."""


class Migrating(StoreError):
    """The command's keys are on two shards. One key at a time would work."""


def _word(error: Exception) -> str:
    return ERROR_WORDS.get(type(error).__name__, str(error).split(" ")[0])


def _host(announced: bytes | str | None, asked: Node) -> str:
    """A node that does not know its own name is where we found it."""
    host = announced.decode() if isinstance(announced, bytes) else announced
    return asked[0] if not host or host == "?" else host


class Link:
    def __init__(self, url: str, replicas: int) -> None:
        self._replicas = replicas
        self._pools: dict[Node, Any] = {}
        self._refreshing = threading.Lock()
        self._url = parse(url)
        self.cluster, self.nodes = self._url.cluster, self._url.nodes
        self._slots = [self.nodes[0]] * REDIS_CLUSTER_HASH_SLOTS
        self._log_in()
        if not self.cluster and self.info(self.nodes[0])["cluster_enabled"] == "1":
            raise StoreError("that Redis is part of a cluster: use redis+cluster://")

    def _log_in(self) -> None:
        """Find the first way of reading the URL that Redis accepts."""
        failures = []
        for self._login in self._url.logins:
            self._pools.clear()
            try:
                self.refresh()
                self.info(self.nodes[0])
                return
            except StoreError as failure:
                failures.append(failure)
        raise failures[0]

    def _describe(self, node: Node, error: object) -> str:
        text = str(error)
        for login in self._url.logins:
            if login["password"]:
                text = text.replace(login["password"], "***")
        return f"Redis {node[0]}:{node[1]}: {text}"

    def _send(self, node: Node, commands: Sequence[Sequence[Any]]) -> Any:
        if node not in self._pools:
            settings = self._url.settings | self._login
            pool = redis.ConnectionPool(host=node[0], port=node[1], **settings)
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
            # A primary has become a replica, and its name may have moved on.
            demoted = any(isinstance(each, redis.ReadOnlyError) for each in replies)
            if demoted or len(replies) < count:
                connection.disconnect()
            self._pools[node].release(connection)
            if demoted:
                self._pools[node].disconnect(inuse_connections=False)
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
        info = dict(line.split(":", 1) for line in lines if ":" in line)
        if "sentinel_masters" in info:
            raise StoreError(
                self._describe(node, "that is a Sentinel; give its primary's address")
            )
        return info

    def primaries(self) -> set[Node]:
        return set(self._slots)

    def refresh(self) -> None:
        """Learn the cluster's layout from the first node that answers."""
        if not self.cluster:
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
            nodes = [(_host(host, node), port) for host, port, *_ in members]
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

    def _give_up_if_due(self, node: Node, error: Exception, waited: float) -> None:
        word, text = _word(error), self._describe(node, error)
        if word == "OOM":
            raise Full(text)
        if word == "TRYAGAIN":
            raise Migrating(text)
        if word in ("MISCONF", "NOREPLICAS") and waited > REFUSAL_SECONDS:
            raise Refusing(text)
        if word == "NOPERM" or "user executing the script" in text:
            raise StoreError(f"{text}; netmalloc-server(8) lists the rights it needs")
        if waited > TIMEOUT_SECONDS:
            raise StoreError(text)

    def run(
        self,
        commands: Sequence[Command],
        replicated: bool = False,
        patient: bool = True,
    ) -> list[Any]:
        """Return the replies, repeating commands through a move or a failover."""
        slots = [key_slot(command.key) for command in commands]
        results: dict[int, Any] = {}
        moving: dict[int, Node] = {}  # commands that were told to ask elsewhere
        start = time.monotonic()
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
                self._give_up_if_due(node, reply, time.monotonic() - start)
                if _word(reply) not in ("MOVED", "ASK"):
                    if not patient:
                        raise StoreError(self._describe(node, reply))
                    troubled = True
                    continue
                host, _, port = str(reply).split()[-1].rpartition(":")
                if _word(reply) == "ASK":
                    moving[i] = _host(host, node), int(port)
                else:
                    self._slots[slots[i]] = _host(host, node), int(port)
            if troubled:
                self._recover()
        return [results[i] for i in range(len(commands))]
