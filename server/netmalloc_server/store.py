# SPDX-License-Identifier: MIT
"""What the server asks of a store. Every method may be called from any thread."""

from collections.abc import Sequence
from typing import Protocol


class StoreError(Exception):
    """The store cannot be used, for now or as configured."""


class Pages(Protocol):
    """One client's pages. docs/protocol.md says how tags order the writes."""

    session: int

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Sequence[bytes]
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


class Store(Protocol):
    identity: bytes
    capacity: int  # in pages, as free is
    free: int
    # True if calls wait for a network, and so are worth making side by side.
    remote: bool

    def attach(self, client: bytes) -> Pages:
        """Return a client's pages, for a new connection."""

    def maintain(self) -> None:
        """Do periodic work, such as freeing the pages of departed clients."""
