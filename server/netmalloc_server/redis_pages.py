# SPDX-License-Identifier: MIT
"""How one client's pages lie in Redis. docs/scaling.md gives the layout."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from .redis_link import Command, Full, Link
from .store import StoreError
from .wire import PAGE

PREFIX = b"netmalloc:1:"  # the number is the layout's version
CHUNK_PAGES = 64
CHUNKS_IN_A_ROW = 4  # that share a group, and so a shard
GROUPS = 128

# KEYS: the chunk, its owner's chunks, its group's owners.
# ARGV: chunk number, owner, tag, a byte for each slot, then the pages.
PUT = """#!lua
local fields = {}
for i = 1, #ARGV[4] do
    local slot = ARGV[4]:byte(i)
    local tag = redis.call('HGET', KEYS[1], 't' .. slot)
    if not tag or tag <= ARGV[3] then
        local n = #fields
        fields[n + 1], fields[n + 2] = slot, ARGV[5]:sub(i * 4096 - 4095, i * 4096)
        fields[n + 3], fields[n + 4] = 't' .. slot, ARGV[3]
    end
end
if #fields > 0 then redis.call('HSET', KEYS[1], unpack(fields)) end
redis.call('SADD', KEYS[2], ARGV[1])
return redis.call('SADD', KEYS[3], ARGV[2])"""

# The same keys. ARGV: chunk number, owner, tag, first slot, last slot.
REMOVE = """#!lua flags=allow-oom
for slot = tonumber(ARGV[4]), tonumber(ARGV[5]) do
    local tag = redis.call('HGET', KEYS[1], 't' .. slot)
    if tag and tag <= ARGV[3] then redis.call('HDEL', KEYS[1], slot, 't' .. slot) end
end
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('SREM', KEYS[2], ARGV[1]) end
if redis.call('EXISTS', KEYS[2]) == 0 then redis.call('SREM', KEYS[3], ARGV[2]) end
return 0"""

ANY_TAG = 2**64
BATCH = 256


def _by_chunk(addresses: Sequence[int]) -> dict[int, dict[int, int]]:
    """Map each chunk's slots to their places in the request."""
    chunks: dict[int, dict[int, int]] = defaultdict(dict)
    for place, address in enumerate(addresses):
        chunk, slot = divmod(address // PAGE, CHUNK_PAGES)
        chunks[chunk][slot] = place
    return chunks


class RedisPages:
    def __init__(self, link: Link, session: int, detach: Callable[[], None]) -> None:
        self.session = session
        self.forgotten = False  # Redis no longer knows the session
        self._link = link
        self._detach = detach

    def _group_key(self, group: int) -> bytes:
        return b"%s{%016x:%d}" % (PREFIX, self.session, group)

    def _keys(self, owner: int, chunk: int) -> tuple[bytes, bytes, bytes]:
        if self.forgotten:
            raise StoreError("Redis has lost this client's session")
        owners = self._group_key((chunk // CHUNKS_IN_A_ROW + owner) % GROUPS)
        chunks = b"%s:%d" % (owners, owner)
        return b"%s:%x" % (chunks, chunk), chunks, owners

    def _script(
        self, script: str, owner: int, chunk: int, tag: int, *rest: bytes | int
    ) -> Command:
        keys = self._keys(owner, chunk)
        # Lua's numbers are too short for a tag, so it compares them as text.
        words = "EVAL", script, 3, *keys, chunk, owner, b"%020d" % tag, *rest
        return Command(keys[0], words)

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Sequence[bytes]
    ) -> bool:
        commands = []
        for chunk, slots in _by_chunk(addresses).items():
            body = b"".join(pages[place] for place in slots.values())
            commands.append(self._script(PUT, owner, chunk, tag, bytes(slots), body))
        try:
            self._link.run(commands, replicated=True)
        except Full:
            return False
        return True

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
        commands = []
        for chunk in range(first // CHUNK_PAGES, last // CHUNK_PAGES + 1):
            base = chunk * CHUNK_PAGES
            slots = max(first - base, 0), min(last - base, CHUNK_PAGES - 1)
            commands.append(self._script(REMOVE, owner, chunk, tag, *slots))
        self._link.run(commands)

    def _members(self, keys: list[bytes]) -> list[list[int]]:
        replies = self._link.run([Command(key, ("SMEMBERS", key)) for key in keys])
        return [[int(member) for member in reply] for reply in replies]

    def _remove_all(self, places: list[tuple[bytes, int]]) -> None:
        """Empty these pairs of group and owner, by way of their indexes."""
        indexes = self._members([b"%s:%d" % place for place in places])
        commands = [
            self._script(REMOVE, owner, chunk, ANY_TAG, 0, CHUNK_PAGES - 1)
            for (_, owner), chunks in zip(places, indexes)
            for chunk in chunks
        ]
        for start in range(0, len(commands), BATCH):
            self._link.run(commands[start : start + BATCH])

    def drop(self, owner: int) -> None:
        self._remove_all([(self._group_key(group), owner) for group in range(GROUPS)])

    def release(self) -> None:
        groups = [self._group_key(group) for group in range(GROUPS)]
        owners = zip(groups, self._members(groups))
        self._remove_all([(group, owner) for group, all in owners for owner in all])

    def detach(self) -> None:
        self._detach()
