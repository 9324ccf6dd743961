# SPDX-License-Identifier: MIT
"""What the server asks of a store. Every method may be called from any thread."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from .connection import Connection

# The pages of all topics' messages are kept as this client's.
TOPICS_CLIENT = b"netmalloc topics"
# What a store logs about a client whose grace period is over.
SPARE = "the %d pages of a departed client count as free, and stay until room is needed"
FREED = "freed %d pages of a departed client, as their room was needed"


class StoreError(Exception):
    """The store cannot be used, for now or as configured."""


class Pages(Protocol):
    """One client's pages. docs/protocol.md says how tags order the writes."""

    session: int

    def room(self) -> tuple[int, int]:
        """Return the capacity and the free pages, as this client has them."""

    def serve_directly(self, connection: Connection) -> None:
        """Answer any number of protocol 2 requests, and leave the next unread."""

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Iterable[bytes]
    ) -> bool:
        """Store the pages. Return False if one did not fit."""

    def get(self, owner: int, addresses: Sequence[int]) -> Sequence[bytes] | None:
        """Return the pages, or None if one is absent."""

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        """Forget consecutive pages."""

    def drop(self, owner: int) -> None:
        """Forget an owner's pages."""

    def release(self) -> None:
        """Forget all the client's pages."""

    def detach(self) -> None:
        """End one attach(). After the last, the grace period begins."""


def after(prefix: bytes) -> bytes:
    """Return a string that sorts after every record with this prefix."""
    return prefix + b"\xff" * 256


class Records(Protocol):
    """An ordered set of strings of under 256 bytes. None is a prefix of another."""

    def scan(
        self, prefix: bytes, most: int, skip: int = 0, start: bytes = b""
    ) -> list[bytes]:
        """Return some records that have this prefix, in order, from `start` on."""

    def change(
        self,
        add: Sequence[bytes] = (),
        remove: Sequence[bytes] = (),
        present: Sequence[bytes] = (),
        absent: Sequence[bytes] = (),
    ) -> bool:
        """In one step: check two lists of prefixes, remove by prefix, and add.

        False means that a check failed, which may be because the change was made
        already: a store can try twice.
        """


class Store(Protocol):
    records: Records
    identity: bytes
    description: str  # for the log
    # True if calls wait for a network, and so are worth making concurrently.
    remote: bool

    def room(self) -> tuple[int, int]:
        """Return the capacity and the free pages.

        The pages of clients whose grace period is over count as free. They go only
        when their room is needed, and those of the longest gone go first.
        """

    def totals(self) -> Mapping[str, int]:
        """Return the metrics of the requests that were served directly."""

    def attach(self, client: bytes) -> Pages:
        """Return a client's pages, for a new connection."""

    def pages_in_memory(self) -> Sequence[int]:
        """Return a count for each client that has pages in neither a file nor Redis."""

    def periodic_tasks(self) -> Sequence[Callable[[], None]]:
        """Return what to call several times a second, each from its own thread."""

    def close(self) -> None:
        """Every connection has been told to end."""
