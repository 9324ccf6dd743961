# SPDX-License-Identifier: MIT
"""What all connections share."""

import logging
import threading
from collections import Counter
from dataclasses import dataclass, field

from ..connection import Connection
from ..store import Store
from ..topics.members import Members


@dataclass
class Service:
    store: Store
    members: Members
    key: bytes | None
    idle: float  # seconds that a connection may go without a request
    totals: Counter[str] = field(default_factory=Counter)
    # Those of protocol 1 that have pages, which go with the connection.
    fragile: set[Connection] = field(default_factory=set)
    _channels: dict[tuple[bytes, int], Connection] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self.totals[name] += amount

    def end(self, connection: Connection, reason: str) -> None:
        if not connection.aborted:
            logging.warning("%s: closed: %s", connection.peer, reason)
            self.count("connections_dropped")
        connection.abort()

    def take_channel(self, name: tuple[bytes, int], connection: Connection) -> None:
        """Close the connection that this one replaces, if it is still there."""
        with self._lock:
            old = self._channels.get(name)
            self._channels[name] = connection
        if old:
            old.abort()

    def leave_channel(self, name: tuple[bytes, int], connection: Connection) -> None:
        with self._lock:
            if self._channels.get(name) is connection:
                del self._channels[name]
