# SPDX-License-Identifier: MIT
"""Publishers and subscribers."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import NoReturn, SupportsIndex, TypeVar

from ._native import Port
from ._waiting import interruptibly

# A waiting subscriber looks this often whether another thread has closed it.
_CHECK_SECONDS = 0.25

_Self = TypeVar("_Self", bound="_Endpoint")


class _Endpoint:
    """The port closes with its last reference, so no method keeps one in a variable."""

    def __init__(self, name: str, port: Port) -> None:
        self.name = name
        self._port: Port | None = port

    def _open(self) -> Port:
        if port := self._port:
            return port
        raise ValueError(f"{self!r} is closed")

    @property
    def closed(self) -> bool:
        """Whether close() has been called."""
        return self._port is None

    def close(self) -> None:
        """Leave the topic. Messages that are in use stay valid."""
        self._port = None

    def __enter__(self: _Self) -> _Self:
        self._open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<netmalloc.{type(self).__name__} of {self.name!r}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"cannot pickle or copy {self!r}: open the topic by its name")


class Publisher(_Endpoint):
    """Sends messages to the subscribers of a topic, and never waits for them.

    Threads may share a publisher, and a forked child inherits it.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name, Port(name))

    @contextlib.contextmanager
    def borrow(self, size: SupportsIndex) -> Iterator[memoryview]:
        """Lend a buffer of so many bytes to a block, and publish it when that ends.

        The buffer may hold the bytes of an earlier message. An exception drops it.

        If an array or another view of the buffer is still alive when the block ends,
        or the process has forked, a copy is published. The views then keep the
        original, which no subscriber sees. Delete them first to avoid that copy.
        """
        loan = self._open().borrow(size)
        try:
            yield loan.view()
            self._open().publish(loan)
        finally:
            loan.drop()

    def send(self, data: object) -> None:
        """Publish a copy of the bytes of any buffer, in the order of tobytes()."""
        self._open().send(data)


class Subscriber(_Endpoint):
    """Receives what is published on a topic from now on.

    It keeps the newest `depth` messages that it has not taken. Iterating takes one
    message after another, until the subscriber is closed. Threads and forked children
    may share a subscriber, and each message then goes to one of them.
    """

    def __init__(self, name: str, depth: SupportsIndex = 64) -> None:
        super().__init__(name, interruptibly(lambda: Port(name, depth)))

    def take(self, timeout: float | None = None) -> memoryview:
        """Return the oldest message, which is read-only and is not copied.

        It waits for at most `timeout` seconds, if that is given, and then raises
        TimeoutError. The message is freed when the last view of it is gone.
        """
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"a timeout is None or at least 0, not {timeout!r}")
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            left = max(deadline - time.monotonic(), 0)
            message = self._open().take(math.ceil(1000 * min(left, _CHECK_SECONDS)))
            if message is not None:
                return message
            if not left:
                raise TimeoutError(f"no message on {self.name!r} within {timeout} s")

    def __iter__(self) -> "Subscriber":
        return self

    def __next__(self) -> memoryview:
        try:
            return self.take()
        except ValueError:
            if self.closed:
                raise StopIteration from None
            raise

    def fileno(self) -> int:
        """Return a descriptor that is readable while there is a message to take."""
        return self._open().fileno()

    @property
    def missed(self) -> int:
        """How many messages this subscriber has missed in all."""
        return self._open().missed()
