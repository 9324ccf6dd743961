# SPDX-License-Identifier: MIT
"""The table in C, whose calls run on any number of cores. See table.py."""

import ctypes
import os
from array import array
from collections.abc import Iterable, Mapping, Sequence
from ctypes import c_bool, c_char_p, c_double, c_int, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import Any

from .. import wire
from ..connection import CUT_SHORT, Connection
from .arena import Arena
from .table import ENTRY, NO_FREE_SLOTS, ClientTable

# Names the library, or is "python". It is there for tests.
VARIABLE = "NETMALLOC_TABLE"
PACKAGE = Path(__file__).resolve().parent.parent
LIBRARY = "fast-table.so"  # a name that no import statement can take for a module
PLACES = PACKAGE / LIBRARY, PACKAGE.parent.parent / "build/server" / LIBRARY

# These follow server/native/table.h.
INTERFACE = 3
_CUT, _BROKEN = -3, -4
_ALL_OWNERS = 2**64 - 1
_ENTRIES_AT_ONCE = 2048
_P, _N = c_void_p, c_uint64
_FUNCTIONS: dict[str, list[Any]] = {  # the result, then the arguments
    "table_new": [_P, _P, _P, _P, c_int, _N, _N, _N, _N],
    "table_held": [_N, _P],
    "table_limit": [None, _P, _N],
    "table_add_free": [None, _P, _P, _N],
    "table_take_free": [_N, _P, _N, _P, _N],
    "table_total": [_N, _P, c_int],
    "client_new": [_P, _P],
    "client_close": [None, _P],
    "client_held": [_N, _P],
    "client_free": [_N, _P],
    "client_fits": [c_bool, _P, _N, _P, _N],
    "client_put": [c_int, _P, _N, _N, _N, c_char_p],
    "client_get": [c_bool, _P, _N, _N, _P],
    "client_remove": [None, _P, _N, _N, _N, _N],
    "client_drop": [None, _P, _N],
    "client_take_entries": [_N, _P, _P, _N],
    "client_restore": [c_bool, _P, c_char_p, _N],
    "client_serve": [c_int, _P, _P],
}


class _Connection(ctypes.Structure):
    _fields_ = [
        ("deadline", c_void_p),
        ("timeout", c_double),
        ("socket", c_int),
        ("have", c_uint32),
        ("unread", ctypes.c_ubyte * (wire.REQUEST.size + 8 * wire.MAX_PAGES)),
    ]


def load() -> ctypes.CDLL:
    """Raise OSError, with the reason, if there is no library to use."""
    named = os.environ.get(VARIABLE)
    if named == "python":
        raise OSError(f"{VARIABLE} asks for it")
    path = named or next((str(path) for path in PLACES if path.exists()), None)
    if not path:
        raise OSError("'make user' builds the faster one in C")
    library = ctypes.CDLL(path, use_errno=True)
    if c_int.in_dll(library, "nm_interface").value != INTERFACE:
        raise OSError(f"{path} is of another version; run 'make user'")
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(library, f"nm_{name}")
        function.restype, function.argtypes = result, arguments
    return library


def _address(buffer: Any) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _made(thing: int | None) -> int:
    if not thing:
        raise MemoryError
    return thing


class NativeTable:
    BYTES_PER_PAGE = 64  # the most memory that it takes to find a page again

    def __init__(
        self, c: ctypes.CDLL, arena: Arena, quota: int, reservable: int
    ) -> None:
        mapping = _address(arena.view) if arena.view else None
        shared = mapping, _address(arena.states), _address(arena.error)
        where = arena.file, arena.offset, arena.slots
        self._c = c
        self._it = _made(c.nm_table_new(*shared, *where, quota, reservable))

    def new_client(self) -> ClientTable:
        return _NativeClientTable(self._c, _made(self._c.nm_client_new(self._it)))

    def held(self) -> int:
        return int(self._c.nm_table_held(self._it))

    def limit(self, pages: int) -> None:
        self._c.nm_table_limit(self._it, pages)

    def add_free(self, slots: "array[int]") -> None:
        self._c.nm_table_add_free(self._it, *slots.buffer_info())

    def take_free(self, keep: int, most: int) -> "array[int]":
        slots = array("I", [0]) * most
        return slots[: self._c.nm_table_take_free(self._it, keep, *slots.buffer_info())]

    def totals(self) -> Mapping[str, int]:
        names = enumerate(wire.METRICS.values())
        return {name: self._c.nm_table_total(self._it, n) for n, name in names}


class _NativeClientTable:
    def __init__(self, c: ctypes.CDLL, it: int) -> None:
        self._c, self._it = c, it

    def held(self) -> int:
        return int(self._c.nm_client_held(self._it))

    def free(self) -> int:
        return int(self._c.nm_client_free(self._it))

    def serve(self, connection: Connection) -> bool:
        deadline, unread = ctypes.addressof(connection.deadline), connection.unread
        link = _Connection(
            deadline, connection.timeout, connection.fileno(), len(unread)
        )
        ctypes.memmove(link.unread, unread, len(unread))
        outcome: int = self._c.nm_client_serve(self._it, ctypes.byref(link))
        if outcome == _CUT:
            raise wire.ProtocolError(CUT_SHORT)
        if outcome == _BROKEN:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        connection.unread = ctypes.string_at(link.unread, link.have)
        return outcome == NO_FREE_SLOTS

    def fits(self, owner: int, addresses: Sequence[int]) -> bool:
        listed = array("Q", addresses)
        return bool(self._c.nm_client_fits(self._it, owner, *listed.buffer_info()))

    def put(self, owner: int, tag: int, address: int, page: bytes) -> int:
        return int(self._c.nm_client_put(self._it, owner, tag, address, page))

    def get(self, owner: int, address: int) -> bytes | None:
        page = ctypes.create_string_buffer(wire.PAGE)
        found = self._c.nm_client_get(self._it, owner, address, page)
        return page.raw if found else None

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        self._c.nm_client_remove(self._it, owner, tag, address, count)

    def drop(self, owner: int | None) -> None:
        self._c.nm_client_drop(self._it, _ALL_OWNERS if owner is None else owner)

    def take_entries(self) -> Iterable[bytes]:
        piece = ctypes.create_string_buffer(_ENTRIES_AT_ONCE * ENTRY.size)
        while n := self._c.nm_client_take_entries(self._it, piece, _ENTRIES_AT_ONCE):
            yield ctypes.string_at(piece, n * ENTRY.size)

    def restore(self, entries: bytes) -> None:
        _made(self._c.nm_client_restore(self._it, entries, len(entries) // ENTRY.size))

    def close(self) -> None:
        self._c.nm_client_close(self._it)
