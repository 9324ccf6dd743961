# SPDX-License-Identifier: MIT
"""How one client's pages lie in Redis. docs/scaling.md gives the layout."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ..connection import Connection
from ..ratelimit import RateLimit
from ..store import StoreError
from ..wire import PAGE
from .link import Command, Full, Link, Migrating, Refusing

PREFIX = b"netmalloc:1:"  # the number is the layout's version
CHUNK_PAGES = 64
CHUNKS_IN_A_ROW = 4  # that share a group, and so a shard
GROUPS = 128

# KEYS: the chunk; and its owner's chunks and its group's owners, which are the
# indexes. Redis refuses several keys while their slot is moving, so then the
# scripts get only the chunk, and must not look at it once they have emptied it.
# ARGV: chunk number, owner, tag, a byte for each slot, then the pages.
_WRITE = """
local fields = {}
for i = 1, #ARGV[4] do
    local slot = ARGV[4]:byte(i)
    local tag = redis.call('HGET', KEYS[1], 't' .. slot)
    if not tag and not may_add then return 0 end
    if not tag or tag <= ARGV[3] then
        local n = #fields
        fields[n + 1], fields[n + 2] = slot, ARGV[5]:sub(i * 4096 - 4095, i * 4096)
        fields[n + 3], fields[n + 4] = 't' .. slot, ARGV[3]
    end
end
if #fields > 0 then redis.call('HSET', KEYS[1], unpack(fields)) end
if KEYS[2] then
    redis.call('SADD', KEYS[2], ARGV[1])
    redis.call('SADD', KEYS[3], ARGV[2])
end
return 1"""
PUT = "#!lua\nlocal may_add = true" + _WRITE
OVERWRITE = "#!lua flags=allow-oom\nlocal may_add = false" + _WRITE

# The same keys. ARGV: chunk number, owner, tag, first slot, last slot.
REMOVE = """#!lua flags=allow-oom
local fields = {}
for slot = tonumber(ARGV[4]), tonumber(ARGV[5]) do
    local tag = redis.call('HGET', KEYS[1], 't' .. slot)
    if tag and tag <= ARGV[3] then
        fields[#fields + 1], fields[#fields + 2] = slot, 't' .. slot
    end
end
local emptied = redis.call('HLEN', KEYS[1]) == #fields
if #fields > 0 then redis.call('HDEL', KEYS[1], unpack(fields)) end
if emptied and KEYS[2] then
    local chunks = redis.call('SCARD', KEYS[2])
    if redis.call('SREM', KEYS[2], ARGV[1]) == chunks then
        redis.call('SREM', KEYS[3], ARGV[2])
    end
end
return 1"""

ANYWAY = "#!lua flags=allow-oom\nreturn redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))"
ANY_TAG = 2**64
BATCH = 256


def anyway(command: str, key: bytes, *words: object) -> Command:
    """A small write that a full Redis must take too."""
    return Command(key, ("EVAL", ANYWAY, 1, key, command, *words))


class _Change(NamedTuple):
    owner: int
    chunk: int
    tag: int
    rest: tuple[bytes | int, ...]


def _by_chunk(addresses: Sequence[int]) -> dict[int, dict[int, int]]:
    """Map each chunk's slots to their places in the request."""
    chunks: dict[int, dict[int, int]] = defaultdict(dict)
    for place, address in enumerate(addresses):
        chunk, slot = divmod(address // PAGE, CHUNK_PAGES)
        chunks[chunk][slot] = place
    return chunks


class RedisPages:
    _complaints = RateLimit()  # for all clients together

    def __init__(
        self,
        link: Link,
        session: int,
        room: Callable[[], tuple[int, int]],
        detach: Callable[[], None] = lambda: None,
        make_room: Callable[[], bool] = lambda: False,
    ) -> None:
        self.session = session
        self.forgotten = False  # Redis may have lost the session's pages
        self._link = link
        self._room = room
        self._detach = detach
        self._make_room = make_room

    def room(self) -> tuple[int, int]:
        return self._room()

    def serve_directly(self, connection: Connection) -> None:
        """Every page has to be copied on its way to Redis."""

    def _group_key(self, group: int) -> bytes:
        return b"%s{%016x:%d}" % (PREFIX, self.session, group)

    def _keys(self, owner: int, chunk: int) -> tuple[bytes, bytes, bytes]:
        if self.forgotten:
            raise StoreError("Redis may have lost this client's pages")
        owners = self._group_key((chunk // CHUNKS_IN_A_ROW + owner) % GROUPS)
        chunks = b"%s:%d" % (owners, owner)
        return b"%s:%x" % (chunks, chunk), chunks, owners

    def _command(self, script: str, change: _Change, key_count: int) -> Command:
        keys = self._keys(change.owner, change.chunk)[:key_count]
        # Lua's numbers are too short for a tag, so it compares them as text.
        words = change.chunk, change.owner, b"%020d" % change.tag, *change.rest
        return Command(keys[0], ("EVAL", script, key_count, *keys, *words))

    def _mend_index(self, index: bytes, member: int, key: bytes, write: bool) -> None:
        """Looking after the removal keeps a member that was added meanwhile."""
        exists = [Command(key, ("EXISTS", key))]
        if not self._link.run(exists)[0]:
            self._link.run([anyway("SREM", index, member)])
        if self._link.run(exists)[0]:
            self._link.run([anyway("SADD", index, member)], write)

    def _change(self, script: str, changes: Sequence[_Change]) -> list[Any]:
        write = script != REMOVE
        try:
            return self._link.run([self._command(script, c, 3) for c in changes], write)
        except Migrating:
            done = self._link.run([self._command(script, c, 1) for c in changes], write)
        for change in changes:
            chunk, chunks, owners = self._keys(change.owner, change.chunk)
            self._mend_index(chunks, change.chunk, chunk, write)
            self._mend_index(owners, change.owner, chunks, write)
        return done

    def _put(self, changes: Sequence[_Change]) -> bool:
        while True:
            try:
                return all(self._change(PUT, changes))
            except Full:
                if all(self._change(OVERWRITE, changes)):
                    return True
                if not self._make_room():
                    return False

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Iterable[bytes]
    ) -> bool:
        changes, listed = [], [*pages]
        for chunk, slots in _by_chunk(addresses).items():
            body = b"".join(listed[place] for place in slots.values())
            changes.append(_Change(owner, chunk, tag, (bytes(slots), body)))
        try:
            return self._put(changes)
        except Refusing as refusal:
            if self._complaints.allows():
                logging.warning("the store is full for now: %s", refusal)
            return False

    def get(self, owner: int, addresses: Sequence[int]) -> Sequence[bytes] | None:
        chunks = _by_chunk(addresses)
        keys = [self._keys(owner, chunk)[0] for chunk in chunks]
        replies = self._link.run(
            [
                Command(key, ("HMGET", key, *slots))
                for key, slots in zip(keys, chunks.values())
            ]
        )
        found = {}
        for slots, pages in zip(chunks.values(), replies):
            for place, page in zip(slots.values(), pages):
                if page is None or len(page) != PAGE:
                    return None
                found[addresses[place]] = page
        return [found[address] for address in addresses]

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        first, last = address // PAGE, address // PAGE + count - 1
        changes = []
        for chunk in range(first // CHUNK_PAGES, last // CHUNK_PAGES + 1):
            base = chunk * CHUNK_PAGES
            slots = max(first - base, 0), min(last - base, CHUNK_PAGES - 1)
            changes.append(_Change(owner, chunk, tag, slots))
        self._change(REMOVE, changes)

    def _members(self, keys: list[bytes]) -> list[list[int]]:
        replies = self._link.run([Command(key, ("SMEMBERS", key)) for key in keys])
        return [[int(member) for member in reply] for reply in replies]

    def _chunks(self, places: list[tuple[bytes, int]]) -> list[tuple[int, int]]:
        """Return each owner and chunk in these pairs of group and owner."""
        indexes = self._members([b"%s:%d" % place for place in places])
        return [
            (owner, chunk)
            for (_, owner), chunks in zip(places, indexes)
            for chunk in chunks
        ]

    def _all_chunks(self) -> list[tuple[int, int]]:
        groups = [self._group_key(group) for group in range(GROUPS)]
        owners = zip(groups, self._members(groups))
        return self._chunks([(group, owner) for group, all in owners for owner in all])

    def _remove_all(self, chunks: list[tuple[int, int]]) -> None:
        changes = [_Change(*each, ANY_TAG, (0, CHUNK_PAGES - 1)) for each in chunks]
        for start in range(0, len(changes), BATCH):
            self._change(REMOVE, changes[start : start + BATCH])

    def count(self) -> int:
        """Each page has two fields."""
        keys = [self._keys(*each)[0] for each in self._all_chunks()]
        asks = [Command(key, ("HLEN", key)) for key in keys]
        batches = (asks[at : at + BATCH] for at in range(0, len(asks), BATCH))
        return sum(int(n) for batch in batches for n in self._link.run(batch)) // 2

    def drop(self, owner: int) -> None:
        places = [(self._group_key(group), owner) for group in range(GROUPS)]
        self._remove_all(self._chunks(places))

    def release(self) -> None:
        self._remove_all(self._all_chunks())

    def detach(self) -> None:
        self._detach()
