# SPDX-License-Identifier: MIT
"""The built-in store, which keeps pages in this process's memory."""

import ctypes
import logging
import secrets
import threading
import time
from collections.abc import Sequence
from itertools import repeat

from .wire import PAGE


class _Owner:
    __slots__ = ("pages", "tags", "peak")

    def __init__(self) -> None:
        self.pages: dict[int, bytes] = {}
        self.tags: dict[int, int] = {}
        self.peak = 0

    def compact(self) -> None:
        """Rebuild the tables once a quarter is gone: a dict never shrinks."""
        if 4 * len(self.pages) < 3 * self.peak:
            self.pages = dict(self.pages.items())
            self.tags = dict(self.tags.items())
            self.peak = len(self.pages)


class MemoryPages:
    def __init__(self, store: "MemoryStore", client: bytes) -> None:
        self.session = secrets.randbits(64)
        self.connections = 0
        self.left_at = 0.0
        self._store = store
        self._client = client
        self._owners: dict[int, _Owner] = {}
        self._wrote = False

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Sequence[bytes]
    ) -> bool:
        with self._store.lock:
            held = self._owners.get(owner) or _Owner()
            old = [held.tags.get(address, -1) for address in addresses]
            if old.count(-1) > self._store.free:
                return False
            if max(old) > tag:
                pages = [page for page, was in zip(pages, old) if was <= tag]
                addresses = [at for at, was in zip(addresses, old) if was <= tag]
            before = len(held.pages)
            held.pages.update(zip(addresses, pages))
            held.tags.update(zip(addresses, repeat(tag)))
            held.peak = max(held.peak, len(held.pages))
            self._store.free -= len(held.pages) - before
            self._owners[owner] = held
            self._wrote = True
        return True

    def get(self, owner: int, addresses: Sequence[int]) -> Sequence[bytes] | None:
        try:
            return list(map(self._owners[owner].pages.__getitem__, addresses))
        except KeyError:
            return None

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        span = range(address, address + count * PAGE, PAGE)
        with self._store.lock:
            held = self._owners.get(owner)
            if not held:
                return
            tags = held.tags
            candidates = span if count < len(tags) else filter(span.__contains__, tags)
            doomed = [at for at in candidates if tags.get(at, tag + 1) <= tag]
            for at in doomed:
                del held.pages[at], tags[at]
            self._store.give_back(len(doomed))
            held.compact()
            if not held.pages:
                del self._owners[owner]

    def drop(self, owner: int) -> None:
        with self._store.lock:
            held = self._owners.pop(owner, None)
            self._store.give_back(len(held.pages) if held else 0)

    def release(self) -> None:
        with self._store.lock:
            for owner in list(self._owners):
                self.drop(owner)
            self._wrote = False

    def detach(self) -> None:
        with self._store.lock:
            self.connections -= 1
            self.left_at = time.monotonic()
            if not self.connections and not self._wrote:
                del self._store.clients[self._client]


class MemoryStore:
    remote = False

    def __init__(self, capacity: int, grace: float) -> None:
        self.identity = secrets.token_bytes(16)
        self.capacity = self.free = capacity
        self.lock = threading.RLock()  # held for every change, by any client
        self.clients: dict[bytes, MemoryPages] = {}
        self._grace = grace
        self._freed = 0
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None)

    def give_back(self, pages: int) -> None:
        self.free += pages
        self._freed += pages

    def attach(self, client: bytes) -> MemoryPages:
        with self.lock:
            if client not in self.clients:
                self.clients[client] = MemoryPages(self, client)
            self.clients[client].connections += 1
            return self.clients[client]

    def maintain(self) -> None:
        cutoff = time.monotonic() - self._grace
        with self.lock:
            for client, pages in list(self.clients.items()):
                if not pages.connections and pages.left_at < cutoff:
                    before = self.free
                    self.clients.pop(client).release()
                    if self.free > before:
                        freed = self.free - before
                        logging.info("freed %d pages of a departed client", freed)
            due = self._freed > 256 + (self.capacity - self.free) // 64
            if due:
                self._freed = 0
        # glibc keeps freed memory in the middle of its heap unless told.
        if due and self._trim:
            self._trim(0)
