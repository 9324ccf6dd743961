# SPDX-License-Identifier: MIT
"""Accepts connections, gives each a thread, and bounds their number and time."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Callable

from .. import wire
from ..connection import Connection
from ..store import StoreError
from . import protocol1, protocol2
from .service import Service

HANDSHAKE_SECONDS = 10.0
ROUND_SECONDS = 0.25


def address_text(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Listener:
    def __init__(self, service: Service, host: str, port: int, limit: int) -> None:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # The module takes "localhost" for 127.0.0.1, so prefer IPv4.
        family, _, _, _, address = min(found, key=lambda entry: entry[0])
        self._sock = socket.create_server(
            address, family=family, backlog=1024, dualstack_ipv6=address[0] == "::"
        )
        self._sock.setblocking(False)
        self.address: tuple[str, int] = self._sock.getsockname()[:2]
        self.stopping = False
        self.connections: dict[Connection, None] = {}  # oldest first
        self._service = service
        self._limit = limit
        self._lock = threading.Lock()

    def run(self) -> None:
        """Serve until self.stopping is set."""
        members = self._service.members
        for task in *self._service.store.periodic_tasks(), members.beat, members.expire:
            threading.Thread(target=self._repeat, args=[task], daemon=True).start()
        next_round = 0.0
        with self._sock, selectors.DefaultSelector() as selector:
            selector.register(self._sock, selectors.EVENT_READ)
            while not self.stopping:
                if selector.select(ROUND_SECONDS):
                    self._accept()
                if time.monotonic() > next_round:
                    self._end_overdue()
                    next_round = time.monotonic() + ROUND_SECONDS

    def close_connections(self) -> None:
        for connection in self._open():
            connection.abort()

    def _open(self) -> list[Connection]:
        with self._lock:
            return [each for each in self.connections if not each.aborted]

    def _repeat(self, task: Callable[[], None]) -> None:
        """Pages depend on these, so nothing that goes wrong may end one."""
        last_error = ""
        while not self.stopping:
            time.sleep(ROUND_SECONDS)
            try:
                task()
                last_error = ""
            except Exception as error:
                if repr(error) != last_error:
                    logging.warning(
                        "%s", error, exc_info=not isinstance(error, StoreError)
                    )
                last_error = repr(error)

    def _end_overdue(self) -> None:
        now = time.monotonic()
        for connection in self._open():
            if connection.deadline.value < now:
                self._service.end(connection, "silent for too long")

    def _make_room(self) -> bool:
        """At the limit, one that has not shown itself yields to a newcomer."""
        if len(self.connections) < self._limit:
            return True
        connections = self._open()
        if len(connections) < self._limit:
            return True
        for connection in connections:
            if not connection.established:
                self._service.end(connection, "no handshake, and its place is needed")
                return True
        return False

    def _accept(self) -> None:
        try:
            sock, address = self._sock.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            logging.warning("cannot accept a connection: %s", error.strerror)
            time.sleep(ROUND_SECONDS)
            return

        # A protocol 1 client may say nothing until its first eviction.
        timeout = self._service.idle
        if self._service.key is not None:
            timeout = min(timeout, HANDSHAKE_SECONDS)
        connection = Connection(sock, address_text(address), timeout)
        try:
            if not self._make_room():
                raise RuntimeError(f"already {self._limit} connections")
            with self._lock:
                self.connections[connection] = None
            threading.Thread(target=self._serve, args=[connection], daemon=True).start()
        except RuntimeError as error:
            self._service.end(connection, str(error))
            self._forget(connection)

    def _forget(self, connection: Connection) -> None:
        with self._lock:
            self.connections.pop(connection, None)
        connection.close()

    def _serve(self, connection: Connection) -> None:
        try:
            start = connection.next_message(len(wire.MAGIC))
            if start == wire.MAGIC:
                protocol2.serve(self._service, connection, start)
            elif 1 <= int.from_bytes(start, "little") <= wire.V1_RELEASE:
                protocol1.serve(self._service, connection, start)
            elif start:
                raise wire.ProtocolError(f"not a netmalloc client: it sent {start!r}")
        except (wire.ProtocolError, StoreError) as error:
            self._service.end(connection, str(error))
        except OSError as error:
            logging.debug("%s: %s", connection.peer, error)
        finally:
            self._forget(connection)
