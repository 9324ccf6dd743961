# SPDX-License-Identifier: MIT
"""The records of topics as one sorted set, shared by all servers on this Redis."""

from collections.abc import Sequence

from ..store import after
from .link import Command, Link
from .pages import PREFIX

KEY = PREFIX + b"{store}:topics"

# Each of ARGV is a letter that says what to do, and a record or a prefix.
CHANGE = """#!lua flags=allow-oom
local function scan(prefix, most)
    local last = '(' .. prefix .. string.rep('\\255', 256)
    return redis.call('ZRANGE', KEYS[1], '[' .. prefix, last, 'BYLEX', 'LIMIT', 0, most)
end
for _, word in ipairs(ARGV) do
    local verb, text = word:sub(1, 1), word:sub(2)
    if verb == '+' then
        redis.call('ZADD', KEYS[1], 0, text)
    elseif verb == '-' then
        for _, each in ipairs(scan(text, -1)) do redis.call('ZREM', KEYS[1], each) end
    elseif (verb == '?') ~= (#scan(text, 1) == 1) then
        return 0
    end
end
return 1"""


class RedisRecords:
    """The protocol Records describes the methods."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def scan(
        self, prefix: bytes, most: int, skip: int = 0, start: bytes = b""
    ) -> list[bytes]:
        bounds = b"[" + max(prefix, start), b"(" + after(prefix)
        words = "ZRANGE", KEY, *bounds, "BYLEX", "LIMIT", skip, most
        return list(self._link.run([Command(KEY, words)])[0])

    def change(
        self,
        add: Sequence[bytes] = (),
        remove: Sequence[bytes] = (),
        present: Sequence[bytes] = (),
        absent: Sequence[bytes] = (),
    ) -> bool:
        steps = {b"?": present, b"!": absent, b"-": remove, b"+": add}
        words = [verb + text for verb, texts in steps.items() for text in texts]
        command = Command(KEY, ("EVAL", CHANGE, 1, KEY, *words))
        return bool(self._link.run([command], replicated=True)[0])
