# SPDX-License-Identifier: MIT
"""The built-in store: its clients, and the arena's slots as the table needs them."""

import ctypes
import errno
import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from .. import wire
from ..connection import Connection
from ..ratelimit import RateLimit
from ..store import FREED, SPARE, TOPICS_CLIENT, Records, StoreError
from . import machine, native
from .arena import MAX_SLOTS, Arena, slots_for
from .records import LocalRecords
from .storefile import CLIENT, StoreFile
from .table import NO_FREE_SLOTS, PythonTable, Table

# Slots come from the system in such batches, and so many stay for reuse.
BATCH = 2 * wire.MAX_PAGES
# Beside its pages, the server needs this much memory.
OUR_OWN_PAGES = 4096


def size_text(pages: int) -> str:
    size, units = pages * 4.0, "KMGTP"
    while size >= 1024 and len(units) > 1:
        size, units = size / 1024, units[1:]
    return f"{size:.4g}{units[0]}"


class BuiltinPages:
    def __init__(self, store: "BuiltinStore", client: bytes, session: int) -> None:
        self.session = session
        self.table = store.table.new_client()
        self.connections = 0
        self.left_at = time.monotonic()
        self.is_spare = False  # The log has said that its grace period is over.
        # Has it had pages since its start or its RELEASE? See also its table.
        # Subscriptions depend on the session of topics even before that.
        self.wrote = client == TOPICS_CLIENT
        self._store = store
        self._client = client

    def room(self) -> tuple[int, int]:
        return self._store.quota, self.table.free()

    def serve_directly(self, connection: Connection) -> None:
        while self.table.serve(connection) and self._store.refill():
            pass

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Iterable[bytes]
    ) -> bool:
        if not self.table.fits(owner, addresses):
            return False
        for address, page in zip(addresses, pages):
            status, more = self.table.put(owner, tag, address, page), True
            # Another thread may have allocated the last slots, so try after that too.
            while status == NO_FREE_SLOTS and more:
                more = self._store.refill()
                status = self.table.put(owner, tag, address, page)
            if status != wire.OK:
                return False
        return True

    def get(self, owner: int, addresses: Sequence[int]) -> Sequence[bytes] | None:
        found = [page for at in addresses if (page := self.table.get(owner, at))]
        return found if len(found) == len(addresses) else None

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        self.wrote |= bool(self.table.held())
        self.table.remove(owner, tag, address, count)

    def drop(self, owner: int) -> None:
        self.wrote |= bool(self.table.held())
        self.table.drop(owner)

    def release(self) -> None:
        self.table.drop(None)
        self.wrote = False

    def detach(self) -> None:
        with self._store.changed:
            self.connections -= 1
            self.left_at = time.monotonic()
            if not (self.connections or self.wrote or self.table.held()):
                self._store.clients.pop(self._client).table.close()
            self._store.changed.notify_all()


def _load_library() -> tuple[ctypes.CDLL | None, str]:
    """Return the table in C if there is one, and words for the log."""
    try:
        return native.load(), "C"
    except OSError as why:
        return None, f"Python: {why}"


def _indexable(bytes_per_page: int) -> int:
    """Return how many pages on a disk our memory can keep track of."""
    return max(machine.memory_pages() - OUR_OWN_PAGES, 1) * wire.PAGE // bytes_per_page


def _capacity(asked: int | None, file: StoreFile | None, indexable: int) -> int:
    """Choose it if it was not given, and warn if it cannot all be there."""
    bounds = {}
    file = None if file and file.is_anonymous else file
    if not file or machine.is_in_memory(file.descriptor):
        bounds["memory"] = machine.memory_pages()
    if file and (disk := os.fstatvfs(file.descriptor)).f_blocks:
        ours = os.fstat(file.descriptor).st_blocks * 512
        bounds["disk space"] = (disk.f_bavail * disk.f_frsize + ours) // wire.PAGE
    what, room = min(bounds.items(), key=lambda bound: bound[1], default=("", 0))
    capacity = asked or (file.header.capacity if file else 0)
    if not capacity:
        usable = room - OUR_OWN_PAGES if what == "memory" else room
        most = min(room, indexable) * 3 // 4
        capacity = max(min(most, usable * 7 // 8, MAX_SLOTS // 2), 1)
    if slots_for(capacity) > MAX_SLOTS:
        raise StoreError("--capacity is at most 15T")
    if what and capacity > room:
        logging.warning(
            "warning: the capacity of %s exceeds the %s of %s that there is",
            *(size_text(capacity), size_text(room), what),
        )
    if capacity > indexable and "memory" not in bounds:
        logging.warning(
            "warning: the memory of %s cannot index the capacity of %s,"
            " so the store is full at %s",
            *map(size_text, (machine.memory_pages(), capacity, indexable)),
        )
    return capacity


class BuiltinStore:
    remote = False

    def __init__(
        self,
        file: StoreFile | None,
        capacity: int | None,
        quota: int | None,
        grace: float,
    ) -> None:
        self.changed = threading.Condition()  # guards the clients
        self.clients: dict[bytes, BuiltinPages] = {}
        self._records = LocalRecords()
        self.records: Records = self._records
        self._grace = grace
        self._closed = False
        self._complaints = RateLimit()
        self._arena_lock = threading.Lock()
        self._file = file
        self._departed_lock = threading.Lock()  # comes before the other two
        self._spare = 0  # the pages of clients whose grace period is over
        library, form = _load_library()
        each = (
            native.NativeTable.BYTES_PER_PAGE if library else PythonTable.BYTES_PER_PAGE
        )
        self._indexable = _indexable(each)
        self._capacity = _capacity(capacity, file, self._indexable)
        self.quota = min(quota or self._capacity, self._capacity)
        slots = slots_for(self._capacity)
        self._arena = file.map(slots) if file else Arena.in_memory(slots)
        self.table = self._make_table(library, slots - self._capacity)
        self.identity = file.header.identity if file else secrets.token_bytes(16)
        self.description = f"capacity {size_text(self._capacity)}"
        if quota:
            self.description += f", {size_text(self.quota)} for each client"
        if file:
            self._restore(file)
            self.description += f", in {file.name} with {self.table.held()} pages"
        self.description += f"; the data path is in {form}"
        self._update_limit()

    def _make_table(self, library: ctypes.CDLL | None, reservable: int) -> Table:
        if library:
            return native.NativeTable(library, self._arena, self.quota, reservable)
        return PythonTable(self._arena, self.quota)

    def _restore(self, file: StoreFile) -> None:
        for name, session, pieces in file.clients():
            pages = self.clients[name] = BuiltinPages(self, name, session)
            for piece in pieces:
                pages.table.restore(piece)
        self._arena.adopt(self.table.held())
        file.begin(self._arena, self._capacity)
        if TOPICS_CLIENT in self.clients:
            self._records.restore(self.clients[TOPICS_CLIENT])

    def _most_pages(self) -> int:
        return min(self._capacity, self._indexable, self._arena.most_slots())

    def _update_limit(self) -> None:
        self.table.limit(self._most_pages() + self._spare)

    def refill(self) -> bool:
        """Return False if there were no more slots to be had."""
        with self._arena_lock:
            slots = self._arena.allocate(BATCH)
            self.table.add_free(slots)
            if len(slots) < BATCH:
                self._update_limit()
        return bool(slots) or self._make_room(1)

    def room(self) -> tuple[int, int]:
        free = self._most_pages() + self._spare - self.table.held()
        return self._capacity, min(max(free, 0), self._capacity)

    def pages_in_memory(self) -> Sequence[int]:
        if self._file and not self._file.is_anonymous:
            return []
        with self.changed:
            return [n for pages in self.clients.values() if (n := pages.table.held())]

    def totals(self) -> Mapping[str, int]:
        return self.table.totals()

    def attach(self, client: bytes) -> BuiltinPages:
        with self.changed:
            if self._closed:
                raise StoreError("the server is stopping")
            if client not in self.clients:
                self.clients[client] = BuiltinPages(self, client, secrets.randbits(64))
            self.clients[client].connections += 1
            self.clients[client].is_spare = False
            return self.clients[client]

    def _departed(self) -> list[bytes]:
        """Return the clients whose grace period is over, the longest gone first."""
        cutoff = time.monotonic() - self._grace
        names = [
            name
            for name, pages in self.clients.items()
            if not (self._closed or pages.connections) and pages.left_at < cutoff
        ]
        return sorted(names, key=lambda name: self.clients[name].left_at)

    def _count_spare(self) -> None:
        with self._departed_lock, self.changed:
            spare = 0
            for name in self._departed():
                pages = self.clients[name]
                spare += (held := pages.table.held())
                if not held:
                    self.clients.pop(name).table.close()
                elif not pages.is_spare:
                    logging.info(SPARE, held)
                pages.is_spare = True
            self._spare = spare

    def _make_room(self, wanted: int) -> bool:
        """Free a departed client's pages, unless so many more fit as it is."""
        if not self._spare:
            return False
        with self._departed_lock:
            if self.table.held() + wanted <= self._most_pages():
                return False
            with self.changed:
                names = self._departed()
                if not names:
                    return False
                table = self.clients.pop(names[0]).table
            held = table.held()
            table.drop(None)
            table.close()
            self._spare = max(self._spare - held, 0)
        self._update_limit()
        logging.warning(FREED, held)
        return True

    def _trim(self, keep: int) -> bool:
        with self._arena_lock:
            slots = self.table.take_free(keep, BATCH)
            self._arena.deallocate(slots)
            self._update_limit()
        return bool(slots)

    def _maintain(self) -> None:
        self._log_file_error()
        self._count_spare()
        while self._make_room(0):
            pass
        before = self._arena.allocated
        while self._trim(BATCH):
            pass
        if before - self._arena.allocated > BATCH + self._arena.allocated // 64:
            machine.trim_heap()

    def _log_file_error(self) -> None:
        number = self._arena.error.value
        if not number:
            return
        self._arena.error.value = 0
        if self._complaints.allows(number):
            logging.error(
                "cannot read or write pages in %s: %s",
                self._file.name if self._file else "memory",
                "it has been truncated"
                if number == errno.ENODATA
                else os.strerror(number),
            )

    def periodic_tasks(self) -> Sequence[Callable[[], None]]:
        return [self._maintain]

    def _index(self) -> Iterator[bytes]:
        for name, pages in self.clients.items():
            if held := pages.table.held():
                yield CLIENT.pack(name, pages.session, held)
                yield from pages.table.take_entries()

    def _save_topics(self) -> None:
        pages = self.attach(TOPICS_CLIENT)
        if not self._records.save(pages):
            logging.warning("warning: the store is full, so topics lose their messages")
            pages.release()
        pages.detach()

    def close(self) -> None:
        if not self._file:
            return
        self._save_topics()
        with self.changed:
            self._closed = True
            self.changed.wait_for(
                lambda: not any(pages.connections for pages in self.clients.values())
            )
        while self._trim(0):
            pass
        with self._arena_lock:
            self._file.close(self._index())
        if not self._file.is_anonymous:
            logging.info("saved %d pages in %s", self.table.held(), self._file.name)
