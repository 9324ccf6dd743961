# SPDX-License-Identifier: MIT
"""The connections of topics: their requests, and the end of members that vanish."""

import hashlib
import logging
import struct
import threading
import time
from collections.abc import Iterable, Sequence

from .. import wire
from ..connection import Connection
from ..store import TOPICS_CLIENT, Store
from . import broker
from .broker import KEY, Broker
from .quota import OverQuota, Quota

POLL_SECONDS = 0.5
# Nothing tells us of what is posted through another server.
REMOTE_POLL_SECONDS = 0.02
# Longer than from one beat to the next.
SLACK_SECONDS = 2


def _key(topic: bytes, owner: int, count: int, address: int) -> bytes:
    fits = count <= wire.MAX_MESSAGE_PAGES and address + count * wire.PAGE < 2**64
    if not owner or address % wire.PAGE or not fits:
        raise wire.ProtocolError("a label is out of bounds")
    return KEY.pack(topic, owner, address, count)


def _keys(labels: bytes) -> list[bytes]:
    return [_key(*label) for label in wire.LABEL.iter_unpack(labels)]


def _on_the_wire(notice: bytes) -> bytes:
    topic, owner, address, count = KEY.unpack_from(notice)
    return wire.LABEL.pack(topic, owner, count, address) + notice[KEY.size :]


class Members:
    def __init__(self, store: Store, grace: float, most_pages: int | None) -> None:
        self.store = store
        self.quota = Quota(lambda: broker.charges(store.records), store.remote)
        self._most_pages = most_pages
        self._grace = grace
        self._lock = threading.Lock()
        self._connections: dict[bytes, list["MemberConnection"]] = {}  # by member
        self._unchanged_since: dict[bytes, float] = {}  # by beat
        self._looked_at = 0.0

    def most_pages(self) -> int:
        """Return how much of the store all topics together may take."""
        return self._most_pages or self.store.room()[0] // 2

    def enter(self, connection: "MemberConnection") -> None:
        with self._lock:
            self._connections.setdefault(connection.member.name, []).append(connection)

    def leave(self, connection: "MemberConnection") -> None:
        with self._lock:
            self._connections[connection.member.name].remove(connection)
            if not self._connections[connection.member.name]:
                del self._connections[connection.member.name]

    def wake(self, names: Iterable[bytes]) -> None:
        with self._lock:
            for name in names:
                for connection in self._connections.get(name, ()):
                    connection.news.set()

    def beat(self) -> None:
        with self._lock:
            connected = [
                connections[0].member for connections in self._connections.values()
            ]
        if connected:
            broker.beat(self.store.records, connected)

    def expire(self) -> None:
        """Forget silent members, by our own clock and while we can see the store."""
        beats, now = broker.beats(self.store.records), time.monotonic()
        seen = self._unchanged_since if now < self._looked_at + SLACK_SECONDS else {}
        self._unchanged_since = {beat: seen.get(beat, now) for beat in beats}
        for beat, since in self._unchanged_since.items():
            if now > since + self._grace + SLACK_SECONDS:
                pages = self.store.attach(TOPICS_CLIENT)
                try:
                    Broker(self.store.records, pages, self.quota).forget(beats[beat])
                finally:
                    pages.detach()
                logging.info("freed the messages of a departed client")
        self._looked_at = time.monotonic()


class MemberConnection:
    """One connection of a member. It takes the place of a client's Pages."""

    def __init__(self, members: Members, client: bytes) -> None:
        store = members.store
        self.news = threading.Event()
        self._members = members
        self._pages = store.attach(TOPICS_CLIENT)
        self._broker = Broker(store.records, self._pages, members.quota)
        generation = store.identity + struct.pack("<Q", self._pages.session)
        try:
            # A client's name is its secret, and Redis has other readers.
            known_as = hashlib.sha256(client).digest()[:16]
            self.member = self._broker.join(known_as, generation)
        except BaseException:
            self._pages.detach()
            raise
        self.session = int.from_bytes(self.member.name, "little")
        members.enter(self)

    def room(self) -> tuple[int, int]:
        return self._pages.room()

    def serve_directly(self, connection: Connection) -> None:
        self._pages.serve_directly(connection)

    def put(
        self, owner: int, tag: int, addresses: Sequence[int], pages: Iterable[bytes]
    ) -> bool:
        return self._pages.put(owner, tag, addresses, pages)

    def get(self, owner: int, addresses: Sequence[int]) -> Sequence[bytes] | None:
        return self._pages.get(owner, addresses)

    def remove(self, owner: int, tag: int, address: int, count: int) -> None:
        self.drop(owner)

    def drop(self, owner: int) -> None:
        raise wire.ProtocolError("only the server removes the pages of messages")

    def release(self) -> None:
        self._broker.forget(self.member)

    def detach(self) -> None:
        self._members.leave(self)
        self._pages.detach()

    def _poll(self) -> bytes:
        deadline = time.monotonic() + POLL_SECONDS
        pause = REMOTE_POLL_SECONDS if self._members.store.remote else POLL_SECONDS
        while True:
            self.news.clear()
            notices = self._broker.notices(self.member.name)
            if notices or time.monotonic() >= deadline:
                return b"".join(map(_on_the_wire, notices))
            self.news.wait(min(pause, deadline - time.monotonic()))

    def _perform(self, op: int, body: bytes) -> bytes:
        name, size = self.member.name, wire.LABEL.size
        if op == wire.SUBSCRIBE:
            topic, depth = wire.SUBSCRIPTION.unpack(body)
            if depth > wire.MAX_DEPTH:
                raise wire.ProtocolError(f"a depth is at most {wire.MAX_DEPTH}")
            self._broker.subscribe(name, topic, depth)
        elif op == wire.OFFER:
            most = min(self._members.most_pages(), self._pages.room()[0])
            return struct.pack("<Q", self._broker.offer(name, _keys(body)[0], most))
        elif op == wire.POST:
            key = _keys(body[:size])[0]
            self._members.wake(self._broker.post(name, key, body[size:]))
        elif op == wire.POLL:
            self._broker.acknowledge(name, _keys(body))
            return self._poll()
        else:
            self._broker.let_go(name, _keys(body))
        return b""

    def answer(self, op: int, words: Sequence[int]) -> tuple[int, bytes]:
        """Return the status and the body of the reply to a request about topics."""
        try:
            return wire.OK, self._perform(op, struct.pack(f"<{len(words)}Q", *words))
        except OverQuota:
            return wire.FULL, b""
