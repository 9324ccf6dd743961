# SPDX-License-Identifier: MIT
"""One client socket, with a deadline that the listener enforces.

It reads no further than it is asked to, so that pages can go straight from the
socket to their place.
"""

import contextlib
import ctypes
import socket
import threading
import time
from collections.abc import Sequence

from .wire import ProtocolError

CUT_SHORT = "the connection ended inside a request"


def _after(parts: Sequence[bytes | memoryview], done: int) -> list[memoryview]:
    """Return what is left of these buffers once so many bytes are done."""
    for n, part in enumerate(parts):
        if done < len(part):
            return [memoryview(part)[done:], *map(memoryview, parts[n + 1 :])]
        done -= len(part)
    return []


class Connection:
    def __init__(self, sock: socket.socket, peer: str, timeout: float) -> None:
        self.peer = peer
        self.established = False  # it has shown itself to be a client
        self.aborted = False
        self.deadline = ctypes.c_double()  # C code extends it too
        self.timeout = timeout
        self.unread = b""  # taken from the socket, and then put back
        self._sock = sock
        self._send_lock = threading.Lock()
        self._close_lock = threading.Lock()
        self.extend_deadline()

        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Notice within two minutes that the peer's machine is gone.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 6)

    def fileno(self) -> int:
        return self._sock.fileno()

    def extend_deadline(self) -> None:
        self.deadline.value = time.monotonic() + self.timeout

    def next_message(self, size: int) -> bytes:
        """Return the start of a message, or b"" if the peer has finished."""
        data, self.unread = self.unread[:size], self.unread[size:]
        while len(data) < size:
            more = self._sock.recv(size - len(data), socket.MSG_WAITALL)
            if not more and data:
                raise ProtocolError(CUT_SHORT)
            if not more:
                break
            data += more
        return data

    def read(self, size: int) -> bytes:
        data = self.next_message(size)
        if len(data) < size:
            raise ProtocolError(CUT_SHORT)
        return data

    def send(self, head: bytes, pages: Sequence[bytes | memoryview] = ()) -> None:
        parts: Sequence[bytes | memoryview] = [head, *pages]
        with self._send_lock:
            while parts:
                parts = _after(parts, self._sock.sendmsg(parts))

    def abort(self) -> None:
        """Make the thread that serves this connection finish. Any thread."""
        self.aborted = True
        with self._close_lock, contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._close_lock:
            self._sock.close()
