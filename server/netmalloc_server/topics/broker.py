# SPDX-License-Identifier: MIT
"""Who subscribes to which topic, and who holds which message.

All of that is in the store's records, so any server in front of the store can serve
any member. Work that takes several changes can be cut short and begun again.
"""

import secrets
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .. import wire
from ..store import Records, Pages, StoreError, after
from .quota import USER, Amount, Quota

# A record is one of these letters, and the fields that follow it here.
NAMED = b"N"  # client, generation, member
ALIVE = b"A"  # member
BEAT = b"B"  # member, client, a token; it stays until the member is cleared away
READER = b"R"  # topic, member, depth
READS = b"r"  # member, topic
WAITING = b"W"  # member, key, envelope: a notice that the member has not been sent
SENT = b"S"  # the same, once it may have been
HOLDER = b"H"  # key, member
HOLDS = b"h"  # member, key; it stays until the message has been checked

# A message's key is its label, in a form that sorts: topic, owner, address, pages.
KEY = struct.Struct(">16sIQI")
TOPIC, TOPIC_AND_OWNER, MEMBER = 16, 20, 8  # sizes
MAX_RECORDS = 1_000_000
ANY_TAG = 2**64 - 1
SUBSCRIPTION_COST = Amount(pages=0, records=2)
RECORDS_PER_HOLD = 3
# While more notices wait than one reply has room for, a topic sends so many in turn.
TURN = 5


class Member(NamedTuple):
    name: bytes  # random, so it is also the session
    client: bytes


def _beat(member: Member) -> bytes:
    return BEAT + member.name + member.client + secrets.token_bytes(8)


def beat(records: Records, members: Sequence[Member]) -> None:
    """Show that these are still connected."""
    records.change([*map(_beat, members)], [BEAT + member.name for member in members])


def beats(records: Records) -> dict[bytes, Member]:
    """Return each member by its latest beat."""
    return {
        record: Member(record[1 : 1 + MEMBER], record[1 + MEMBER : -8])
        for record in records.scan(BEAT, MAX_RECORDS)
    }


def _all(records: Records, prefix: bytes) -> Iterator[bytes]:
    start = b""
    while found := records.scan(prefix, 1000, start=start):
        yield from (record[len(prefix) :] for record in found)
        start = after(found[-1])


def charges(records: Records) -> dict[bytes, Amount]:
    """Return what each subscription and each message takes."""
    found = {
        rest[: TOPIC + MEMBER]: SUBSCRIPTION_COST for rest in _all(records, READER)
    }
    for key, holds in Counter(
        rest[: KEY.size] for rest in _all(records, HOLDER)
    ).items():
        found[key] = Amount(KEY.unpack(key)[-1], RECORDS_PER_HOLD * holds)
    return found


class Broker:
    """Each connection has its own."""

    def __init__(self, records: Records, pages: Pages, quota: Quota) -> None:
        self._records = records
        self._pages = pages
        self._quota = quota
        self._last_turn: dict[bytes, bytes] = {}  # see _next_in_turn()

    def join(self, client: bytes, generation: bytes) -> Member:
        """A member of another generation holds messages that the store has lost."""
        while True:
            for record in self._records.scan(NAMED + client, 1):
                member = Member(record[-MEMBER:], client)
                if record.startswith(NAMED + client + generation):
                    return member
                self.forget(member)
            new = Member(secrets.token_bytes(MEMBER), client)
            add = NAMED + client + generation + new.name, ALIVE + new.name, _beat(new)
            self._records.change(add, absent=[NAMED + client])

    def _until_gone(self, prefix: bytes) -> Iterator[bytes]:
        """Give what follows the prefix, in records that the caller removes."""
        while records := self._records.scan(prefix, 256):
            yield from (record[len(prefix) :] for record in records)

    def forget(self, member: Member) -> None:
        name, change = member.name, self._records.change
        change(remove=[ALIVE + name, NAMED + member.client], present=[ALIVE + name])
        for topic in self._until_gone(READS + name):
            self.subscribe(name, topic, 0)
        change(remove=[WAITING + name, SENT + name])
        self.let_go(name, self._until_gone(HOLDS + name))
        change(remove=[BEAT + name])

    def _check(self, member: bytes) -> None:
        if not self._records.scan(ALIVE + member, 1):
            raise StoreError("it was away from its topics for too long")

    def _add(
        self, member: bytes, charge: bytes, add: list[bytes], remove: list[bytes]
    ) -> None:
        if not self._records.change(add, remove, present=[ALIVE + member]):
            self._quota.uncharge(charge)
            self._check(member)

    def subscribe(self, member: bytes, topic: bytes, depth: int) -> None:
        reader, reads = READER + topic + member, READS + member + topic
        if depth:
            self._quota.charge(
                topic + member, SUBSCRIPTION_COST, Amount(0, MAX_RECORDS)
            )
            add = [reader + depth.to_bytes(4, "big"), reads]
            self._add(member, topic + member, add, [reader])
        else:
            self._records.change(remove=[reader, reads])
            self._quota.uncharge(topic + member)

    def _readers(self, topic: bytes, but: bytes) -> dict[bytes, int]:
        depths = {
            record[-4 - MEMBER : -4]: int.from_bytes(record[-4:], "big")
            for record in self._records.scan(READER + topic, MAX_RECORDS)
        }
        depths.pop(but, None)
        return depths

    def offer(self, member: bytes, key: bytes, most_pages: int) -> int:
        """All topics together may have so many pages."""
        readers = self._readers(key[:TOPIC], member)
        if readers:
            cost = Amount(KEY.unpack(key)[-1], RECORDS_PER_HOLD * len(readers))
            self._quota.charge(key, cost, Amount(most_pages, MAX_RECORDS))
            self._add(member, key, [HOLDER + key + member, HOLDS + member + key], [])
        return max(readers.values(), default=0)

    def post(self, member: bytes, key: bytes, envelope: bytes) -> Iterable[bytes]:
        """Return the members that have news."""
        topic, held, done = key[:TOPIC], HOLDER + key + member, False
        readers: dict[bytes, int] = {}
        while not done:
            readers, add = self._readers(topic, member), []
            for reader in readers:
                add += [WAITING + reader + key + envelope]
                add += [HOLDER + key + reader, HOLDS + reader + key]
            present = [held, *(READER + topic + reader for reader in readers)]
            done = self._records.change(add, [held], present)
            done = done or not self._records.scan(held, 1)
        self._free_if_unheld(member, key)
        for reader, depth in readers.items():
            self._trim(reader, key[:TOPIC_AND_OWNER], depth)
        return readers

    def _trim(self, member: bytes, stream: bytes, depth: int) -> None:
        """The first notice stays, so that the member can count the gap after it."""
        prefix = WAITING + member + stream
        while self._records.scan(prefix, 1, skip=1 + depth):
            for record in self._records.scan(prefix, 1, skip=1):
                key = record[1 + MEMBER :][: KEY.size]
                self._records.change(
                    remove=[record, HOLDER + key + member], present=[record]
                )
                self._free_if_unheld(member, key)

    def acknowledge(self, member: bytes, keys: Sequence[bytes]) -> None:
        if keys:
            self._records.change(remove=[SENT + member + key for key in keys])
        self._check(member)

    def _next_in_turn(self, prefix: bytes, size: int) -> bytes:
        """Lengthen the prefix by `size` bytes, in each way that records do in turn."""
        last, scan = self._last_turn.get(prefix), self._records.scan
        found = last and scan(prefix, 1, start=after(last)) or scan(prefix, 1)
        self._last_turn[prefix] = found[0][: len(prefix) + size] if found else b""
        return self._last_turn[prefix]

    def _mark_sent(self, waiting: list[bytes]) -> None:
        self._records.change([SENT + each[1:] for each in waiting], waiting, waiting)

    def _take_turns(self, member: bytes) -> None:
        """Fill a reply. Users take turns, and so do the topics of each user."""
        room = wire.MAX_LABELS
        while room and (user := self._next_in_turn(WAITING + member, USER)):
            if topic := self._next_in_turn(user, TOPIC - USER):
                waiting = self._records.scan(topic, min(room, TURN))
                self._mark_sent(waiting)
                room -= len(waiting)

    def notices(self, member: bytes) -> list[bytes]:
        """Return keys with their envelopes. Once sent, a notice is not trimmed."""
        while not (sent := self._records.scan(SENT + member, wire.MAX_LABELS)):
            waiting = self._records.scan(WAITING + member, wire.MAX_LABELS + 1)
            if not waiting:
                self._last_turn.clear()
                break
            if len(waiting) > wire.MAX_LABELS:
                self._take_turns(member)
            else:
                self._mark_sent(waiting)
        return [record[1 + MEMBER :] for record in sent]

    def let_go(self, member: bytes, keys: Iterable[bytes]) -> None:
        for key in keys:
            self._records.change(remove=[HOLDER + key + member])
            self._free_if_unheld(member, key)

    def _free_if_unheld(self, member: bytes, key: bytes) -> None:
        """Free the message's pages if this member was its last holder."""
        if not self._records.scan(HOLDER + key, 1):
            _, owner, address, count = KEY.unpack(key)
            for first in range(0, count, wire.MAX_REMOVE):
                part = min(count - first, wire.MAX_REMOVE)
                self._pages.remove(owner, ANY_TAG, address + first * wire.PAGE, part)
            self._quota.uncharge(key)
        held = HOLDER + key + member
        self._records.change(remove=[HOLDS + member + key], absent=[held])
