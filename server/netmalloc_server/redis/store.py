# SPDX-License-Identifier: MIT
"""The store that lives in Redis. All that matters is there, and none of it here."""

import contextlib
import hashlib
import logging
import re
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..store import FREED, SPARE, Records, StoreError
from ..wire import MAX_PAGES, UNLIMITED
from .link import Command, Link
from .pages import PREFIX, RedisPages, anyway
from .records import RedisRecords
from .url import Node

# What a page costs: Redis rounds it up to 5 KiB, and keeps its tag beside it.
PAGE_COST = 5300
# "seen" holds CLIENT:SESSION, scored by time.
KEYS = [PREFIX + b"{store}:" + name for name in (b"identity", b"sessions", b"seen")]
IDENTITY, SESSIONS, SEEN = KEYS

# KEYS: seen. ARGV: the clients that are attached here.
HEARTBEAT = """#!lua flags=allow-oom
for _, name in ipairs(ARGV) do
    redis.call('ZADD', KEYS[1], redis.call('TIME')[1], name)
end"""

# The rest take all KEYS. ARGV: a node's field and run id, and an identity or ''.
NOTE_RUN = """#!lua flags=allow-oom
local old = redis.call('HGET', KEYS[2], ARGV[1])
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
if old and old ~= ARGV[2] and ARGV[3] ~= '' then
    return redis.call('SET', KEYS[1], ARGV[3])
end"""

# ARGV: the grace period. It lists the departed, the longest gone first.
_DEPARTED = """#!lua flags=allow-oom
local cutoff = redis.call('TIME')[1] - ARGV[1]
local names = redis.call('ZRANGE', KEYS[3], 0, cutoff, 'BYSCORE')
"""
DEPARTED = _DEPARTED + "return names"

# ARGV: the same, and a name, which stays in "seen" until its pages are gone.
END_SESSION = f"""{_DEPARTED}
for _, name in ipairs(names) do
    if name == ARGV[2] then
        local client, session = name:match('(.*):(.*)')
        if redis.call('HGET', KEYS[2], client) == session then
            redis.call('HDEL', KEYS[2], client)
        end
        return 1
    end
end"""


def _fills_its_machine(info: dict[str, str]) -> bool:
    """Without maxmemory, no write would ever be refused."""
    machine = int(info.get("total_system_memory", 0))
    return not int(info["maxmemory"]) and 0 < machine * 3 // 4 < int(
        info["used_memory"]
    )


def _free_bytes(info: dict[str, str]) -> int:
    used = int(info["used_memory"])
    free = max(int(info["maxmemory"]) - used, 0)
    databases = " ".join(text for name, text in info.items() if name.startswith("db"))
    keys, expiring = (
        sum(map(int, re.findall(rf"\b{name}=(\d+)", databases)))
        for name in ("keys", "expires")
    )
    # Those give way to our pages. Their size is a guess, and a write tells the truth.
    if expiring and info["maxmemory_policy"].startswith("volatile"):
        free += max(used * expiring // keys, MAX_PAGES * PAGE_COST)
    return min(free, int(info["maxmemory"]))


def _came_from_a_snapshot(info: dict[str, str]) -> bool:
    """Has this process neither replayed a log nor copied from a primary?"""
    copied = int(info.get("total_net_repl_input_bytes", 0))
    return info["aof_enabled"] == "0" and not copied


class RedisStore:
    remote = True

    def __init__(self, url: str, replicas: int, grace: float) -> None:
        self._link = Link(url, replicas)
        self.records: Records = RedisRecords(self._link)
        self._grace = grace
        self._lock = threading.Lock()
        self._attached: dict[object, tuple[bytes, RedisPages]] = {}
        self._heard_since = (
            time.monotonic()
        )  # clients have been able to show themselves
        self._beaten_at = 0.0
        self._departed_lock = threading.Lock()  # guards changes to the next
        self._spare: dict[bytes, int] = {}  # each one's pages, the longest gone first
        self._check_nodes(replicas)
        self.identity = b""
        self._refresh()
        self._learn_identity()
        self.description = "pages are in Redis"
        if self._room[0] != UNLIMITED:
            self.description += f", with a capacity of {self._room[0] // 256}M"

    def _check_nodes(self, replicas: int) -> None:
        primaries = self._link.primaries()
        for node in self._link.nodes:
            try:
                info = self._link.info(node)
            except StoreError:
                if node in primaries:
                    raise
                continue
            name = f"Redis {node[0]}:{node[1]}"
            policy = info["maxmemory_policy"]
            if int(info["redis_version"].split(".")[0]) < 7:
                raise StoreError(f"{name} is older than version 7")
            # The volatile policies evict only keys that expire, and ours do not.
            if policy != "noeviction" and not policy.startswith("volatile"):
                raise StoreError(
                    f"{name} may evict our pages: its maxmemory-policy is {policy};"
                    " set it to noeviction"
                )
            if node in primaries and info["role"] != "master":
                raise StoreError(f"{name} is a replica; give its primary")
            if node in primaries and int(info["connected_slaves"]) < replicas:
                raise StoreError(
                    f"{name} has {info['connected_slaves']} replicas,"
                    f" and --replicas asks for {replicas}"
                )

    def _read(self, command: str, key: bytes, *words: object) -> Any:
        return self._link.run([Command(key, (command, key, *words))])[0]

    def _script(self, script: str, *words: str) -> Any:
        command = Command(KEYS[0], ("EVAL", script, len(KEYS), *KEYS, *words))
        return self._link.run([command], patient=False)[0]

    def _read_or_make(self, kind: str, key: bytes, *field: str, size: int) -> bytes:
        """What exists must be had without a write, which Redis may be refusing."""
        while not (value := self._read(f"{kind}GET", key, *field)):
            fresh = anyway(f"{kind}SETNX", key, *field, secrets.token_hex(size))
            self._link.run([fresh], replicated=True)
        return bytes(value)

    def _learn_identity(self) -> None:
        """Clients learn of a new one by being made to connect again."""
        identity = bytes.fromhex(self._read_or_make("", IDENTITY, size=16).decode())
        with self._lock:
            for _, pages in self._attached.values():
                pages.forgotten |= identity != self.identity
            self.identity = identity

    def _note_run(self, node: Node, info: dict[str, str]) -> None:
        """A snapshot may be older than the last write, and does not say."""
        field = f"run:{node[0]}:{node[1]}" if self._link.cluster else "run"
        if self._read("HGET", SESSIONS, field) == info["run_id"].encode():
            return
        fresh = secrets.token_hex(16) if _came_from_a_snapshot(info) else ""
        if self._script(NOTE_RUN, field, info["run_id"], fresh):
            logging.warning(
                "Redis %s:%d has restarted without a log of its writes,"
                " so the store has a new identity",
                *node,
            )

    def _refresh(self) -> None:
        """Learn how much room the primaries have, and whether one has restarted."""
        infos = {node: self._link.info(node) for node in self._link.primaries()}
        sizes = [int(info["maxmemory"]) for info in infos.values()]
        free = sum(_free_bytes(info) // PAGE_COST for info in infos.values())
        limited = sum(sizes) // PAGE_COST, free
        self._room = limited if all(sizes) else (UNLIMITED, UNLIMITED)
        self._is_crowded = any(map(_fills_its_machine, infos.values()))
        for node, info in infos.items():
            with contextlib.suppress(StoreError):
                self._note_run(node, info)

    def room(self) -> tuple[int, int]:
        capacity, free = self._room
        return capacity, min(free + sum(self._spare.values()), capacity)

    def pages_in_memory(self) -> Sequence[int]:
        return []

    def totals(self) -> Mapping[str, int]:
        return {}

    def _show(self, *names: bytes, patient: bool) -> None:
        command = Command(SEEN, ("EVAL", HEARTBEAT, 1, SEEN, *names))
        self._link.run([command], patient=patient)

    def attach(self, client: bytes) -> RedisPages:
        # A client's name is its secret, and Redis has other readers.
        known_as = hashlib.sha256(client).hexdigest()[:32]
        session = self._read_or_make("H", SESSIONS, known_as, size=8)
        name, token = b"%s:%s" % (known_as.encode(), session), object()
        with contextlib.suppress(StoreError):
            self._show(name, patient=False)
        if not self._link.cluster:  # there, a slow shard would hold up the handshake
            self._refresh()
        self._learn_identity()

        def detach() -> None:
            with self._lock:
                del self._attached[token]

        pages = RedisPages(
            self._link, int(session, 16), self.room, detach, self._make_room
        )
        with self._lock:
            self._attached[token] = name, pages
        return pages

    def _beat(self) -> None:
        with self._lock:
            attached = list(self._attached.values())
        self._show(*{name for name, _ in attached}, patient=True)
        self._beaten_at = time.monotonic()
        clients = [name.split(b":")[0] for name, _ in attached]
        sessions = self._read("HMGET", SESSIONS, *clients) if clients else []
        for (name, pages), session in zip(attached, sessions):
            pages.forgotten |= name.split(b":")[1] != session

    def _expire(self) -> None:
        """While we or Redis were away, clients had no way to show themselves."""
        now = time.monotonic()
        if now > self._beaten_at + 2:
            self._heard_since = now
        if now < self._heard_since + self._grace:
            return
        with self._departed_lock:
            spare = {}
            for name in self._script(DEPARTED, self._cutoff()):
                spare[name] = self._spare.get(name) or self._pages_of(name).count()
                if not spare[name]:
                    self._forget(name)
                    del spare[name]
                elif name not in self._spare:
                    logging.info(SPARE, spare[name])
            self._spare = spare
        if self._is_crowded:
            self._make_room()

    def _cutoff(self) -> str:
        """A client's last heartbeat can be a period older than its departure."""
        return str(self._grace + 2)

    def _pages_of(self, name: bytes) -> RedisPages:
        return RedisPages(self._link, int(name.split(b":")[1], 16), self.room)

    def _forget(self, name: bytes) -> bool:
        """Return False if the client has come back."""
        if not self._script(END_SESSION, self._cutoff(), name.decode()):
            return False
        self._pages_of(name).release()
        self._link.run([anyway("ZREM", SEEN, name)])
        return True

    def _make_room(self) -> bool:
        """Free one departed client's pages. Return False if there were none."""
        name = next(iter(self._spare), None)
        if not name:
            return False
        with self._departed_lock:
            # All the writes that were refused together are content with one client.
            if name in self._spare:
                if self._forget(name):
                    logging.warning(FREED, self._spare[name])
                    self._refresh()
                self._spare = {k: n for k, n in self._spare.items() if k != name}
        return True

    def _refresh_periodically(self) -> None:
        try:
            self._link.refresh()
            self._refresh()
            self._learn_identity()
        except StoreError as error:
            logging.debug("%s", error)

    def periodic_tasks(self) -> Sequence[Callable[[], None]]:
        """Apart, so that neither a long removal nor a slow shard stops the beat."""
        return [self._beat, self._expire, self._refresh_periodically]

    def close(self) -> None:
        """All that matters is in Redis."""
