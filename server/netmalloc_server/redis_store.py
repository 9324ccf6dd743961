# SPDX-License-Identifier: MIT
"""The store that lives in Redis. All that matters is there, and none of it here."""

import hashlib
import logging
import secrets
import threading
import time
from typing import Any

from .redis_link import Command, Link
from .redis_pages import PREFIX, RedisPages
from .store import StoreError
from .wire import UNLIMITED

# What a page costs: Redis rounds it up to 5 KiB, and keeps its tag beside it.
PAGE_COST = 5300
KEYS = [PREFIX + b"{store}:" + name for name in (b"identity", b"sessions", b"seen")]

# Each of these takes KEYS. "seen" holds CLIENT:SESSION, scored by time.
# ARGV: an identity, a client and a session, the first and last if there is none.
ATTACH = """#!lua flags=allow-oom
redis.call('SET', KEYS[1], redis.call('GET', KEYS[1]) or ARGV[1])
if ARGV[2] == '' then return {redis.call('GET', KEYS[1]), '0'} end
redis.call('HSETNX', KEYS[2], ARGV[2], ARGV[3])
local session = redis.call('HGET', KEYS[2], ARGV[2])
redis.call('ZADD', KEYS[3], redis.call('TIME')[1], ARGV[2] .. ':' .. session)
return {redis.call('GET', KEYS[1]), session}"""

# ARGV: the clients that are attached here. Returns those that Redis has lost.
HEARTBEAT = """#!lua flags=allow-oom
local lost = {}
for _, name in ipairs(ARGV) do
    local client, session = name:match('(.*):(.*)')
    redis.call('ZADD', KEYS[3], redis.call('TIME')[1], name)
    if redis.call('HGET', KEYS[2], client) ~= session then lost[#lost + 1] = name end
end
return lost"""

# ARGV: the grace period. A name stays in "seen" until its pages are gone.
EXPIRE = """#!lua flags=allow-oom
local cutoff = redis.call('TIME')[1] - ARGV[1]
local names = redis.call('ZRANGE', KEYS[3], 0, cutoff, 'BYSCORE', 'LIMIT', 0, 16)
for _, name in ipairs(names) do
    local client, session = name:match('(.*):(.*)')
    if redis.call('HGET', KEYS[2], client) == session then
        redis.call('HDEL', KEYS[2], client)
    end
end
return names"""


class RedisStore:
    remote = True

    def __init__(self, url: str, replicas: int, grace: float) -> None:
        self._link = Link(url, replicas)
        self._grace = grace
        self._lock = threading.Lock()
        self._attached: dict[object, tuple[bytes, RedisPages]] = {}
        self._started = time.monotonic()
        self._beaten_at = 0.0
        self._trouble = ""
        self._check_nodes(replicas)
        self._open_session("")
        self._measure()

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

    def _script(
        self, script: str, *words: str | bytes, replicated: bool = False
    ) -> Any:
        command = Command(KEYS[0], ("EVAL", script, len(KEYS), *KEYS, *words))
        return self._link.run([command], replicated)[0]

    def _open_session(self, client: str) -> bytes:
        fresh = secrets.token_hex(16), client, secrets.token_hex(8)
        identity, session = self._script(
            ATTACH, *fresh, replicated=self._is_new(client)
        )
        self.identity = bytes.fromhex(identity.decode())
        return bytes(session)

    def _is_new(self, client: str) -> bool:
        """A known client must get at its pages even while a replica is away."""
        words = ("HEXISTS", KEYS[1], client) if client else ("EXISTS", KEYS[0])
        return not self._link.run([Command(KEYS[0], words)])[0]

    def attach(self, client: bytes) -> RedisPages:
        # A client's name is its secret, and Redis has other readers.
        known_as = hashlib.sha256(client).hexdigest()[:32]
        session = self._open_session(known_as)
        token = object()

        def detach() -> None:
            with self._lock:
                del self._attached[token]

        pages = RedisPages(self._link, int(session, 16), detach)
        with self._lock:
            self._attached[token] = b"%s:%s" % (known_as.encode(), session), pages
        return pages

    def _measure(self) -> None:
        infos = [self._link.info(node) for node in self._link.primaries()]
        sizes = [(int(info["maxmemory"]), int(info["used_memory"])) for info in infos]
        if all(most for most, _ in sizes):
            self.capacity = sum(most for most, _ in sizes) // PAGE_COST
            self.free = sum(max(most - used, 0) // PAGE_COST for most, used in sizes)
        else:
            self.capacity = self.free = UNLIMITED

    def _beat(self) -> None:
        with self._lock:
            attached = list(self._attached.values())
        lost = self._script(HEARTBEAT, *{name for name, _ in attached})
        for name, pages in attached:
            pages.forgotten |= name in lost

    def _expire(self) -> None:
        # A client's last heartbeat can be a period older than its departure.
        for name in self._script(EXPIRE, str(self._grace + 2)):
            RedisPages(self._link, int(name.split(b":")[1], 16), lambda: None).release()
            self._link.run([Command(KEYS[2], ("ZREM", KEYS[2], name))])
            logging.info("freed the pages of a departed client")

    def maintain(self) -> None:
        if time.monotonic() < self._beaten_at + 0.5:
            return
        self._beaten_at = time.monotonic()
        try:
            self._beat()
            # While we or Redis were away, clients had no way to show themselves.
            if time.monotonic() > self._started + self._grace:
                self._expire()
        except StoreError as error:
            self._started = time.monotonic()
            if str(error) != self._trouble:
                logging.warning("%s", error)
            self._trouble = str(error)
            return
        try:
            self._link.refresh()
            self._measure()
        except StoreError as error:
            logging.debug("%s", error)
