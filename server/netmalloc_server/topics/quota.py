# SPDX-License-Identifier: MIT
"""How many pages and records the topics of each user take.

One user may take three quarters of what the others have left, so a newcomer
finds room. The counts are kept in this server's memory. They are taken from the
store at the start, and again from time to time if other servers change it too.
"""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..ratelimit import RateLimit

USER = 4  # A topic begins with so many bytes that stand for its user.
RECOUNT_SECONDS = 1
# Counting may take one part in so many of the time.
RECOUNT_RATIO = 20


class Amount(NamedTuple):
    pages: int
    records: int


class OverQuota(Exception):
    """The user's topics may take no more."""


class Quota:
    """A charge is for a message or a subscription, and its key begins with a topic."""

    def __init__(
        self, count: Callable[[], Mapping[bytes, Amount]], shared: bool
    ) -> None:
        self._count = count
        self._shared = shared
        self._lock = threading.Lock()
        self._charges: dict[bytes, Amount] = {}
        # By user and kind. The user b"" stands for all of them.
        self._used: Counter[tuple[bytes, str]] = Counter()
        self._complaints = RateLimit()
        self._counted_at = -math.inf
        self._counting_took = 0.0

    def _add(self, key: bytes, amount: Amount, sign: int) -> None:
        for kind, number in zip(Amount._fields, amount):
            for user in key[:USER], b"":
                self._used[user, kind] += sign * number

    def _recount_if_older(self, seconds: float) -> None:
        began = time.monotonic()
        seconds = max(seconds, RECOUNT_RATIO * self._counting_took)
        if self._counted_at == -math.inf or (
            self._shared and began > self._counted_at + seconds
        ):
            self._charges = dict(self._count())
            self._used.clear()
            for key, amount in self._charges.items():
                self._add(key, amount, 1)
            self._counted_at = time.monotonic()
            # An outage is no measure of the work.
            self._counting_took = min(self._counted_at - began, RECOUNT_SECONDS)

    def _lacking(self, user: bytes, amount: Amount, limit: Amount) -> str:
        for kind, wanted, most in zip(Amount._fields, amount, limit):
            own = self._used[user, kind]
            if wanted and own + wanted > (most - self._used[b"", kind] + own) * 3 // 4:
                return kind
        return ""

    def charge(self, key: bytes, amount: Amount, limit: Amount) -> None:
        """Raise OverQuota, or count it. A key that comes again is counted once."""
        with self._lock:
            for seconds in RECOUNT_SECONDS, 0:
                self._recount_if_older(seconds)
                if key in self._charges:
                    return
                if not (kind := self._lacking(key[:USER], amount, limit)):
                    self._charges[key] = amount
                    self._add(key, amount, 1)
                    return
            if self._complaints.allows():
                hint = ": see --topic-quota" if kind == "pages" else ""
                logging.warning("a user's topics have used up their %s%s", kind, hint)
            raise OverQuota

    def uncharge(self, key: bytes) -> None:
        with self._lock:
            if key in self._charges:
                self._add(key, self._charges.pop(key), -1)
