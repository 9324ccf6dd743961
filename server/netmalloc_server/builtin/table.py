# SPDX-License-Identifier: MIT
"""The table finds each client's pages in the arena.

This module has the table's interface, and a plain table in Python so that a bare
checkout can serve pages and open a store's file. server/native/ has the fast one.
"""

import struct
import threading
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from .. import wire
from ..connection import Connection
from ..wire import PAGE
from .arena import Arena

NO_FREE_SLOTS = -1  # a result of put(), beside wire.OK and wire.FULL
# A held page, as the store's file has it: owner, address, tag, slot.
ENTRY = struct.Struct("<QQQQ")


class ClientTable(Protocol):
    """One client's part of a table."""

    def held(self) -> int:
        """Return how many slots the client holds."""

    def free(self) -> int:
        """Return how many more slots it may hold."""

    def serve(self, connection: Connection) -> bool:
        """Answer any requests, and leave one unread. True if it needs free slots."""

    def fits(self, owner: int, addresses: Sequence[int]) -> bool:
        """Is there room for those of the pages that are new?"""

    def put(self, owner: int, tag: int, address: int, page: bytes) -> int:
        """Copy a page in. An overwrite needs no slot."""

    def get(self, owner: int, address: int) -> bytes | None:
        """Return a copy of a page, or None if it is absent."""

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        """Forget consecutive pages."""

    def drop(self, owner: int | None) -> None:
        """Forget an owner's pages, or all."""

    def take_entries(self) -> Iterable[bytes]:
        """List its pages, in small pieces. Nothing uses the table after this."""

    def restore(self, entries: bytes) -> None:
        """Take such a piece back, and mark its slots in the arena's states."""

    def close(self) -> None:
        """Free the client's table, which is empty and is not used again."""


class Table(Protocol):
    def new_client(self) -> ClientTable:
        """Return an empty table for one more client."""

    def held(self) -> int:
        """Return how many slots all clients hold."""

    def limit(self, pages: int) -> None:
        """Set how many slots they may hold."""

    def add_free(self, slots: "array[int]") -> None:
        """Add allocated slots to the free list."""

    def take_free(self, keep: int, most: int) -> "array[int]":
        """Hand back up to `most` free slots, and leave at least `keep`."""

    def totals(self) -> Mapping[str, int]:
        """Return the metrics of serve()."""


class PythonTable:
    """One lock guards it all. Pages are copied in and out under that lock."""

    BYTES_PER_PAGE = 256  # the most memory that it takes to find a page again

    def __init__(self, arena: Arena, quota: int) -> None:
        self.arena, self.quota = arena, quota
        self.lock = threading.Lock()
        self.free_slots = array("I")
        self.tags = array("Q")  # by slot; it grows as slots are used
        self.total = self.most = 0

    def new_client(self) -> ClientTable:
        return _PythonClientTable(self)

    def held(self) -> int:
        return self.total

    def limit(self, pages: int) -> None:
        self.most = pages

    def add_free(self, slots: "array[int]") -> None:
        with self.lock:
            self.free_slots.extend(reversed(slots))

    def take_free(self, keep: int, most: int) -> "array[int]":
        with self.lock:
            count = min(len(self.free_slots) - keep, most)
            return array("I", (self.free_slots.pop() for _ in range(count)))

    def totals(self) -> Mapping[str, int]:
        return {}


class _PythonClientTable:
    def __init__(self, table: PythonTable) -> None:
        self._table = table
        self._slots: dict[int, dict[int, int]] = {}  # by owner, then by address
        self._held = 0

    def _hold(self, owner: int, address: int, tag: int, slot: int) -> None:
        tags = self._table.tags
        tags.extend([0] * (slot + 1 - len(tags)))
        tags[slot] = tag
        self._slots.setdefault(owner, {})[address] = slot
        self._held += 1
        self._table.total += 1

    def _forget(self, owner: int, address: int) -> None:
        self._table.free_slots.append(self._slots[owner].pop(address))
        if not self._slots[owner]:
            del self._slots[owner]
        self._held -= 1
        self._table.total -= 1

    def _find(self, owner: int, address: int) -> int | None:
        return self._slots.get(owner, {}).get(address)

    def held(self) -> int:
        return self._held

    def free(self) -> int:
        table = self._table
        return max(min(table.most - table.total, table.quota - self._held), 0)

    def serve(self, connection: Connection) -> bool:
        """Every request is left to the caller, which calls get() and put()."""
        return False

    def fits(self, owner: int, addresses: Sequence[int]) -> bool:
        with self._table.lock:
            return sum(self._find(owner, at) is None for at in addresses) <= self.free()

    def put(self, owner: int, tag: int, address: int, page: bytes) -> int:
        table = self._table
        with table.lock:
            slot = self._find(owner, address)
            if slot is None:
                if not self.free():
                    return wire.FULL
                if not table.free_slots:
                    return NO_FREE_SLOTS
                if not table.arena.write(table.free_slots[-1], page):
                    return wire.FULL
                self._hold(owner, address, tag, table.free_slots.pop())
            elif table.tags[slot] <= tag:
                table.tags[slot] = tag
                if not table.arena.write(slot, page):
                    return wire.FULL
            return wire.OK

    def get(self, owner: int, address: int) -> bytes | None:
        with self._table.lock:
            slot = self._find(owner, address)
            return None if slot is None else self._table.arena.read(slot)

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        with self._table.lock:
            for at in range(address, address + count * PAGE, PAGE):
                slot = self._find(owner, at)
                if slot is not None and self._table.tags[slot] <= tag:
                    self._forget(owner, at)

    def drop(self, owner: int | None) -> None:
        with self._table.lock:
            for each in list(self._slots) if owner is None else [owner]:
                for address in list(self._slots.get(each, ())):
                    self._forget(each, address)

    def take_entries(self) -> Iterable[bytes]:
        for owner, slots in self._slots.items():
            for address, slot in slots.items():
                yield ENTRY.pack(owner, address, self._table.tags[slot], slot)

    def restore(self, entries: bytes) -> None:
        for owner, address, tag, slot in ENTRY.iter_unpack(entries):
            self._hold(owner, address, tag, slot)
            self._table.arena.states[slot] = 1

    def close(self) -> None:
        """The garbage collector frees it."""
