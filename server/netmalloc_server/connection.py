# SPDX-License-Identifier: MIT
"""One client socket, with a deadline that the listener enforces."""

import contextlib
import socket
import threading
import time
from collections.abc import Sequence

from .wire import ProtocolError


class Connection:
    def __init__(self, sock: socket.socket, peer: str, patience: float) -> None:
        self.peer = peer
        self.established = False  # it has shown itself to be a client
        self.aborted = False
        self.deadline = time.monotonic() + patience
        self._sock = sock
        self._reader = open(sock.fileno(), "rb", buffering=8192, closefd=False)
        self._send_lock = threading.Lock()
        self._close_lock = threading.Lock()

        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Notice within two minutes that the peer's machine is gone.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 6)

    def next_message(self, size: int) -> bytes:
        """Return the start of a message, or b"" if the peer has finished."""
        data = self._reader.read(size)
        if data and len(data) < size:
            raise ProtocolError("the connection ended inside a request")
        return data

    def read(self, size: int) -> bytes:
        data = self._reader.read(size)
        if len(data) < size:
            raise ProtocolError("the connection ended inside a request")
        return data

    def send(self, head: bytes, pages: Sequence[bytes] = ()) -> None:
        parts = [head, *pages]
        with self._send_lock:
            sent = self._sock.sendmsg(parts)
            if sent < sum(map(len, parts)):
                self._sock.sendall(b"".join(parts)[sent:])

    def abort(self) -> None:
        """Make the thread that serves this connection finish. Any thread."""
        self.aborted = True
        with self._close_lock, contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._close_lock:
            self._reader.close()
            self._sock.close()
